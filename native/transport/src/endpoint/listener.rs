//! The listening port: binds it, reads it, and sends each datagram to its connection.

use std::io;
use std::io::ErrorKind::AddrInUse;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use barrel_quic_identity::handshake::message::Profile;
use barrel_quic_identity::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::io::unix::AsyncFd;
use tokio::sync::oneshot;
use tokio::task::AbortHandle;

use super::{Owner, gate::Gate};
use crate::net::socket::{Datagram, Memory, Socket};
use crate::quic::routing::{Route, Routes, route_of};
use crate::{Carrier, fault, net::sys, quic::mailbox::Mailbox};

/// How long the packets of a connection that has ended draw no stateless reset. At the peer, one
/// would take the place of the close, and of the reason in it.
const DRAINING: Duration = Duration::from_secs(1);

/// A bound UDP port. Dropping it stops accepting; the port stays bound until its links have ended,
/// as they may still be sending what was queued.
pub struct Listener {
    port: Arc<Port>,
    carrier: Arc<Carrier>,
}

pub(super) struct Port {
    pub socket: Arc<Socket>,
    pub address: SocketAddr,
    routes: Routes,
    /// Datagrams that came to the wrong link's socket.
    strays: Arc<Mailbox>,
    gate: Mutex<Option<Gate>>,
    reader: AbortHandle,
}

/// The last port that was bound, which a restart of distribution may want again.
static LAST: Mutex<Option<(SocketAddr, Weak<Port>)>> = Mutex::new(None);

impl Listener {
    /// Binds the first free port in a range. With no address, it takes IPv4 and IPv6 alike.
    pub fn bind(
        carrier: Arc<Carrier>,
        address: Option<IpAddr>,
        ports: RangeInclusive<u16>,
    ) -> Result<Self> {
        let portable = carrier.tuning.is_portable();
        let attempt = |port| match address {
            Some(address) => Port::bind((address, port).into(), portable),
            None => match Port::bind((Ipv6Addr::UNSPECIFIED, port).into(), portable) {
                Err(error) if error.kind() != AddrInUse => {
                    Port::bind((Ipv4Addr::UNSPECIFIED, port).into(), portable)
                }
                bound => bound,
            },
        };
        let is_taken = |bound: &io::Result<_>| bound.as_ref().is_err_and(|e| e.kind() == AddrInUse);
        let bound = ports.clone().map(attempt).find(|bound| !is_taken(bound));
        let port = bound.unwrap_or(Err(AddrInUse.into())).map_err(|cause| {
            let ports = match ports.into_inner() {
                (first, last) if first == last => format!("port {first}"),
                (first, last) => format!("ports {first} to {last}"),
            };
            let place = address.map_or(String::new(), |address| format!(" of {address}"));
            ErrorKind::System.because(format!("cannot listen on UDP {ports}{place}: {cause}"))
        })?;
        Ok(Self { port, carrier })
    }

    /// Where it is bound.
    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// Accepts diallers for `owner` from now on.
    pub fn accept(&self, own: Profile, owner: Arc<dyn Owner>) {
        *self.port.gate.lock() = Some(Gate::new(self.carrier.clone(), own, owner, self.address()));
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        *self.port.gate.lock() = None;
    }
}

impl Port {
    fn bind(address: SocketAddr, portable: bool) -> io::Result<Arc<Self>> {
        let mut last = LAST.lock();
        let ours = last.as_ref().filter(|(bound, _)| *bound == address);
        if let Some(port) = ours.and_then(|(_, port)| port.upgrade()) {
            return Ok(port);
        }
        // Our own sockets on that port are closed by other threads, a moment after their last use.
        let mut patience = if ours.is_some() { 100 } else { 0 };
        let socket = loop {
            match Socket::listen(address, portable) {
                Err(error) if error.kind() == AddrInUse && patience > 0 => patience -= 1,
                socket => break Arc::new(socket?),
            }
            std::thread::sleep(Duration::from_millis(5));
        };
        let address = socket.local_address()?;
        let _runtime = super::runtime().enter();
        let readable = sys::watch(socket.clone())?;
        let (born, port) = oneshot::channel();
        let strays = Mailbox::new();
        let reader = super::spawn(read(readable, strays.clone(), port));
        let port = Arc::new(Self {
            socket,
            address,
            routes: Routes::default(),
            strays,
            gate: Mutex::new(None),
            reader,
        });
        let _ = born.send(Arc::downgrade(&port));
        *last = Some((address, Arc::downgrade(&port)));
        Ok(port)
    }

    fn dispatch(self: &Arc<Self>, datagram: Datagram) {
        fault::point("listener");
        if let Some(route) = route_of(&datagram.data)
            && let Some(datagram) = self.routes.forward(route, datagram)
            && let Some(gate) = self.gate.lock().as_mut()
        {
            gate.handle(self, route, datagram);
        }
    }

    /// Enters a connection in the routing table, under its own route and the dialler's first choice.
    pub fn register(
        self: &Arc<Self>,
        routes: [Route; 2],
        mailbox: &Arc<Mailbox>,
    ) -> Option<Registration> {
        self.routes.add(&routes, mailbox).then(|| Registration { port: self.clone(), routes })
    }
}

impl Drop for Port {
    fn drop(&mut self) {
        self.reader.abort();
    }
}

async fn read(
    socket: AsyncFd<Arc<Socket>>,
    strays: Arc<Mailbox>,
    port: oneshot::Receiver<Weak<Port>>,
) {
    let port = port.await.unwrap_or_default();
    loop {
        let ready = tokio::select! {
            ready = socket.readable() => ready.ok(),
            () = strays.woken() => None,
        };
        let Some(port) = port.upgrade() else {
            return;
        };
        let batch = || {
            std::iter::from_fn(|| strays.take()).for_each(|stray| port.dispatch(stray));
            port.socket.receive(Memory::Copied, |datagram| port.dispatch(datagram))
        };
        // A panic costs one batch of datagrams, and never the port.
        if let (Ok(Ok(false)), Some(mut ready)) = (catch_unwind(AssertUnwindSafe(batch)), ready) {
            ready.clear_ready();
        }
        drop(port);
        // Under a flood, handshakes must get their turn.
        tokio::task::yield_now().await;
    }
}

/// An accepted connection's entry in its port's routing table, removed on drop.
pub struct Registration {
    port: Arc<Port>,
    routes: [Route; 2],
}

impl Registration {
    /// Keeps a datagram that came to this connection's socket if it is its own. Any other goes
    /// where it would have gone from the listener's.
    pub(crate) fn keep(&self, datagram: Datagram) -> Option<Datagram> {
        if self.routes.contains(&route_of(&datagram.data)?) {
            return Some(datagram);
        }
        self.port.strays.post(Datagram { data: datagram.data[..].into(), ..datagram });
        None
    }
}

impl Drop for Registration {
    fn drop(&mut self) {
        let (port, routes) = (Arc::downgrade(&self.port), self.routes);
        self.port.routes.drain(&routes);
        super::later(DRAINING, move || {
            if let Some(port) = port.upgrade() {
                port.routes.remove(&routes);
            }
        });
    }
}
