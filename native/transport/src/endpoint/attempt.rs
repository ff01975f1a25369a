//! Reaches one address over UDP or over TCP, whichever works. UDP gets a head start. The race ends when one of the
//! two has finished TLS, so only the winner goes on to the authentication handshake.

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::pin::pin;
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::Profile;
use barrel_quic_identity::{Reason, Refusal};
use tokio::net::TcpStream;
use tokio::sync::watch;
use tokio::time::{sleep, timeout, timeout_at};

use super::connecting::{Purpose, Start, system_limit};
use super::greeting::{self, Failure};
use super::{owner::Owner, task::Task};
use crate::net::socket::canonical;
use crate::net::{interface::Interface, proxy::Proxy, real::Socket, scope::lacks_scope};
use crate::net::{tcp::TcpSocket, udp::UdpSocket};
use crate::peers::carrier::{Carrier, Transports};
use crate::quic::mailbox::Mailbox;

/// TCP starts after UDP has been silent for this long. QUIC repeats its first packet after 300 ms, so on a LAN one
/// lost packet does not put a link on TCP for good.
const HEAD_START: Duration = Duration::from_millis(350);
/// Once UDP has failed, TCP must connect within this time. That allows for one lost SYN, and a dial to a stopped
/// node behind a firewall that drops TCP still fails soon.
const LAST_CHANCE: Duration = Duration::from_secs(2);

/// How long a dialler waits before it greets an overloaded acceptor again. When many nodes behind one proxy
/// restart together, each retries until a slot is free.
const OVERLOAD_PAUSE: Duration = Duration::from_millis(300);

/// Where a dial starts from.
#[derive(Clone, Default)]
pub struct Origin {
    /// The local address and network device.
    pub interface: Interface,
    /// If this is set, the address that is dialled is an HTTP proxy's, and the dial uses only TCP.
    pub proxy: Option<Proxy>,
}

/// An outgoing connection of any kind.
pub struct Attempt {
    pub carrier: Arc<Carrier>,
    pub own: Option<Profile>,
    pub purpose: Purpose,
    /// The owner of the link. A key scan has none.
    pub owner: Option<Arc<dyn Owner>>,
    pub address: SocketAddr,
    pub from: Origin,
    pub deadline: Instant,
}

/// How far the attempt over UDP has got.
#[derive(Clone, Copy, PartialEq)]
enum Udp {
    Silent,
    /// The first datagram came back after this long.
    Answered(Duration),
    Failed,
}

impl Attempt {
    /// Returns a task whose TLS handshake is complete.
    pub async fn connect(mut self) -> Result<Task, Refusal> {
        self.address = destination(self.address);
        match (self.carrier.transports, &self.from.proxy) {
            (Transports::Udp, None) => self.over_udp(|| {}).await,
            (Transports::Auto, None) => self.race().await,
            _ => self.over_tcp(self.open_tcp()).await.map_err(mention_tcp),
        }
    }

