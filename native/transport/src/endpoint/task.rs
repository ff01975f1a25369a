//! The async task that drives one connection's handshake on the endpoint's thread. The task does
//! the waiting that `connecting.rs` leaves out: for datagrams, for timers, and for the cookie.

use std::future::pending;
use std::sync::Arc;
use std::time::Instant;

use barrel_quic_identity::admission::Peer;
use barrel_quic_identity::handshake::{Authenticated, Cookie};
use barrel_quic_identity::{Party, Reason, Refusal};
use tokio::io::{Interest, unix::AsyncFd};
use tokio::sync::oneshot;

use super::connecting::{Connecting, Step, system_limit, unwanted};
use super::owner::Owner;
use crate::guest::GuestLink;
use crate::lifeline::{self, Lifeline, Registry, Tokens, When};
use crate::net::real::Socket;
use crate::net::socket::{Memory, PacketSocket, canonical};
use crate::net::{sys, waker::Waker};
use crate::peers::carrier::{Carrier, Transports};
use crate::peers::guest_timing::Timing;
use crate::peers::{fallback_notice::GUEST_PEER, guests::GuestEntry, history::Record};
use crate::quic::router::Registration;

pub struct Task {
    connecting: Connecting<Socket>,
    /// The owner that supplies the cookie and receives the link. A key scan has no owner.
    owner: Option<Arc<dyn Owner>>,
    accepted: Option<Accepted>,
    /// The connection's own socket, once the task waits for it. An incoming connection over UDP has none,
    /// because the listener forwards its datagrams to its mailbox.
    socket: Option<AsyncFd<Arc<Socket>>>,
    cookie: Option<oneshot::Receiver<Cookie>>,
    has_tried_udp: bool,
}

/// The ties of an incoming connection over UDP to its listener: its entry in the UDP port's router, and the
/// registry of the TCP port for lifelines.
pub struct Accepted {
    pub registration: Registration,
    pub lifelines: Option<Registry>,
}

enum Outcome {
    Authenticated(Authenticated, Waker),
    Scanned(Peer),
    Guest(Arc<GuestEntry>, Waker),
}

/// Calls a function with the outcome of a handshake. If the handshake's task panics first, the function gets
/// `internal_error`, so that the caller does not have to wait for a timeout.
pub struct Report<T, F: FnOnce(T)>(Option<(F, T)>);

impl<T, F: FnOnce(T)> Report<T, F> {
    pub fn new(report: F, after_panic: T) -> Self {
        Self(Some((report, after_panic)))
    }

    /// Returns the function, which is then no longer called after a panic.
    pub fn disarm(mut self) -> F {
        self.0.take().expect("only `drop` takes it otherwise").0
    }
}

impl<T, F: FnOnce(T)> Drop for Report<T, F> {
    fn drop(&mut self) {
        if let Some((report, after_panic)) = self.0.take() {
            report(after_panic);
        }
    }
}

impl Task {
    pub fn new(
        connecting: Connecting<Socket>,
        owner: Option<Arc<dyn Owner>>,
        accepted: Option<Accepted>,
    ) -> Self {
        Self { connecting, owner, accepted, socket: None, cookie: None, has_tried_udp: false }
    }

    /// Marks a dial over TCP as the second choice, which is logged if it becomes a link.
    pub fn after_failed_udp(self) -> Self {
        Self { has_tried_udp: true, ..self }
    }

    /// Runs a dialler's TLS handshake, and sends nothing of the authentication handshake yet. Calls `on_answer`
    /// if the peer has been heard before TLS is complete.
    pub async fn secure(mut self, on_answer: impl FnOnce()) -> Result<Self, Refusal> {
        let mut on_answer = Some(on_answer);
        loop {
            let Step::Wait = self.connecting.poll(Instant::now())? else {
                return Err(Reason::UnexpectedMessage.because("the peer answered before our HELLO"));
            };
            if self.connecting.is_secure() {
                return Ok(self);
            } else if self.connecting.is_answered()
                && let Some(on_answer) = on_answer.take()
            {
                on_answer();
            }
            self.exchange().await?;
        }
    }

    /// Runs the handshake to its end, and either gives the link to the owner or calls `refused`
    /// with the reason. Returns the peer that was found if the task is a key scan, and otherwise
    /// `None`.
    pub async fn run(mut self, refused: impl FnOnce(Record)) -> Option<Peer> {
        let report = Report::new(refused, self.connecting.record(Reason::InternalError.into()));
        let outcome = self.authenticate().await;
        let refused = report.disarm();
        if outcome.is_ok()
            && let Some(socket) = self.socket.take()
            && let Some(socket) = socket.into_inner().udp()
        {
            socket.end_dial();
        }
        match outcome {
            Ok(Outcome::Scanned(peer)) => return Some(peer),
            Ok(Outcome::Authenticated(done, waker)) => {
                self.report_tcp(done.peer().profile().name.as_str());
                let lifeline = self.start_lifeline(done.lifeline_port(), When::Always);
                let registration = self.accepted.map(|accepted| accepted.registration);
                let link = self.connecting.into_link(
                    done,
                    (waker, lifeline),
                    registration,
                    Instant::now(),
                );
                self.owner?.take_link(link);
            }
            Ok(Outcome::Guest(entry, waker)) => {
                self.report_tcp(GUEST_PEER);
                let Carrier { lifeline, transports, .. } = *self.connecting.carrier;
                let port = (lifeline && transports == Transports::Auto).then_some(0);
                let max_unused = Timing::of(&entry.admitted).idle_timeout;
                let lifeline = self.start_lifeline(port, When::OnDemand(max_unused));
                let registration = self.accepted.map(|accepted| accepted.registration);
                let Connecting { carrier, connection, .. } = self.connecting;
                let link = GuestLink::new(
                    carrier,
                    entry,
                    connection,
                    (waker, lifeline),
                    registration,
                    Instant::now(),
                );
                self.owner?.take_guest(link);
            }
            Err(refusal) => {
                let ours = (refusal.by == Party::Local).then_some(refusal.reason);
                refused(self.connecting.record(refusal));
                self.fail(ours).await;
            }
        }
        None
    }

