//! Where a socket may be: the part of the kernel's socket options that confines it.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::sys;

/// A listener's place, or the source of a dial. The default confines nothing.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Interface {
    /// The address to bind.
    pub address: Option<IpAddr>,
    /// `bind_to_device`.
    pub device: Option<Vec<u8>>,
    /// `ipv6_v6only`. Without it, the unspecified IPv6 address takes IPv4 too.
    pub ipv6_only: bool,
}

impl Interface {
    /// An unbound socket of the family of `address`.
    pub(crate) fn open(&self, address: SocketAddr, kind: Type) -> io::Result<Socket> {
        let socket = Socket::new(Domain::for_address(address), kind, None)?;
        if address.is_ipv6() {
            socket.set_only_v6(self.ipv6_only)?;
        }
        self.bind_device(&socket)?;
        Ok(socket)
    }

    /// A socket from which to connect to `remote`.
    pub(crate) fn open_to(&self, remote: SocketAddr, kind: Type) -> io::Result<Socket> {
        let socket = self.open(remote, kind)?;
        if let Some(address) = self.address {
            socket.bind(&SocketAddr::new(address, 0).into())?;
        }
        Ok(socket)
    }

    pub(crate) fn bind_device(&self, socket: &Socket) -> io::Result<()> {
        self.device.as_ref().map_or(Ok(()), |device| sys::bind_device(socket, device))
    }
}
