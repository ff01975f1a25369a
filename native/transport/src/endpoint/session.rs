//! Runs TLS and the handshake over one connection, until it is a link or has been refused.

use std::future::pending;
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::handshake::message::{Challenge, Message, Profile};
use barrel_quic_identity::handshake::proof::{Peer, Side};
use barrel_quic_identity::handshake::{Authenticated, Cookie, Handshake, Progress, Role, Setup};
use barrel_quic_identity::{Party, Reason, Refusal, clock, random};
use quinn_proto::{Event, StreamEvent};
use tokio::io::{Interest, unix::AsyncFd};
use tokio::sync::oneshot;

use super::{Owner, Registration};
use crate::net::socket::{Memory, Socket, canonical};
use crate::quic::wire::{self, Read, Stop, Stream, Wire};
use crate::{
    Carrier, Link, Record, fault, net::doorbell::Doorbell, net::sys, quic::mailbox::Mailbox,
    quic::tls,
};

/// How long a FAIL may take to be acknowledged.
const FAREWELL: Duration = Duration::from_secs(1);

pub struct Session {
    pub carrier: Arc<Carrier>,
    /// A scan has none.
    pub owner: Option<Arc<dyn Owner>>,
    pub own: Profile,
    pub role: Role,
    pub wire: Box<Wire>,
    pub mailbox: Arc<Mailbox>,
    /// For an accepted connection: its place on the listening port.
    pub registration: Option<Registration>,
    /// For an accepted connection: the hash of the certificate that it was served.
    pub served: Option<[u8; 32]>,
    pub deadline: Instant,
}

/// What a session holds only while it runs.
#[derive(Default)]
struct Running {
    /// A dialler's socket. An acceptor's datagrams come by its mailbox.
    socket: Option<AsyncFd<Arc<Socket>>>,
    handshake: Option<Handshake>,
    cookie: Option<oneshot::Receiver<Cookie>>,
    /// Handshake bytes that the peer has given no credit for yet.
    unsent: Vec<u8>,
    answered: bool,
}

enum Outcome {
    Authenticated(Authenticated),
    Scanned(Peer),
}

/// Reports a panic as the refusal that it amounts to, so that nobody waits for the deadline.
struct Report<F: FnOnce(Record)>(Option<(F, Record)>);

impl<F: FnOnce(Record)> Drop for Report<F> {
    fn drop(&mut self) {
        if let Some((refused, record)) = self.0.take() {
            refused(record);
        }
    }
}

impl Session {
    /// Gives the owner a link, or tells `refused` why not. A scan returns the peer that it found.
    pub async fn run(mut self, refused: impl FnOnce(Record)) -> Option<Peer> {
        let side = if self.registration.is_some() { Side::Acceptor } else { Side::Dialler };
        let address = Some(canonical(self.wire.connection.remote_address()));
        let mut report =
            Report(Some((refused, Record::new(side, None, address, Reason::InternalError.into()))));
        let mut running = Running::default();
        let refusal = match self.authenticate(&mut running).await {
            Ok(Outcome::Scanned(peer)) => {
                report.0 = None;
                return Some(peer);
            }
            Ok(Outcome::Authenticated(done)) => match Doorbell::new(self.wire.socket.is_portable())
            {
                Ok(doorbell) => {
                    report.0 = None;
                    drop(running);
                    let Self { carrier, owner, wire, mailbox, registration, .. } = self;
                    owner?.take_link(Link::new(
                        carrier,
                        done,
                        wire,
                        mailbox,
                        doorbell,
                        registration,
                    ));
                    return None;
                }
                Err(error) => system_limit(error),
            },
            Err(refusal) => refusal,
        };
        let name = running.handshake.as_ref().and_then(Handshake::claimed_name).cloned();
        let ours = (refusal.by == Party::Local).then_some(refusal.reason);
        if let Some((refused, _)) = report.0.take() {
            refused(Record::new(side, name, address, refusal));
        }
        self.fail(&mut running, ours).await;
        self.wire.close(Instant::now(), ours);
        None
    }

    async fn authenticate(&mut self, running: &mut Running) -> Result<Outcome, Refusal> {
        if self.registration.is_none() {
            let socket = sys::watch(self.wire.socket.clone());
            running.socket = Some(socket.map_err(system_limit)?);
        }
        loop {
            fault::point("handshake");
            let mut lost = None;
            while let Some(event) = self.wire.connection.poll() {
                match event {
                    Event::Connected => running.handshake = Some(self.begin()?),
                    Event::ConnectionLost { reason } => lost = Some(wire::explain(&reason)),
                    _ => {}
                }
            }
            // A FAIL that came before the close is read first.
            let done = self.advance(running)?;
            if let Some(refusal) = lost.or(self.mailbox.refusal().map(Refusal::from)) {
                return Err(refusal);
            }
            if let Some(outcome) = done {
                self.send(running);
                // The link knows nothing of the handshake's stream, so our OK must be in it.
                return match running.unsent.is_empty() {
                    true => Ok(outcome),
                    false => {
                        Err(Reason::UnexpectedMessage.because("OK came before ours could be sent"))
                    }
                };
            }
            if self.wire.take_port_closed() {
                return Err(Reason::ConnectionRefused.into());
            }
            if Instant::now() >= self.deadline {
                // A dial that lost a simultaneous connect was killed before it gave its cookie.
                if running.cookie.is_some() && self.registration.is_none() {
                    return Err(unwanted());
                }
                let reached = running.answered || self.registration.is_some();
                return Err(
                    if reached { Reason::HandshakeTimeout } else { Reason::Unreachable }.into()
                );
            }
            self.exchange(running).await?;
        }
    }