    async fn race(&self) -> Result<Task, Refusal> {
        let (progress, mut watched) = watch::channel(Udp::Silent);
        let mut udp = pin!(async {
            let start = Instant::now();
            let on_answer = || _ = progress.send_replace(Udp::Answered(start.elapsed()));
            let outcome = self.over_udp(on_answer).await;
            progress.send_replace(Udp::Failed);
            outcome
        });
        let mut tcp = pin!(async {
            let _ = timeout(HEAD_START, failure(&mut watched)).await;
            // If the acceptor has answered over UDP and TLS has still not finished, then one of the handshake's packets
            // has been lost, or the path drops large packets. Wait for a retransmission or two.
            let seen = *watched.borrow();
            if let Udp::Answered(delay) = seen {
                let _ = timeout(HEAD_START + 2 * delay, failure(&mut watched)).await;
            }
            let last_chance = async {
                failure(&mut watched).await;
                sleep(LAST_CHANCE).await;
            };
            let open = async {
                tokio::select! {
                    stream = self.open_tcp() => stream,
                    () = last_chance => Err(no_answer()),
                }
            };
            // The box keeps the state of this rare case out of every dial's task.
            let task = Box::pin(self.over_tcp(open)).await;
            task.map(Task::after_failed_udp)
        });
        let (udp, tcp) = tokio::select! {
            biased;
            first = &mut udp => match first {
                Err(refusal) if is_path_fault(&refusal) => (Err(refusal), tcp.await),
                decided => return decided,
            },
            first = &mut tcp => match first {
                Err(refusal) if is_path_fault(&refusal) => (udp.await, Err(refusal)),
                decided => return decided,
            },
        };
        match (udp, tcp) {
            (Ok(task), _) | (_, Ok(task)) => Ok(task),
            (Err(refusal), _) | (_, Err(refusal)) if !is_path_fault(&refusal) => Err(refusal),
            (Err(udp), Err(tcp)) => Err(both_failed(udp, tcp)),
        }
    }

    async fn over_udp(&self, on_answer: impl FnOnce()) -> Result<Task, Refusal> {
        let (to, portable) = (self.address, self.carrier.tuning.is_portable());
        let socket = UdpSocket::dial(to, &self.from.interface, portable)
            .map_err(|error| no_socket(to, "this host cannot open a socket to it", error))?;
        // QUIC drops an answer whose scope differs from the dialled one. The kernel ignores the scope of a
        // global address, and takes a missing scope from the device to which the socket is bound.
        let to = socket.peer_address().unwrap_or(to);
        let lifeline = (self.carrier.lifeline && self.owner.is_some()).then_some(0);
        self.start(Socket::Udp(socket), to, lifeline, self.deadline)?.secure(on_answer).await
    }

    async fn open_tcp(&self) -> Result<TcpStream, Refusal> {
        self.from.interface.connect_tcp(self.address).await.map_err(|error| {
            match (&self.from.proxy, error.kind()) {
                (Some(_), _) => no_socket(self.address, "the proxy cannot be reached", error),
                (None, io::ErrorKind::ConnectionRefused) => {
                    Reason::ConnectionRefused.because("the port is closed")
                }
                (None, _) => no_socket(self.address, "the connection failed", error),
            }
        })
    }

    async fn over_tcp(
        &self,
        open: impl Future<Output = Result<TcpStream, Refusal>>,
    ) -> Result<Task, Refusal> {
        let mut stream = self.greet(open).await;
        // An acceptor with many new connections closes the oldest, before it has read their greetings.
        if matches!(stream, Err(Failure::Unanswered)) {
            stream = self.greet(self.open_tcp()).await;
        }
        while matches!(stream, Err(Failure::Overloaded))
            && Instant::now() + 2 * OVERLOAD_PAUSE < self.deadline
        {
            sleep(OVERLOAD_PAUSE).await;
            stream = self.greet(self.open_tcp()).await;
        }
        let (stream, deadline) = stream?;
        let from = Some(self.from.interface.clone());
        let socket = TcpSocket::new(stream, self.address, from).map_err(system_limit)?;
        self.start(Socket::Tcp(socket), self.address, None, deadline)?.secure(|| {}).await
    }

