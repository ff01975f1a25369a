//! What differs between systems, and this crate's only `unsafe`.
#![allow(unsafe_code)]

use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, OwnedFd};
use std::sync::Arc;

use bytes::BytesMut;
use socket2::Socket;
use tokio::io::{Interest, unix::AsyncFd};

/// Whether the Linux-only calls below exist.
pub const IS_LINUX: bool = cfg!(target_os = "linux");

/// The MTU of the route that a connected socket uses.
#[cfg(target_os = "linux")]
pub fn route_mtu(socket: &Socket, ipv6: bool) -> Option<u32> {
    use rustix::net::sockopt::{ip_mtu, ipv6_mtu};
    if ipv6 { ipv6_mtu(socket) } else { ip_mtu(socket) }.ok()
}

#[cfg(not(target_os = "linux"))]
pub fn route_mtu(_socket: &Socket, _ipv6: bool) -> Option<u32> {
    None
}

/// Confines a socket to one network device.
#[cfg(target_os = "linux")]
pub fn bind_device(socket: &Socket, device: &[u8]) -> io::Result<()> {
    socket.bind_device(Some(device))
}

#[cfg(not(target_os = "linux"))]
pub fn bind_device(_socket: &Socket, _device: &[u8]) -> io::Result<()> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Has a UDP socket's next `connect` choose a source address anew, as on the BSDs it always does.
/// Linux forgets the socket's device as well.
pub fn disconnect(_socket: &Socket) -> io::Result<()> {
    #[cfg(target_os = "linux")]
    rustix::net::connect_unspec(_socket)?;
    Ok(())
}

/// Has a UDP socket report every ICMP error, as a TCP connect does, and not the final ones alone.
/// While this is on, each error leaves the socket ready for good; turning it off ends that.
pub fn report_all_icmp(_socket: &Socket, _on: bool) {
    #[cfg(target_os = "linux")]
    for (level, name) in [(libc::SOL_IP, libc::IP_RECVERR), (libc::SOL_IPV6, libc::IPV6_RECVERR)] {
        let on = libc::c_int::from(_on);
        // SAFETY: the descriptor is open, and the value is an int that outlives the call. For an
        // option of the other family it fails, and changes nothing.
        unsafe { libc::setsockopt(_socket.as_raw_fd(), level, name, (&raw const on).cast(), 4) };
    }
}

/// A non-blocking eventfd.
#[cfg(target_os = "linux")]
pub fn eventfd() -> io::Result<OwnedFd> {
    use rustix::event::{EventfdFlags, eventfd};
    Ok(eventfd(0, EventfdFlags::CLOEXEC | EventfdFlags::NONBLOCK)?)
}

#[cfg(not(target_os = "linux"))]
pub fn eventfd() -> io::Result<OwnedFd> {
    Err(io::ErrorKind::Unsupported.into())
}

/// Has the endpoint's thread wait for a socket to be readable.
pub fn watch<T: AsFd + AsRawFd>(socket: Arc<T>) -> io::Result<AsyncFd<Arc<T>>> {
    // SAFETY: `AsFd` lends a descriptor that stays open while the socket is borrowed, and the `Arc`
    // keeps it so.
    Ok(unsafe { AsyncFd::register_with_interest(socket, Interest::READABLE) }?)
}

/// Hands freed memory back to the system, which glibc does not do unasked.
pub fn release_memory() {
    #[cfg(all(target_os = "linux", target_env = "gnu"))]
    // SAFETY: malloc_trim takes no pointer, and locks each arena that it touches.
    unsafe {
        libc::malloc_trim(0);
    }
}

/// A receive buffer whose front can be given away, and used again without being zeroed again.
pub struct RecvBuffer(BytesMut);

impl RecvBuffer {
    /// Holds the largest datagram, or train of datagrams, that a kernel delivers.
    const SIZE: usize = 65_536;

    pub fn new() -> Self {
        Self(BytesMut::zeroed(Self::SIZE))
    }

    /// The whole buffer: the same memory if all that was given away has been dropped.
    pub fn space(&mut self) -> &mut [u8] {
        if self.0.len() < Self::SIZE {
            self.0.clear();
            if self.0.try_reclaim(Self::SIZE) {
                // SAFETY: the capacity is there, and it is the allocation that `new` zeroed.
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