    async fn authenticate(&mut self) -> Result<Outcome, Refusal> {
        let is_portable = self.connecting.carrier.tuning.is_portable();
        loop {
            match self.connecting.poll(Instant::now())? {
                Step::Wait => {}
                Step::NeedsCookie(name) => {
                    let (reply, cookie) = oneshot::channel();
                    self.owner.as_ref().ok_or(Reason::InternalError)?.need_cookie(&name, reply);
                    self.cookie = Some(cookie);
                }
                Step::Authenticated(done) => {
                    let waker = Waker::new(is_portable).map_err(system_limit)?;
                    return Ok(Outcome::Authenticated(done, waker));
                }
                Step::Scanned(peer) => return Ok(Outcome::Scanned(peer)),
                Step::Guest(admitted) => {
                    let waker = Waker::new(is_portable).map_err(system_limit)?;
                    let Connecting { carrier, connection, mailbox, .. } = &self.connecting;
                    let address = canonical(connection.remote_address());
                    return Ok(Outcome::Guest(
                        carrier.add_guest(*admitted, address, mailbox.clone())?,
                        waker,
                    ));
                }
            }
            self.exchange().await?;
        }
    }

    fn report_tcp(&self, peer: &str) {
        if self.has_tried_udp {
            let Connecting { carrier, connection, .. } = &self.connecting;
            carrier.report_dial_over_tcp(peer, connection.remote_address());
        }
    }

    /// Starts the lifeline of a link over UDP, if it is to have one at the TCP port `port`: a dialler connects,
    /// and an acceptor prepares for that connection. The link does not wait for its lifeline to be established.
    fn start_lifeline(&mut self, port: Option<u16>, when: When) -> Lifeline {
        let socket = self.connecting.connection.socket.clone();
        let agreed = port.zip(socket.udp());
        let (lifeline, reporter) = self.connecting.new_lifeline(agreed.is_some());
        let connection = &self.connecting.connection;
        let is_of_use = when == When::Always || reporter.tunnel.is_some();
        let Some((port, socket)) = agreed.filter(|_| is_of_use) else { return lifeline };
        let Some(tokens) = Tokens::of(connection) else { return lifeline };
        match &self.accepted {
            Some(Accepted { lifelines: Some(registry), .. }) => registry.expect(tokens, reporter),
            Some(_) => {}
            None => {
                let (mut to, from) = (connection.remote_address(), socket.interface().clone());
                to.set_port(if port == 0 { to.port() } else { port });
                lifeline::Dialler { to, from, tokens, reporter, when }.start();
            }
        }
        lifeline
    }

    /// Closes a refused connection. If this node refused, first sends FAIL and waits briefly for
    /// the acknowledgement.
    async fn fail(&mut self, reason: Option<Reason>) {
        self.cookie = None;
        if self.connecting.fail(Instant::now(), reason) {
            while self.connecting.is_failing(Instant::now()) && self.exchange().await.is_ok() {}
            self.connecting.send(Instant::now());
        }
        self.connecting.connection.close(reason);
    }

    /// Sends any pending packets, and then waits for the next datagram, timer or cookie and
    /// processes it.
    async fn exchange(&mut self) -> Result<(), Refusal> {
        let Self { connecting, socket, cookie, .. } = self;
        if socket.is_none() && connecting.connection.socket.is_connected() {
            let own = connecting.connection.socket.clone();
            *socket = Some(sys::watch(own).map_err(system_limit)?);
        }
        let wake = connecting.send(Instant::now());
        tokio::select! {
            () = tokio::time::sleep_until(wake.into()) => {}
            () = connecting.mailbox.woken() => {}
            Ok(mut ready) = or_pending(socket.as_ref().map(|s| s.ready(Interest::READABLE | Interest::ERROR))) => {
                let each = |datagram| connecting.handle_datagram(Instant::now(), datagram);
                match ready.get_inner().receive(Memory::Copied, each) {
                    Ok(true) => tokio::task::yield_now().await,
                    Ok(false) => ready.clear_ready(),
                    Err(error) => connecting.connection.handle_socket_error(error),
                }
            }
            reply = or_pending(cookie.as_mut()) => {
                *cookie = None;
                connecting.handle_cookie(reply.map_err(|_| unwanted())?);
            }
        }
        connecting.catch_up(Instant::now());
        Ok(())
    }
}

/// Awaits the future if there is one, and otherwise never completes.
async fn or_pending<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}
