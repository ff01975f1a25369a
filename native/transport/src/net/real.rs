//! The socket of a connection on a real network, which is either UDP or TCP.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, RawFd};

use quinn_proto::Transmit;
use socket2::SockRef;

use super::socket::{Buffer, Datagram, Memory, PacketSocket};
use super::{tcp::TcpSocket, udp::UdpSocket};

/// A socket of the operating system that carries QUIC's packets.
pub enum Socket {
    /// The listener's UDP socket, or a connection's own.
    Udp(UdpSocket),
    /// The TCP connection of a link that began on TCP.
    Tcp(TcpSocket),
}

/// Makes the same call on either kind of socket.
macro_rules! either {
    ($this:ident.$($call:tt)+) => {
        match $this {
            Socket::Udp(socket) => socket.$($call)+,
            Socket::Tcp(socket) => socket.$($call)+,
        }
    };
}

impl Socket {
    pub(crate) fn udp(&self) -> Option<&UdpSocket> {
        if let Self::Udp(socket) = self { Some(socket) } else { None }
    }

    pub(crate) fn local_address(&self) -> io::Result<SocketAddr> {
        SockRef::from(self).local_addr()?.as_socket().ok_or(io::ErrorKind::InvalidData.into())
    }
}

impl PacketSocket for Socket {
    fn is_tcp(&self) -> bool {
        either!(self.is_tcp())
    }

    fn bytes_read(&self) -> u64 {
        either!(self.bytes_read())
    }

    fn has_rest(&self) -> bool {
        either!(self.has_rest())
    }

    fn send_rest(&self) {
        either!(self.send_rest())
    }

    fn for_peer(&self, local: Option<IpAddr>, remote: SocketAddr) -> io::Result<Self> {
        self.udp().ok_or(io::ErrorKind::Unsupported)?.for_peer(local, remote).map(Self::Udp)
    }

    fn reconnect(&self, remote: SocketAddr) -> io::Result<()> {
        either!(self.reconnect(remote))
    }

    fn follow_route(&self, remote: SocketAddr) -> io::Result<bool> {
        either!(self.follow_route(remote))
    }

    fn is_stranded(&self) -> bool {
        either!(self.is_stranded())
    }

    fn connect_afresh(&self, remote: SocketAddr) -> io::Result<()> {
        either!(self.connect_afresh(remote))
    }

    fn is_connected(&self) -> bool {
        either!(self.is_connected())
    }

    fn max_segments(&self) -> usize {
        either!(self.max_segments())
    }

    fn buffer(&self, buffer: Buffer) -> io::Result<usize> {
        either!(self.buffer(buffer))
    }

    fn set_buffer(&self, buffer: Buffer, size: usize) -> io::Result<()> {
        either!(self.set_buffer(buffer, size))
    }

    fn send(&self, transmit: &Transmit, buffer: &[u8]) -> io::Result<()> {
        either!(self.send(transmit, buffer))
    }

    fn receive(&self, memory: Memory, each: impl FnMut(Datagram)) -> io::Result<bool> {
        either!(self.receive(memory, each))
    }

    fn route_payload(&self, remote: SocketAddr) -> Option<u32> {
        either!(self.route_payload(remote))
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        either!(self.as_fd())
    }
}

impl AsRawFd for Socket {
    fn as_raw_fd(&self) -> RawFd {
        self.as_fd().as_raw_fd()
    }
}