    fn begin(&mut self) -> Result<Handshake, Refusal> {
        let unfit = |lack| Reason::QuicFailed.because(format!("the connection has no {lack}"));
        self.wire.open_streams().ok_or_else(|| unfit("room for two streams"))?;
        Ok(Handshake::new(Setup {
            trust: self.carrier.trust.clone(),
            own: self.own.clone(),
            role: self.role.clone(),
            channel: tls::channel(&self.wire.connection, self.served)
                .ok_or_else(|| unfit("certificate"))?,
            challenge: Challenge { nonce: random(), time: clock::now() },
        }))
    }

    /// Reads only as far as the handshake asks, so that flow control bounds what a peer can park here.
    fn advance(&mut self, running: &mut Running) -> Result<Option<Outcome>, Refusal> {
        let (Some(handshake), None) = (&mut running.handshake, &running.cookie) else {
            return Ok(None);
        };
        loop {
            let progress = handshake.advance(clock::now());
            running.unsent.extend(handshake.take_output());
            match progress? {
                Progress::Done(done) => return Ok(Some(Outcome::Authenticated(done))),
                Progress::Scanned(peer) => return Ok(Some(Outcome::Scanned(peer))),
                Progress::NeedsCookie(name) => {
                    let (reply, cookie) = oneshot::channel();
                    self.owner.as_ref().ok_or(Reason::InternalError)?.need_cookie(&name, reply);
                    running.cookie = Some(cookie);
                    return Ok(None);
                }
                Progress::NeedsInput => match self.wire.read(Stream::Auth) {
                    Read::Data(bytes) => handshake.handle_input(&bytes),
                    Read::Pending => return Ok(None),
                    Read::Ended => {
                        return Err(Reason::MalformedMessage.because("the stream was cut short"));
                    }
                },
            }
        }
    }

    /// Sends FAIL, and waits until it has arrived: a close alone is never sent again if it is lost.
    async fn fail(&mut self, running: &mut Running, reason: Option<Reason>) {
        let handshake = running.handshake.take().filter(Handshake::may_fail);
        let (Some(code), Some(_)) = (reason.and_then(Reason::wire_code), handshake) else {
            return;
        };
        running.cookie = None;
        running.unsent.extend(Message::Fail(code).encode());
        self.write(running);
        let _ = self.wire.outgoing(Stream::Auth).finish();
        self.deadline = Instant::now() + FAREWELL;
        let arrived = |event| matches!(event, Event::Stream(StreamEvent::Finished { .. }));
        while !self.wire.connection.is_closed()
            && self.mailbox.refusal().is_none()
            && Instant::now() < self.deadline
            && !std::iter::from_fn(|| self.wire.connection.poll()).any(arrived)
            && self.exchange(running).await.is_ok()
        {}
        self.send(running);
    }

    fn write(&mut self, running: &mut Running) {
        if !running.unsent.is_empty() {
            let written = self.wire.outgoing(Stream::Auth).write(&running.unsent).unwrap_or(0);
            running.unsent.drain(..written);
        }
    }

    fn send(&mut self, running: &mut Running) -> Stop {
        self.write(running);
        self.wire.transmit(Instant::now(), usize::MAX)
    }

    /// Sends what there is, and waits for the next thing to happen.
    async fn exchange(&mut self, running: &mut Running) -> Result<(), Refusal> {
        let retry = (self.send(running) == Stop::Blocked)
            .then(|| Instant::now() + Duration::from_millis(1));
        let timers = [self.wire.connection.poll_timeout(), retry];
        let wake = timers.into_iter().flatten().fold(self.deadline, Instant::min);
        let Running { socket, cookie, handshake, answered, .. } = running;
        tokio::select! {
            () = tokio::time::sleep_until(wake.into()) => {}
            () = self.mailbox.woken() => {}
            Ok(mut ready) = when(socket.as_ref().map(|s| s.ready(Interest::READABLE | Interest::ERROR))) => {
                let each = |datagram| *answered |= self.wire.handle_datagram(Instant::now(), datagram);
                match ready.get_inner().receive(Memory::Copied, each) {
                    Ok(true) => tokio::task::yield_now().await,
                    Ok(false) => ready.clear_ready(),
                    Err(error) => self.wire.handle_socket_error(&error),
                }
            }
            reply = when(cookie.as_mut()) => {
                *cookie = None;
                let (Ok(reply), Some(handshake)) = (reply, handshake) else {
                    return Err(unwanted());
                };
                handshake.handle_cookie(reply);
            }
        }
        while let Some(datagram) = self.mailbox.take() {
            self.wire.handle_datagram(Instant::now(), datagram);
        }
        self.wire.connection.handle_timeout(Instant::now());
        Ok(())
    }
}

/// Waits for a future, or for ever if there is none.
async fn when<F: Future>(future: Option<F>) -> F::Output {
    match future {
        Some(future) => future.await,
        None => pending().await,
    }
}

fn unwanted() -> Refusal {
    Reason::Closed.because("distribution no longer wants the link")
}

fn system_limit(error: std::io::Error) -> Refusal {
    Reason::SystemLimit.because(error.to_string())
}
