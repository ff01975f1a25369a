//! System calls that differ between operating systems.
#![allow(unsafe_code)]

use std::ffi::CStr;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::sync::Arc;
use std::time::Duration;

use bytes::BytesMut;
use rustix::event::{PollFd, PollFlags};
use socket2::Socket;
use tokio::io::{Interest, unix::AsyncFd};

/// True on Linux. On other systems, the Linux-only functions in this file fail or do nothing.
pub const IS_LINUX: bool = cfg!(target_os = "linux");

/// Waits until a descriptor is ready, a signal arrives or the time is up, and returns what each descriptor is ready for.
pub fn poll(watched: &[(&dyn AsRawFd, PollFlags)], time: Duration) -> io::Result<Vec<PollFlags>> {
    // Some systems count the time in milliseconds, in 32 bits.
    let time = time.min(Duration::from_secs(3600)).try_into().map_err(io::Error::other)?;
    let mut entries = Vec::new();
    for (owner, flags) in watched {
        // SAFETY: the descriptor's owner is borrowed until this function returns, so the descriptor stays open.
        let descriptor = unsafe { BorrowedFd::borrow_raw(owner.as_raw_fd()) };
        entries.push(PollFd::from_borrowed_fd(descriptor, *flags));
    }
    match rustix::event::poll(&mut entries, Some(&time)) {
        Ok(_) | Err(rustix::io::Errno::INTR) => Ok(entries.iter().map(PollFd::revents).collect()),
        Err(error) => Err(error.into()),
    }
}

/// This host's name, as `gethostname` reports it. The name is empty if the call fails.
pub fn host_name() -> Vec<u8> {
    let mut name = [0u8; 256];
    // SAFETY: the call writes at most `name.len()` bytes to `name`.
    unsafe { libc::gethostname(name.as_mut_ptr().cast(), name.len()) };
    name.into_iter().take_while(|&byte| byte != 0).collect()
}

/// Reads a clock that goes on while the host is suspended. On macOS, `CLOCK_MONOTONIC` is such a clock.
pub fn boot_time() -> Duration {
    #[cfg(target_os = "linux")]
    const CLOCK: libc::clockid_t = libc::CLOCK_BOOTTIME;
    #[cfg(not(target_os = "linux"))]
    const CLOCK: libc::clockid_t = libc::CLOCK_MONOTONIC;
    // SAFETY: zeroes are a valid `timespec`, and the call writes only to that. If it fails, the clock stands still,
    // and no suspend is noticed.
    let time = unsafe {
        let mut time = std::mem::zeroed::<libc::timespec>();
        libc::clock_gettime(CLOCK, &mut time);
        time
    };
    Duration::new(time.tv_sec as u64, time.tv_nsec as u32)
}

/// The MTU of the route that a connected socket uses (`IP_MTU` or `IPV6_MTU`).
#[cfg(target_os = "linux")]
pub fn route_mtu(socket: &Socket, ipv6: bool) -> io::Result<u32> {
    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
    Ok(if ipv6 { ipv6_mtu(socket) } else { ip_mtu(socket) }?)
}

#[cfg(not(target_os = "linux"))]
pub fn route_mtu(_socket: &Socket, _ipv6: bool) -> io::Result<u32> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Confines a socket to one network device (`SO_BINDTODEVICE`).
#[cfg(target_os = "linux")]
pub fn bind_device(socket: &Socket, device: &[u8]) -> io::Result<()> {
    socket.bind_device(Some(device))
}

#[cfg(not(target_os = "linux"))]
pub fn bind_device(_socket: &Socket, _device: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// The index of the network interface with this name, if there is one.
///
/// This function searches the list of interfaces, because `if_nametoindex` can block: for an unknown
/// name, Linux runs modprobe and waits for it.
pub fn interface_index(name: &str) -> io::Result<Option<u32>> {
    // SAFETY: the list ends with an entry whose index is zero, and each earlier entry has a name that
    // ends with a zero byte. Nothing refers to the list after it has been freed.
    unsafe {
        let list = libc::if_nameindex();
        if list.is_null() {
            return Err(io::Error::last_os_error());
        }
        let index = (0..)
            .map(|position| &*list.add(position))
            .take_while(|entry| entry.if_index != 0)
            .find(|entry| CStr::from_ptr(entry.if_name).to_bytes() == name.as_bytes())
            .map(|entry| entry.if_index);
        libc::if_freenameindex(list);
        Ok(index)
    }
}

/// The name of the network interface with this index, if there is one.
pub fn interface_name(index: u32) -> io::Result<Option<String>> {
    let mut name = [0u8; libc::IF_NAMESIZE];
    // SAFETY: the call writes at most `IF_NAMESIZE` bytes.
    if unsafe { libc::if_indextoname(index, name.as_mut_ptr().cast()) }.is_null() {
        let error = io::Error::last_os_error();
        let is_unknown = matches!(error.raw_os_error(), Some(libc::ENXIO | libc::ENODEV));
        return if is_unknown { Ok(None) } else { Err(error) };
    }
    Ok(CStr::from_bytes_until_nul(&name).ok().map(|name| name.to_string_lossy().into_owned()))
}

/// Disconnects a UDP socket, so that its next `connect` chooses a new source address. The BSDs do
/// that on every `connect`, so only Linux needs this call. On Linux, the call also clears the
/// socket's `SO_BINDTODEVICE`.
pub fn disconnect(_socket: &Socket) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::net::connect_unspec(_socket)?;
    Ok(())
}

