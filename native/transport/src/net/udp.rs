//! UDP sockets. A node has one socket for its listener, and where the system allows it, each link
//! has a connected socket of its own.

use std::cell::RefCell;
use std::io::{self, IoSliceMut};
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::os::fd::{AsFd, BorrowedFd};

use bytes::BytesMut;
use quinn_proto::Transmit;
use socket2::Type;

use super::datagrams::{BATCH, Datagrams, Received};
use super::interface::Interface;
use super::optional::Feature;
use super::outage::is_offline;
use super::socket::{Buffer, Datagram, Memory, PacketSocket, canonical};
use super::sys::{self, RecvBuffer};

/// The size that each socket requests for its send buffer and its receive buffer, in bytes. The
/// kernel may grant less.
pub const WANTED_BUFFER: usize = 4 << 20;

const REUSE_PORT: Feature = Feature {
    name: "SO_REUSEPORT",
    effect: "accepted links share the listener's socket, which is slower",
};
const ALL_ICMP: Feature =
    Feature { name: "IP_RECVERR", effect: "a dial to an unreachable host takes longer to fail" };
const BUFFER_SIZES: Feature =
    Feature { name: "SO_RCVBUF or SO_SNDBUF", effect: "small socket buffers may slow them down" };
const ROUTE_MTU: Feature =
    Feature { name: "IP_MTU", effect: "their packets grow no larger than Ethernet allows" };

thread_local! {
    /// The receive buffers. All links on a thread share them, so that an idle link holds no buffer.
    static BUFFERS: RefCell<[RecvBuffer; BATCH]> = RefCell::new(std::array::from_fn(|_| RecvBuffer::new()));
}

/// A real UDP socket of the operating system.
pub struct UdpSocket {
    io: socket2::Socket,
    datagrams: Datagrams,
    interface: Interface,
    /// True if the socket avoids Linux's extensions, such as GSO and sharing the listener's port.
    portable: bool,
    connected: bool,
}

impl UdpSocket {
    /// Opens the listener's socket, bound to `address`.
    pub fn listen(address: SocketAddr, interface: &Interface, portable: bool) -> io::Result<Self> {
        let io = interface.open(address, Type::DGRAM)?;
        io.bind(&address.into())?;
        // `SO_REUSEPORT` is set only after the bind. Our links' sockets can then share the port,
        // while a second node that tries to listen on it still fails.
        if !portable {
            REUSE_PORT.check(io.set_reuse_port(true));
        }
        Self::new(io, interface, portable, false)
    }

    /// Opens a dialler's socket, connected to `remote`. The socket reports every ICMP error until
    /// [`Self::end_dial`] is called, so that a dial to an unreachable host fails quickly.
    pub fn dial(remote: SocketAddr, interface: &Interface, portable: bool) -> io::Result<Self> {
        let socket = Self::new(interface.open_to(remote, Type::DGRAM)?, interface, portable, true)?;
        socket.io.connect(&remote.into())?;
        if !portable {
            ALL_ICMP.check(sys::report_all_icmp(&socket.io, true));
        }
        Ok(socket)
    }

    pub fn end_dial(&self) {
        // This fails only where the option could not be turned on either.
        let _ = sys::report_all_icmp(&self.io, false);
    }

    fn new(
        io: socket2::Socket,
        interface: &Interface,
        portable: bool,
        connected: bool,
    ) -> io::Result<Self> {
        let datagrams = Datagrams::new(&io, portable)?;
        grow_buffers(&io);
        Ok(Self { io, datagrams, interface: interface.clone(), portable, connected })
    }

    pub fn interface(&self) -> &Interface {
        &self.interface
    }

    pub fn local_address(&self) -> io::Result<SocketAddr> {
        self.io.local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidData.into())
    }

    /// The address that the socket is connected to, in the form in which its datagrams will report it.
    pub fn peer_address(&self) -> Option<SocketAddr> {
        self.io.peer_addr().ok()?.as_socket()
    }
}

impl PacketSocket for UdpSocket {
    fn for_peer(&self, local: Option<IpAddr>, remote: SocketAddr) -> io::Result<Self> {
        if self.portable {
            return Err(io::ErrorKind::Unsupported.into());
        }
        let (listener, mut address) = (self.local_address()?, remote);
        // Without packet info (`IP_PKTINFO`), `local` is unknown, so bind to the listener's address.
        address.set_ip(local.unwrap_or(listener.ip()));
        address.set_port(listener.port());
        let io = self.interface.open(address, Type::DGRAM)?;
        let socket = Self::new(io, &self.interface, false, true)?;
        socket.io.set_reuse_port(true)?;
        socket.io.bind(&address.into())?;
        socket.io.connect(&remote.into())?;
        Ok(socket)
    }

