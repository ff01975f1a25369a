//! The listening UDP port. This file binds the port, reads datagrams from it, and routes each
//! datagram to its connection by connection ID (RFC 9000 §5.2).

use std::io;
use std::io::ErrorKind::AddrInUse;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::{Arc, Weak};
use std::time::Duration;

use barrel_quic_identity::admission::Profile;
use barrel_quic_identity::{ErrorKind, Result};
use parking_lot::Mutex;
use tokio::io::unix::AsyncFd;

use super::acceptor::{Acceptor, AcceptorSlot};
use super::{owner::Owner, tcp_port::TcpPort};
use crate::fault;
use crate::net::interface::Interface;
use crate::net::real::Socket;
use crate::net::socket::{Datagram, Memory, PacketSocket};
use crate::net::{runtime, sys, udp::UdpSocket};
use crate::peers::carrier::{Carrier, Transports};
use crate::quic::{ids::route_of, mailbox::Mailbox, router::Router};

/// A bound UDP port, with its TCP port if there is one. Dropping the listener stops
/// new connections from being accepted. The UDP port stays bound until its links have ended,
/// because they may still be sending queued data.
pub struct Listener {
    port: Port,
    tcp: Option<TcpPort>,
    carrier: Arc<Carrier>,
}

struct Port {
    address: SocketAddr,
    router: Arc<Router>,
    acceptor: AcceptorSlot,
    /// The socket, until the listener first accepts. Meanwhile datagrams wait in the kernel, as connections wait in
    /// TCP's backlog. If they were read and dropped, a dial to a starting node would be late, and could end up on TCP.
    unread: Mutex<Option<AsyncFd<Arc<Socket>>>>,
}

/// The most recently bound UDP ports, newest first. When distribution restarts, old links may still
/// keep its port bound, and the new listener then reuses that socket.
static RECENT_PORTS: Mutex<Vec<(SocketAddr, Weak<Router>, AcceptorSlot)>> = Mutex::new(Vec::new());
/// The number of bound ports to remember: the current and the previous port of distribution, and
/// likewise of the listener for guests.
const MAX_RECENT_PORTS: usize = 4;

/// How many UDP ports a listener tries, in search of a number that is free in TCP too.
const MAX_TRIES: usize = 8;

impl Listener {
    /// Binds a UDP port in `ports`, and a TCP port unless the `lifeline` option is off. If `interface` has no
    /// address, the listener accepts both IPv4 and IPv6.
    ///
    /// Links over TCP need both ports to have the same number. If no such pair is free, the TCP port gets another
    /// number, and takes only lifelines. That is also so if `leave_tcp` is true, which means that another
    /// carrier, such as inet_tcp, needs the TCP ports in the range.
    pub fn bind(
        carrier: Arc<Carrier>,
        interface: &Interface,
        ports: RangeInclusive<u16>,
        leave_tcp: bool,
    ) -> Result<Self> {
        let mut first = Self::bind_udp(carrier.clone(), interface, ports.clone())?;
        let number = first.address().port();
        if carrier.lifeline && !leave_tcp {
            if first.bind_tcp(interface, number) {
                return Ok(first);
            }
            let others: Vec<_> = match ports.clone().into_inner() {
                (0, _) => vec![0; MAX_TRIES],
                (_, last) => (number..=last).skip(1).take(MAX_TRIES).collect(),
            };
            let pair = others.into_iter().find_map(|number| {
                let mut other = Self::bind_udp(carrier.clone(), interface, number..=number).ok()?;
                other.bind_tcp(interface, other.address().port()).then_some(other)
            });
            if let Some(pair) = pair {
                return Ok(pair);
            }
        }
        if carrier.transports == Transports::Tcp {
            let cause = match (carrier.lifeline, leave_tcp) {
                (false, _) => "lifeline is false, which opens no TCP port".into(),
                (_, true) => "the other carrier needs the TCP port".into(),
                _ => format!("TCP port {number} cannot be bound"),
            };
            let text = format!("cannot listen, because transport is tcp and {cause}");
            return Err(ErrorKind::System.because(text));
        }
        if carrier.lifeline {
            // A firewall is most likely to allow the numbers in the range. Links work without lifelines, so
            // it is no error if no port can be bound.
            let mut numbers = ports.filter(|_| !leave_tcp).chain([0]);
            numbers.any(|number| first.bind_tcp(interface, number));
        }
        Ok(first)
    }

    /// Returns true if the listener now has the TCP port `number`.
    fn bind_tcp(&mut self, interface: &Interface, number: u16) -> bool {
        let address = with_port(self.address(), number);
        self.tcp = TcpPort::bind(address, interface, self.port.acceptor.clone()).ok();
        self.tcp.is_some()
    }