    /// Returns a connection whose greeting has been accepted, and the deadline for the rest of the dial. TCP and the
    /// greeting take a round trip each. For a guest link, each completed step extends the deadline by its time.
    async fn greet(
        &self,
        open: impl Future<Output = Result<TcpStream, Refusal>>,
    ) -> Result<(TcpStream, Instant), Failure> {
        let start = Instant::now();
        let deadline = || match self.purpose {
            Purpose::Guest(_) => self.deadline + start.elapsed(),
            Purpose::Node(_) => self.deadline,
        };
        let mut stream =
            timeout_at(self.deadline.into(), open).await.map_err(|_| no_answer())??;
        let greeted = async {
            if let Some(proxy) = &self.from.proxy {
                let refused = |error| Reason::Unreachable.because(format!("the proxy {error}"));
                proxy.open_tunnel(&mut stream).await.map_err(refused)?;
            }
            greeting::greet(&mut stream).await
        };
        let listener = if self.from.proxy.is_some() { "the proxy" } else { "the port" };
        let silent = |_| {
            Reason::Unreachable
                .because(format!("{listener} took the connection, and then stayed silent"))
        };
        timeout_at(deadline().into(), greeted).await.map_err(silent)??;
        Ok((stream, deadline()))
    }

    fn start(
        &self,
        socket: Socket,
        to: SocketAddr,
        lifeline: Option<u16>,
        deadline: Instant,
    ) -> Result<Task, Refusal> {
        let (carrier, own, now) = (self.carrier.clone(), self.own.clone(), Instant::now());
        let (socket, mailbox) = (Arc::new(socket), Mailbox::new());
        let start = Start { carrier, own, socket, mailbox, lifeline, now };
        let connecting = start.dial(self.purpose.clone(), to, deadline - now)?;
        Ok(Task::new(connecting, self.owner.clone(), None))
    }
}

async fn failure(progress: &mut watch::Receiver<Udp>) {
    let _ = progress.wait_for(|udp| *udp == Udp::Failed).await;
}

/// Whether the other transport may still succeed after this refusal. `Closed` is included because an acceptor
/// whose MTU is too small closes without a reason.
fn is_path_fault(refusal: &Refusal) -> bool {
    use Reason::{Closed, ConnectionRefused, HandshakeTimeout, MtuTooSmall, Unreachable};
    matches!(
        refusal.reason,
        Unreachable | ConnectionRefused | MtuTooSmall | HandshakeTimeout | Closed
    )
}

/// Returns UDP's refusal, with a note on what happened over TCP.
fn both_failed(mut udp: Refusal, mut tcp: Refusal) -> Refusal {
    if tcp.detail.is_empty() {
        tcp.detail = "the TLS handshake did not finish".into();
    }
    // A host that has no node on the port would normally refuse UDP as well.
    if tcp.reason == Reason::ConnectionRefused && udp.reason != Reason::ConnectionRefused {
        tcp.detail += ", as it is if the peer is down, has no lifelines, or is too old (0.1.0)";
    }
    if !udp.detail.is_empty() {
        udp.detail += "; ";
    }
    udp.detail += &mention_tcp(tcp).detail;
    udp
}

/// Makes a refusal's detail say that the failure was over TCP.
fn mention_tcp(mut refusal: Refusal) -> Refusal {
    if !refusal.detail.is_empty() {
        refusal.detail.insert_str(0, "over TCP, ");
    }
    refusal
}

fn no_answer() -> Refusal {
    Reason::Unreachable.because("no answer came")
}

/// Replaces the unspecified address (0.0.0.0 or ::) with the loopback address. A TCP `connect`
/// treats the unspecified address as this host, but quinn rejects it.
fn destination(address: SocketAddr) -> SocketAddr {
    match canonical(address) {
        SocketAddr::V4(to) if to.ip().is_unspecified() => (Ipv4Addr::LOCALHOST, to.port()).into(),
        SocketAddr::V6(to) if to.ip().is_unspecified() => (Ipv6Addr::LOCALHOST, to.port()).into(),
        _ => address,
    }
}

fn no_socket(to: SocketAddr, problem: &str, error: io::Error) -> Refusal {
    let reason = match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM) => Reason::SystemLimit,
        _ if lacks_scope(to) => {
            let detail =
                format!("a link-local address needs its interface, as in {}%eth0", to.ip());
            return Reason::Unreachable.because(detail);
        }
        _ => Reason::Unreachable,
    };
    reason.because(format!("{problem}: {error}"))
}
