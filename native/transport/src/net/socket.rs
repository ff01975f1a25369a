//! What a connection needs from the socket that carries its packets, whether that is UDP, TCP or the simulator's.

use std::io;
use std::net::{IpAddr, SocketAddr};

use bytes::BytesMut;
use quinn_proto::{EcnCodepoint, Transmit};

use super::sys;

/// The UDP payload size that every path must support for QUIC to work (RFC 9000 §14).
pub const MIN_PAYLOAD: u16 = 1200;

/// A received message of up to this many bytes is copied out of the receive buffer, so that a few
/// bytes cannot keep the whole buffer allocated.
const SMALL_READ: usize = 8192;

/// Selects a socket's send buffer or receive buffer in the kernel.
#[derive(Clone, Copy, Debug)]
pub enum Buffer {
    /// The send buffer (`SO_SNDBUF`).
    Send,
    /// The receive buffer (`SO_RCVBUF`).
    Receive,
}

impl Buffer {
    pub(super) fn size(self, io: &socket2::Socket) -> io::Result<usize> {
        match self {
            Self::Send => io.send_buffer_size(),
            Self::Receive => io.recv_buffer_size(),
        }
    }

    pub(super) fn resize(self, io: &socket2::Socket, size: usize) -> io::Result<()> {
        match self {
            Self::Send => io.set_send_buffer_size(size),
            Self::Receive => io.set_recv_buffer_size(size),
        }
    }

    /// The name of the sysctl that limits the size of this buffer.
    pub fn limit_setting(self) -> &'static str {
        match (sys::IS_LINUX, self) {
            (true, Self::Send) => "net.core.wmem_max",
            (true, Self::Receive) => "net.core.rmem_max",
            (false, _) => "kern.ipc.maxsockbuf",
        }
    }
}

/// One received datagram, with its addresses.
pub struct Datagram {
    pub remote: SocketAddr,
    pub local: Option<IpAddr>,
    pub ecn: Option<EcnCodepoint>,
    pub data: BytesMut,
    /// The total size of the GRO batch in which the datagram arrived, in bytes.
    pub batch_size: usize,
    /// True for a frame from the lifeline of a link that began on UDP. Its addresses mean nothing.
    pub via_lifeline: bool,
}

impl Datagram {
    /// Makes a datagram that has arrived by itself, and at an unknown local address.
    pub fn new(remote: SocketAddr, data: BytesMut) -> Self {
        Self { remote, local: None, ecn: None, batch_size: data.len(), data, via_lifeline: false }
    }
}

/// Whether received datagrams are copied, or may share the receive buffer.
#[derive(Clone, Copy, PartialEq)]
pub enum Memory {
    /// Each datagram is copied into memory of its own, so that an untrusted sender cannot make us
    /// hold more memory than the bytes that it sent.
    Copied,
    /// Large datagrams and batches stay in the receive buffer, and are decrypted there.
    InPlace,
}

impl Memory {
    /// Whether the datagrams of one read of `size` bytes stay in the receive buffer.
    pub(super) fn shares(self, size: usize) -> bool {
        self == Self::InPlace && size > SMALL_READ
    }
}

/// The operations that a connection needs from its socket. The simulator implements them with
/// in-memory queues.
///
/// The provided methods suit a socket that is tied to one peer for good, and that sends whole datagrams.
pub trait PacketSocket: Sized {
    /// Whether the socket is a TCP connection, on which the kernel repairs loss and controls congestion.
    fn is_tcp(&self) -> bool {
        false
    }
    /// How many bytes have been read from a TCP connection, empty frames included.
    fn bytes_read(&self) -> u64 {
        0
    }
    /// Whether the kernel has taken only a part of the last batch. The socket keeps the rest, and
    /// [`Self::send_rest`] sends it.
    fn has_rest(&self) -> bool {
        false
    }
    /// Sends as much of the rest of the last batch as the kernel takes.
    fn send_rest(&self) {}
    /// Opens a socket that shares this listener's port, is bound to the `local` address that the
    /// peer dialled, and is connected to that one peer.
    fn for_peer(&self, _local: Option<IpAddr>, _remote: SocketAddr) -> io::Result<Self> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Connects the socket to the peer's new address.
    fn reconnect(&self, _remote: SocketAddr) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// If the host would now choose another source address to reach `remote`, moves this dialler's
    /// socket to that address. Returns true if the socket has moved.
    fn follow_route(&self, _remote: SocketAddr) -> io::Result<bool> {
        Ok(false)
    }
    /// Whether the host would now choose another source address, but this dialler's socket cannot move, as with TCP.
    fn is_stranded(&self) -> bool {
        false
    }
    /// Lets the kernel choose a dialler's source address again. Linux also chooses a new source port.
    fn connect_afresh(&self, _remote: SocketAddr) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }
    /// Whether the socket is connected to one peer, as opposed to being the listener's shared
    /// socket.
    fn is_connected(&self) -> bool {
        true
    }
    /// The most datagrams that one send can carry as a GSO batch. The result is 1 without GSO.
    fn max_segments(&self) -> usize;
    /// The size of the socket's send buffer or receive buffer, in bytes.
    fn buffer(&self, buffer: Buffer) -> io::Result<usize>;
    /// Asks the kernel to resize the socket's send buffer or receive buffer.
    fn set_buffer(&self, buffer: Buffer, size: usize) -> io::Result<()>;
    /// Sends one datagram or one GSO batch, without blocking.
    fn send(&self, transmit: &Transmit, buffer: &[u8]) -> io::Result<()>;
    /// Reads one batch of datagrams without blocking, and passes each to `each`. Returns true if
    /// more may be waiting.
    fn receive(&self, memory: Memory, each: impl FnMut(Datagram)) -> io::Result<bool>;
    /// The largest UDP payload that fits the MTU of the route to `remote`, or `None` if the system
    /// does not report that MTU.
    fn route_payload(&self, _remote: SocketAddr) -> Option<u32> {
        None
    }
}

/// Converts an IPv4-mapped IPv6 address, as an IPv6 socket reports it, to a plain IPv4 address.
/// Other addresses are unchanged.
pub fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}