    /// Binds the first free UDP port in `ports`.
    fn bind_udp(
        carrier: Arc<Carrier>,
        interface: &Interface,
        ports: RangeInclusive<u16>,
    ) -> Result<Self> {
        let portable = carrier.tuning.is_portable();
        let attempt = |port| match interface.address {
            Some(address) => Port::bind(with_port(address, port), interface, portable),
            None => match Port::bind((Ipv6Addr::UNSPECIFIED, port).into(), interface, portable) {
                Err(error) if error.kind() != AddrInUse && !interface.ipv6_only => {
                    Port::bind((Ipv4Addr::UNSPECIFIED, port).into(), interface, portable)
                }
                bound => bound,
            },
        };
        let is_taken = |bound: &io::Result<_>| bound.as_ref().is_err_and(|e| e.kind() == AddrInUse);
        let bound = ports.clone().map(attempt).find(|bound| !is_taken(bound));
        let port = bound.unwrap_or(Err(AddrInUse.into())).map_err(|cause| {
            let ports = match ports.clone().into_inner() {
                (first, last) if first == last => format!("port {first}"),
                (first, last) => format!("ports {first} to {last}"),
            };
            let location =
                interface.address.map_or(String::new(), |address| format!(" of {}", address.ip()))
                    + &interface.device.as_ref().map_or(String::new(), |name| {
                        format!(" on the device {}", name.escape_ascii())
                    });
            ErrorKind::System.because(format!("cannot listen on UDP {ports}{location}: {cause}"))
        })?;
        Ok(Self { port, tcp: None, carrier })
    }

    /// Returns the address of the TCP port, if there is one.
    pub fn lifeline_address(&self) -> Option<SocketAddr> {
        self.tcp.as_ref().map(|tcp| tcp.address)
    }

    /// Returns the address of the UDP port.
    pub fn address(&self) -> SocketAddr {
        self.port.address
    }

    /// Starts to accept connections, and gives the resulting links to `owner`. If `own` is `None`,
    /// only guest links are accepted.
    pub fn accept(&self, own: Option<Profile>, owner: Arc<dyn Owner>) {
        *self.port.acceptor.lock() = Some(Acceptor::new(
            self.carrier.clone(),
            own,
            owner,
            self.address(),
            self.tcp.as_ref().map(|tcp| (tcp.address.port(), tcp.lifelines.clone())),
        ));
        let Port { router, acceptor, unread, .. } = &self.port;
        if let Some(socket) = unread.lock().take() {
            runtime::spawn(read(
                socket,
                router.strays.clone(),
                Arc::downgrade(router),
                acceptor.clone(),
            ));
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        *self.port.acceptor.lock() = None;
    }
}

impl Port {
    fn bind(address: SocketAddr, interface: &Interface, portable: bool) -> io::Result<Self> {
        let mut last = RECENT_PORTS.lock();
        let ours = last.iter().find(|(bound, ..)| *bound == address);
        if let Some((_, router, acceptor)) = ours
            && let Some(router) = router.upgrade()
            && router.socket.udp().is_some_and(|socket| socket.interface() == interface)
            && acceptor.lock().is_none()
        {
            return Ok(Self {
                address,
                router,
                acceptor: acceptor.clone(),
                unread: Mutex::default(),
            });
        }
        // If this process bound the port recently, retry for up to half a second. The old sockets
        // on the port are closed by other threads, shortly after their last use.
        let mut retries = if ours.is_some() { 100 } else { 0 };
        let socket = loop {
            match UdpSocket::listen(address, interface, portable) {
                Err(error) if error.kind() == AddrInUse && retries > 0 => retries -= 1,
                socket => break Arc::new(Socket::Udp(socket?)),
            }
            std::thread::sleep(Duration::from_millis(5));
        };
        let address = socket.local_address()?;
        let _runtime = runtime::handle().enter();
        let unread = Mutex::new(Some(sys::watch(socket.clone())?));
        let (router, acceptor) = (Arc::new(Router::new(socket)), AcceptorSlot::default());
        last.insert(0, (address, Arc::downgrade(&router), acceptor.clone()));
        last.truncate(MAX_RECENT_PORTS);
        Ok(Self { address, router, acceptor, unread })
    }
}

fn with_port(mut address: SocketAddr, port: u16) -> SocketAddr {
    address.set_port(port);
    address
}

/// Reads and dispatches datagrams until the port's router is dropped. `strays` delivers the
/// datagrams that arrived on the socket of a link that they do not belong to.
async fn read(
    socket: AsyncFd<Arc<Socket>>,
    strays: Arc<Mailbox>,
    router: Weak<Router>,
    acceptor: AcceptorSlot,
) {
    loop {
        let ready = tokio::select! {
            ready = socket.readable() => ready.ok(),
            () = strays.woken() => None,
        };
        let Some(router) = router.upgrade() else {
            return;
        };
        let each = |datagram| dispatch(&router, &acceptor, datagram);
        let batch = || {
            std::iter::from_fn(|| strays.take()).for_each(each);
            router.socket.receive(Memory::Copied, each)
        };
        // Catch a panic, so that it loses only one batch of datagrams and the port keeps working.
        // `Ok(Ok(false))` means that the socket has no more datagrams waiting.
        if let (Ok(Ok(false)), Some(mut ready)) = (catch_unwind(AssertUnwindSafe(batch)), ready) {
            ready.clear_ready();
        }
        drop(router);
        // Yield after each batch, so that a flood of datagrams cannot starve the handshake tasks on
        // this thread.
        tokio::task::yield_now().await;
    }
}

/// Forwards a datagram to its connection, or to the acceptor if it belongs to no connection.
fn dispatch(router: &Arc<Router>, acceptor: &AcceptorSlot, datagram: Datagram) {
    fault::point("listener");
    if let Some(route) = route_of(&datagram.data)
        && let Some(datagram) = router.forward(route, datagram)
        && let Some(acceptor) = acceptor.lock().as_mut()
    {
        acceptor.handle(router, route, datagram);
    }
}