/// Turns `IP_RECVERR` on or off. With the option on, a UDP socket reports every ICMP error, as a
/// TCP `connect` does, instead of only the hard errors.
///
/// Each error also stays in the socket's error queue, which keeps the socket ready in `poll`.
/// Turning the option off empties that queue.
pub fn report_all_icmp(_socket: &Socket, _on: bool) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    for (level, name) in [(libc::SOL_IP, libc::IP_RECVERR), (libc::SOL_IPV6, libc::IPV6_RECVERR)] {
        if level == libc::SOL_IPV6 && !_socket.local_addr()?.is_ipv6() {
            break;
        }
        set_option(_socket, level, name, _on.into())?;
    }
    Ok(())
}

/// Keeps the kernel from taking more data while `bytes` of it are still unsent (`TCP_NOTSENT_LOWAT`).
pub fn limit_unsent(_socket: &Socket, _bytes: u32) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    _socket.set_tcp_notsent_lowat(_bytes)?;
    Ok(())
}

/// Ends a TCP connection whose data has gone unacknowledged for this long (`TCP_USER_TIMEOUT`).
pub fn limit_unacknowledged(_socket: &Socket, _time: Duration) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    _socket.set_tcp_user_timeout(Some(_time))?;
    Ok(())
}

/// Limits the interval between TCP's retransmissions (`TCP_RTO_MAX_MS`), which otherwise doubles up to two
/// minutes. Linux has this option since 6.15.
pub fn limit_retransmission_interval(_socket: &Socket, _time: Duration) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    {
        const TCP_RTO_MAX_MS: libc::c_int = 44;
        set_option(_socket, libc::IPPROTO_TCP, TCP_RTO_MAX_MS, _time.as_millis() as libc::c_int)?;
    }
    Ok(())
}

#[cfg(target_os = "linux")]
fn set_option(
    socket: &Socket,
    level: libc::c_int,
    name: libc::c_int,
    value: libc::c_int,
) -> io::Result<()> {
    // SAFETY: the descriptor is open, and the value is an int that outlives the call.
    match unsafe { libc::setsockopt(socket.as_raw_fd(), level, name, (&raw const value).cast(), 4) }
    {
        0 => Ok(()),
        _ => Err(io::Error::last_os_error()),
    }
}

/// Opens a non-blocking eventfd.
#[cfg(target_os = "linux")]
pub fn eventfd() -> io::Result<OwnedFd> {
    use rustix::event::{EventfdFlags, eventfd};
    Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)
}

#[cfg(not(target_os = "linux"))]
pub fn eventfd() -> io::Result<OwnedFd> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Registers a socket with the endpoint's thread, so that a task can wait for it to be readable.
pub fn watch<T: AsFd + AsRawFd>(socket: Arc<T>) -> io::Result<AsyncFd<Arc<T>>> {
    // SAFETY: the descriptor of an `AsFd` value stays open while that value lives, and the `Arc`
    // keeps the value alive for as long as it is registered.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

/// Returns freed heap memory to the operating system, which glibc often does not do by itself.
pub fn release_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: malloc_trim takes no pointer, and locks each arena that it touches.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// A receive buffer whose front part can be handed out without copying. Once that part has been
/// dropped, the memory is reused without being zeroed again.
pub struct RecvBuffer(BytesMut);

impl RecvBuffer {
    /// Large enough for the largest datagram or GRO batch that a kernel delivers.
    const SIZE: usize = 65_536;

    pub fn new() -> Self {
        Self(BytesMut::zeroed(Self::SIZE))
    }

    /// Returns a full-sized buffer to receive into. The memory is reused if every part that was
    /// handed out has been dropped, and newly allocated otherwise.
    pub fn space(&mut self) -> &mut [u8] {
        if self.0.len() < Self::SIZE {
            self.0.clear();
            if self.0.try_reclaim(Self::SIZE) {
                // SAFETY: `try_reclaim` has made the capacity at least `SIZE`, and the bytes are
                // initialised, because this is still the allocation that `new` zeroed.
                unsafe { self.0.set_len(Self::SIZE) };
            } else {
                *self = Self::new();
            }
        }
        &mut self.0
    }

    pub fn copy(&self, range: Range<usize>) -> BytesMut {
        BytesMut::from(&self.0[range])
    }

    pub fn take_front(&mut self, length: usize) -> BytesMut {
        self.0.split_to(length)
    }
}
