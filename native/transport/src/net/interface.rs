//! The socket options that confine a socket to one local address or network device.

use std::io;
use std::net::SocketAddr;

use socket2::{Domain, Socket, Type};
use tokio::net::{TcpSocket, TcpStream};

use super::optional::Feature;
use super::sys;

const DUAL_STACK: Feature =
    Feature { name: "IPV6_V6ONLY", effect: "a listener on all addresses may accept only IPv4" };

/// The local address and device on which a node listens, or from which it dials. The default value
/// sets no restriction.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    /// The local IP address to bind the socket to, with its scope if it has one. The port is 0.
    pub address: Option<SocketAddr>,
    /// The `bind_to_device` option: the name of the only network device to use (`SO_BINDTODEVICE`).
    pub device: Option<Vec<u8>>,
    /// The `ipv6_v6only` option (`IPV6_V6ONLY`). When false, a socket on the IPv6 wildcard address
    /// accepts IPv4 too.
    pub ipv6_only: bool,
}

impl Interface {
    /// Opens a socket of the same address family as `address`. The socket is confined to the
    /// device, but not yet bound to an address.
    pub(crate) fn open(&self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            self.choose_families(&socket, address)?;
        }
        self.bind_device(&socket)?;
        Ok(socket)
    }

    /// Opens a socket from which to connect to `remote`, bound to the configured local address if
    /// there is one.
    pub(crate) fn open_to(&self, remote: SocketAddr, kind: Type) -> io::Result<Socket> {
        let socket = self.open(remote, kind)?;
        if let Some(address) = self.address {
            socket.bind(&address.into())?;
        }
        Ok(socket)
    }

    /// Opens a temporary UDP socket connected to `remote`, from which the current source address and
    /// MTU of the route can be read. No packet is sent.
    pub(super) fn route_to(&self, remote: SocketAddr) -> io::Result<Socket> {
        let socket = self.open(remote, Type::DGRAM)?;
        socket.connect(&remote.into()).map(|()| socket)
    }

    /// Whether the host would now reach `remote` from another address than the one that `socket` has. The result is
    /// always false if a source address is configured.
    pub(super) fn is_off_route(&self, socket: &Socket, remote: SocketAddr) -> io::Result<bool> {
        let source = |io: &Socket| io.local_addr().map(|own| own.as_socket().map(|own| own.ip()));
        Ok(self.address.is_none() && source(&self.route_to(remote)?)? != source(socket)?)
    }

    /// Opens a TCP connection to `remote`. Call this on the endpoint's thread.
    pub(crate) async fn connect_tcp(&self, remote: SocketAddr) -> io::Result<TcpStream> {
        let socket = self.open_to(remote, Type::STREAM)?;
        socket.set_nonblocking(true)?;
        let stream = TcpSocket::from_std_stream(socket.into()).connect(remote).await?;
        // On loopback, a dial to a closed port can get that same port as its source, and connect to itself.
        if stream.local_addr()? == remote {
            stream.set_zero_linger()?;
            return Err(io::ErrorKind::ConnectionRefused.into());
        }
        Ok(stream)
    }

    /// Sets `IPV6_V6ONLY`. A refusal is an error only if the socket would then accept other address families
    /// than it should.
    fn choose_families(&self, socket: &Socket, address: SocketAddr) -> io::Result<()> {
        let outcome = socket.set_only_v6(self.ipv6_only);
        if self.ipv6_only {
            return outcome;
        }
        // If the option cannot be read either, go by the system's default, which is off only on Linux.
        let is_dual = DUAL_STACK.check(outcome).is_some()
            || socket.only_v6().map_or(sys::IS_LINUX, |only| !only);
        if is_dual || !address.ip().is_unspecified() {
            Ok(())
        } else {
            Err(io::ErrorKind::Unsupported.into())
        }
    }

    pub(crate) fn bind_device(&self, socket: &Socket) -> io::Result<()> {
        self.device.as_ref().map_or(Ok(()), |device| sys::bind_device(socket, device))
    }
}