    fn reconnect(&self, remote: SocketAddr) -> io::Result<()> {
        self.io.connect(&remote.into())
    }

    fn follow_route(&self, remote: SocketAddr) -> io::Result<bool> {
        if !self.interface.is_off_route(&self.io, remote)? {
            return Ok(false);
        }
        self.connect_afresh(remote).map(|()| true)
    }

    fn connect_afresh(&self, remote: SocketAddr) -> io::Result<()> {
        sys::disconnect(&self.io)?;
        // Disconnecting has cleared `SO_BINDTODEVICE`. If the option cannot be set again, shut the
        // socket down, so that nothing leaves through another device.
        if let Err(error) = self.interface.bind_device(&self.io) {
            return self.io.shutdown(std::net::Shutdown::Write).and(Err(error));
        }
        self.reconnect(remote)
    }

    fn is_connected(&self) -> bool {
        self.connected
    }

    fn max_segments(&self) -> usize {
        self.datagrams.max_segments()
    }

    fn buffer(&self, buffer: Buffer) -> io::Result<usize> {
        buffer.size(&self.io)
    }

    fn set_buffer(&self, buffer: Buffer, size: usize) -> io::Result<()> {
        buffer.resize(&self.io, size)
    }

    fn send(&self, transmit: &Transmit, buffer: &[u8]) -> io::Result<()> {
        if is_offline() {
            return Ok(());
        }
        let contents = &buffer[..transmit.size];
        // On the BSDs, sending with a destination address on a connected socket fails with
        // `EISCONN`.
        if self.portable && self.connected {
            return self.io.send(contents).map(drop);
        }
        // No packet is marked for ECN. Some paths drop packets that are marked as ECN-capable, and TCP
        // does not request ECN by default either.
        self.datagrams.send(&self.io, transmit, contents)
    }

    fn receive(&self, memory: Memory, mut each: impl FnMut(Datagram)) -> io::Result<bool> {
        BUFFERS.with_borrow_mut(|buffers| {
            let mut metas = [Received::EMPTY; BATCH];
            let mut spaces = buffers.each_mut().map(|buffer| IoSliceMut::new(buffer.space()));
            let count = match self.datagrams.receive(&self.io, &mut spaces, &mut metas) {
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return Ok(false),
                count => count?,
            };
            for (buffer, meta) in buffers.iter_mut().zip(&metas[..count]) {
                let in_place = memory.shares(meta.size);
                let mut batch =
                    if in_place { buffer.take_front(meta.size) } else { BytesMut::new() };
                let stride = meta.stride.max(1);
                for start in (0..meta.size).step_by(stride) {
                    let end = meta.size.min(start + stride);
                    let data = if in_place {
                        batch.split_to(end - start)
                    } else {
                        buffer.copy(start..end)
                    };
                    each(Datagram {
                        remote: meta.remote,
                        local: meta.local,
                        ecn: None,
                        data,
                        batch_size: meta.size,
                        via_lifeline: false,
                    });
                }
            }
            Ok(self.datagrams.may_have_more(count))
        })
    }

    fn route_payload(&self, remote: SocketAddr) -> Option<u32> {
        if self.portable {
            return None;
        }
        let remote = canonical(remote);
        let io = self.interface.route_to(remote).ok()?;
        let headers = if remote.is_ipv6() { 48 } else { 28 };
        ROUTE_MTU.check(sys::route_mtu(&io, remote.is_ipv6()))?.checked_sub(headers)
    }
}

impl AsFd for UdpSocket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.io.as_fd()
    }
}

/// Makes a socket's buffers as large as the system allows, up to [`WANTED_BUFFER`]. Linux silently
/// caps a request that is too large. Other systems refuse it, so the request is halved until it
/// succeeds.
fn grow_buffers(io: &socket2::Socket) {
    for set_size in [socket2::Socket::set_recv_buffer_size, socket2::Socket::set_send_buffer_size] {
        let mut attempts = (0..4).map(|halvings| set_size(io, WANTED_BUFFER >> halvings));
        BUFFER_SIZES.check(
            attempts.find(Result::is_ok).unwrap_or_else(|| set_size(io, WANTED_BUFFER >> 4)),
        );
    }
}

/// The buffer size that the kernel grants a new socket, in a form that can be compared with the
/// sysctl that limits it.
pub fn granted_buffer(buffer: Buffer) -> io::Result<usize> {
    let anywhere = Interface::default();
    let socket = UdpSocket::new(
        anywhere.open((Ipv4Addr::LOCALHOST, 0).into(), Type::DGRAM)?,
        &anywhere,
        true,
        false,
    )?;
    // Linux reports twice the size that it granted, to allow for its own bookkeeping (see
    // socket(7)).
    let size = socket.buffer(buffer)?;
    Ok(if sys::IS_LINUX { size / 2 } else { size })
}
