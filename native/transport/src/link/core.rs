//! The part of a link that is the same for dist links and guest links: it receives datagrams, runs the
//! timers, watches for signs that the peer is gone, and decides when to send.
//!
//! The core has no thread and reads no clock, and it is generic over its socket, so the simulator can
//! run it. It knows nothing of what the streams carry: the link above it reads and writes them.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{Reason, Refusal};
use quinn_proto::Transmit;

use super::batching::{Batching, FLUSH_BUDGET};
use super::event_loop::Descriptor;
use super::heavy_loss::HeavyLoss;
use super::held_acks::HeldAcks;
use super::liveness::{Liveness, Verdict};
use super::path::PathEstimate;
use super::stall::Stall;
use super::uplink::Uplink;
use crate::lifeline::{Event, Lifeline};
use crate::net::real::Socket;
use crate::net::socket::{Buffer, Memory, PacketSocket};
use crate::net::waker::Waker;
use crate::peers::{carrier::Carrier, history::Record};
use crate::quic::connection::{self, Connection, Intake, Stop};
use crate::quic::tuning::Tuning;
use crate::quic::{mailbox::Mailbox, router::Registration};

/// How soon a link tries to send again after it has found the listener's socket full.
const SHARED_SOCKET_RETRY: Duration = Duration::from_millis(1);
/// How often a link reports that this host's MTU is too small for QUIC, for as long as that lasts.
const MTU_REPORT_INTERVAL: Duration = Duration::from_secs(10);

/// The largest RTT that a guest link's stall timer allows for. On a longer path, every packet looks like a stall.
const MAX_GUEST_RTT: Duration = Duration::from_secs(5);

/// What a link learned from one batch of datagrams.
#[derive(Default)]
pub struct Arrival {
    /// True if at least one datagram was for this link.
    pub received: bool,
    /// True if more datagrams may be waiting.
    pub has_more: bool,
    /// True if the peer was heard while the link was stalled, or while the peer seemed to have restarted.
    pub was_in_doubt: bool,
    /// True if ICMP has reported the peer's port closed, and the link now suspects that the peer is gone.
    pub port_closed: bool,
    /// True if the peer now sends from another address (RFC 9000 §9.3).
    pub peer_moved: bool,
}

/// What a link's timers have found.
pub enum Health {
    /// The link needs no attention.
    Fine,
    /// Packets have gone unacknowledged for too long, and a probe has been sent.
    Stalled,
    /// The peer has left its probes unanswered, or a closing link has waited long enough for it. The
    /// caller must close the connection.
    PeerGone,
}

/// Supplies the stream data that [`LinkCore::flush`] sends.
pub trait Source<S: PacketSocket> {
    /// Writes data to QUIC's streams. Returns true to be called again once QUIC has sent all it holds.
    fn feed(&mut self, core: &mut LinkCore<S>) -> bool;
    /// Called with each GSO batch just before the batch goes to the socket.
    fn on_transmit(&mut self, _transmit: &Transmit, _buffer: &[u8]) {}
}

impl<S: PacketSocket, F: FnMut(&mut LinkCore<S>) -> bool> Source<S> for F {
    fn feed(&mut self, core: &mut LinkCore<S>) -> bool {
        self(core)
    }
}

/// An authenticated QUIC connection, with the state that keeps it running on its path.
pub struct LinkCore<S: PacketSocket> {
    pub connection: Box<Connection<S>>,
    /// An accepted connection's entry in the listener's routing table.
    registration: Option<Registration>,
    /// Wakes the link's owner, which then calls the link again.
    pub waker: Arc<Waker>,
    mailbox: Arc<Mailbox>,
    /// Whether received datagrams may share a buffer.
    memory: Memory,
    pub batching: Batching,
    pub liveness: Liveness,
    /// A dist link keeps its lifeline connected, and a guest link connects it only to fall back.
    pub lifeline: Lifeline,
    /// What the link knew of its path at the last call of [`Self::measure_path`].
    pub path: PathEstimate,
    stall: Stall,
    /// Only the dialler of a guest link watches its uplink.
    uplink: Option<Uplink>,
    heavy_loss: HeavyLoss,
    held_acks: HeldAcks,
    /// Why QUIC last stopped sending.
    stop: Stop,
    /// The peer's address, as the socket knows it.
    remote: SocketAddr,
    /// The size of the socket's receive buffer, in bytes.
    socket_buffer: usize,
    /// When to try sending again, if the link shares the listener's socket and found it full. A link
    /// can only wait for its own socket to become writable.
    retry: Option<Instant>,
    /// The earliest time at which the link reports again that this host's MTU is too small.
    next_mtu_report: Instant,
}

impl LinkCore<Socket> {
    /// The link's own socket, or `None` if the link shares the listener's.
    pub fn socket(&self) -> Option<Descriptor> {
        let socket = &self.connection.socket;
        socket.is_connected().then(|| socket.clone() as Descriptor)
    }
}

impl<S: PacketSocket> LinkCore<S> {
    /// Takes over a connection whose handshake has finished. From now on `mailbox` fires `waker`.
    pub fn new(
        mut connection: Box<Connection<S>>,
        mailbox: Arc<Mailbox>,
        (waker, lifeline): (Waker, Lifeline),
        registration: Option<Registration>,
        memory: Memory,
        now: Instant,
    ) -> Self {
        connection.take_own_socket();
        let waker = Arc::new(waker);
        mailbox.attach(waker.clone());
        mailbox.is_on_tcp.store(connection.is_on_tcp(), Relaxed);
        let mut liveness = Liveness::new(side_of(&connection), now);
        if connection.socket.is_tcp() {
            // A link over TCP is its own lifeline.
            liveness.handle_lifeline(now, Event::Established, Duration::ZERO);
        }
        Self {
            registration,
            waker,
            mailbox,
            memory,
            batching: Batching::new(now),
            liveness,
            lifeline,
            path: PathEstimate::default(),
            stall: Stall::new(now),
            uplink: None,
            heavy_loss: HeavyLoss::new(now),
            held_acks: HeldAcks::default(),
            stop: Stop::Idle,
            remote: connection.remote_address(),
            socket_buffer: connection.socket.buffer(Buffer::Receive).unwrap_or(0),
            retry: None,
            next_mtu_report: now,
            connection,
        }
    }

    /// Prepares a guest link for a device's paths, which may be very long, change uplinks, and end at a balancer.
    pub fn expect_device_paths(&mut self, now: Instant) {
        self.stall.max_rtt = MAX_GUEST_RTT;
        self.uplink = (self.side() == Side::Dialler).then(|| Uplink::new(now));
    }

    /// Whether this is a guest link over TCP whose host now prefers another uplink. Only a new link can use that uplink.
    pub fn is_stranded(&self) -> bool {
        self.uplink.as_ref().is_some_and(|uplink| uplink.is_stranded)
    }

    /// Whether this node dialled the link or accepted it.
    pub fn side(&self) -> Side {
        side_of(&self.connection)
    }

    /// The peer's current address.
    pub fn remote(&self) -> SocketAddr {
        self.remote
    }

    /// Whether the link has had to probe since the peer's last acknowledgement.
    pub fn is_stalled(&self) -> bool {
        self.stall.is_stalled()
    }

    /// Whether QUIC had nothing left to send when it last stopped sending.
    pub fn has_sent_all(&self) -> bool {
        self.stop == Stop::Idle
    }

    /// Whether the link waits for room in its own socket. Flush when the socket becomes writable.
    pub fn awaits_writable(&self) -> bool {
        self.connection.is_blocked() && self.connection.socket.is_connected()
    }

    /// Sets the size of a socket buffer. A link without its own socket sets the listener's.
    pub fn set_buffer(&mut self, buffer: Buffer, size: usize) -> std::io::Result<()> {
        self.connection.socket.set_buffer(buffer, size)?;
        self.socket_buffer = self.connection.socket.buffer(Buffer::Receive)?;
        Ok(())
    }

    /// Reads one batch of datagrams from the link's own socket. Returns `None` if the link has none.
    /// `after_each` runs after each datagram, so that the link can collect its streams in time.
    pub fn receive(
        &mut self,
        now: Instant,
        mut after_each: impl FnMut(&mut Connection<S>),
    ) -> Option<Arrival> {
        if !self.connection.socket.is_connected() {
            return None;
        }
        let inspect = |connection: &mut _, size| {
            self.batching.received_gso_batch(size);
            after_each(connection);
        };
        let intake = self.connection.receive(now, self.memory, self.registration.as_ref(), inspect);
        Some(self.handle_intake(now, intake))
    }

    /// Resets the waker, and reads the lifeline's latest event and one batch of forwarded datagrams. If more
    /// are waiting, the waker fires again. `after_each` is as for [`Self::receive`].
    pub fn receive_forwarded(
        &mut self,
        now: Instant,
        after_each: impl FnMut(&mut Connection<S>),
    ) -> Arrival {
        self.waker.reset();
        let intake = self.connection.receive_forwarded(now, &self.mailbox, after_each);
        if intake.has_more {
            self.waker.wake();
        }
        let arrival = self.handle_intake(now, intake);
        if let Some(event) = self.lifeline.take_event() {
            self.liveness.handle_lifeline(now, event, self.connection.round_trip());
        }
        arrival
    }

    fn handle_intake(&mut self, now: Instant, Intake { received, has_more }: Intake) -> Arrival {
        let port_closed = self.handle_icmp(now);
        let was_in_doubt = received && (self.stall.is_stalled() || self.liveness.has_successor());
        if received {
            self.liveness.received(now);
            self.stall.handle_packet(now, &mut self.connection);
            if self.heavy_loss.check(now, &self.connection) {
                self.connection.doubt_udp(now);
            }
        }
        if received && self.uplink.is_some() {
            self.connection.query_if_unheard(now);
        }
        let peer_moved = self.connection.follow_peer(&mut self.remote);
        Arrival { received, has_more, was_in_doubt, port_closed, peer_moved }
    }

    /// Looks at the socket's last error. Returns true if ICMP has reported the peer's port closed, and
    /// the link now suspects that the peer is gone.
    pub fn handle_icmp(&mut self, now: Instant) -> bool {
        self.connection.take_error().is_some_and(|error| connection::is_closed_port(&error))
            && self.liveness.handle_closed_port(now, self.connection.round_trip())
    }

    /// When [`Self::handle_timeout`] and a flush are next due.
    pub fn next_timeout(&mut self, now: Instant) -> Instant {
        let quic = self.connection.poll_timeout();
        self.stall.is_idle = self.liveness.is_idle();
        let stall =
            self.stall.watch(now, quic, self.stop == Stop::Waiting, self.connection.min_rtt());
        let (ack, fallback) = (self.batching.ack_due(), self.connection.fallback_timeout());
        let uplink = self.uplink.as_ref().map(|uplink| uplink.next_check);
        let denial = self.connection.denial_timeout();
        let timers = [quic, stall, ack, self.held_acks.due(), self.retry, fallback, uplink, denial];
        timers.into_iter().flatten().fold(self.liveness.next_timeout(), Instant::min)
    }

    /// Runs the timers that are due. Receive first, because the answer that a timer is waiting for may
    /// already be in the socket. Trouble on the path is reported to `carrier`: a warning calls the peer
    /// `peer`, and `record` describes a refusal for the history.
    pub fn handle_timeout(
        &mut self,
        now: Instant,
        carrier: &Carrier,
        peer: &str,
        record: impl FnOnce(Refusal) -> Record,
    ) -> Health {
        if let Some(refusal) = self.take_mtu_refusal(now) {
            carrier.record(record(refusal));
        }
        if self.uplink.as_mut().is_some_and(|uplink| uplink.follow(now, &mut self.connection)) {
            self.lifeline.address_changed();
        }
        if self.connection.handle_fallback_timeout(now) {
            carrier.report_fallback(peer, self.remote);
        }
        self.check_health(now)
    }

    /// Runs QUIC's timers, and sends the keep-alive or the probe that is due.
    fn check_health(&mut self, now: Instant) -> Health {
        self.connection.handle_timeout(now);
        if self.connection.is_denied(now) {
            return Health::PeerGone;
        }
        match self.liveness.poll(now) {
            Verdict::Wait => {}
            Verdict::KeepAlive => self.connection.ping(),
            Verdict::Probe => {
                self.connection.probe(now);
                // ICMP may come from a firewall that rejects UDP, and a guest link has no lifeline yet to show that.
                self.connection.doubt_udp(now);
            }
            Verdict::Gone => return Health::PeerGone,
        }
        if self.stall.is_due(now) { self.probe_stalled(now) } else { Health::Fine }
    }

    /// Returns a refusal to record if this host has refused to send packets of QUIC's minimum size. The link
    /// need not be stalled then, because small packets such as probes still get through.
    fn take_mtu_refusal(&mut self, now: Instant) -> Option<Refusal> {
        if !self.connection.take_mtu_too_small() || now < self.next_mtu_report {
            return None;
        }
        self.next_mtu_report = now + MTU_REPORT_INTERVAL;
        let detail = "this host's interface has shrunk, and the link is stuck until it grows again";
        Some(Reason::MtuTooSmall.because(detail))
    }

    fn probe_stalled(&mut self, now: Instant) -> Health {
        self.stall.count_probe(now, &mut self.connection);
        if self.connection.follow_route() {
            self.lifeline.address_changed();
        }
        match self.uplink {
            // A balancer may have moved the guest's flow to another replica.
            Some(_) => self.connection.probe_and_query(now),
            None => self.connection.probe(now),
        }
        if !self.stall.may_be_queue(self.connection.rtt()) {
            self.connection.doubt_udp(now);
        }
        Health::Stalled
    }

    /// Brings [`Self::path`] up to date. Call this before each flush, and set QUIC's windows from it.
    pub fn measure_path(&mut self, now: Instant, tuning: &Tuning) {
        self.path.measure_rate(&self.connection, tuning);
        // During a stall and just after it, the RTT may be a default or the length of a pause. Flow
        // control credit cannot be taken back (RFC 9000 §4.1), so the window does not follow such an RTT.
        let is_first = self.path.receive_window == 0;
        if is_first || !(self.stall.is_stalled() || self.stall.is_recovering(now)) {
            // A TCP socket cannot overflow.
            let room = if self.connection.socket.is_tcp() {
                u32::MAX as usize
            } else {
                self.socket_buffer
            };
            self.path.measure_length(self.connection.min_rtt(), tuning, room);
        }
    }

    /// Whether the flush after input can be skipped, because QUIC has only an acknowledgement to
    /// send and that can wait. `window` is the receive window in use. The caller must have no data
    /// of its own to send.
    ///
    /// Despite its name, quinn's `has_pending_retransmits` also reports new flow control credit,
    /// which must not wait for a reply. Tested by
    /// `quinn_tests::pending_retransmits_include_credit_but_not_acks`.
    pub fn can_defer_ack(&mut self, now: Instant, window: usize) -> bool {
        self.has_sent_all()
            && (self.path.is_short && self.batching.defer_for_more(window, now)
                || !self.connection.has_pending_retransmits() && self.batching.defer_for_reply(now))
    }

    /// Sends as much as the path and one callback's budget allow, taking stream data from `source`.
    /// Returns the result of [`Self::handle_icmp`], because a send can report an ICMP error too.
    pub fn flush(&mut self, now: Instant, mut source: impl Source<S>) -> bool {
        self.batching.flushed(now);
        self.mailbox.is_on_tcp.store(self.connection.is_on_tcp(), Relaxed);
        let mut budget = FLUSH_BUDGET;
        loop {
            let has_more = source.feed(self);
            self.stop =
                self.connection.transmit_inspecting(now, &mut budget, |transmit, buffer| {
                    source.on_transmit(transmit, buffer);
                });
            if !(has_more && self.has_sent_all()) {
                break;
            }
        }
        self.release_acks(now, budget < FLUSH_BUDGET);
        if self.stop == Stop::Spent {
            self.waker.wake();
        }
        let is_shared_and_full =
            self.connection.is_blocked() && !self.connection.socket.is_connected();
        self.retry = is_shared_and_full.then(|| now + SHARED_SOCKET_RETRY);
        self.handle_icmp(now)
    }

    /// Sends a probe to carry an acknowledgement that a full congestion window has held back for too long.
    /// A short path needs no such probe, because QUIC's own timer fires soon enough there.
    fn release_acks(&mut self, now: Instant, has_sent: bool) {
        if self.path.is_short {
            self.held_acks = HeldAcks::default();
            return;
        }
        let (frames, rtt) = (self.connection.stats().frame_rx.stream, self.connection.rtt());
        if self.held_acks.is_overdue(now, frames, self.stop == Stop::Waiting && !has_sent, rtt) {
            self.connection.probe(now);
        }
    }
}

fn side_of(connection: &quinn_proto::Connection) -> Side {
    if connection.side().is_server() { Side::Acceptor } else { Side::Dialler }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::quic::test_pair::{Pair, TUNING};

    #[test]
    fn the_receive_window_does_not_follow_a_guessed_rtt() {
        let (Pair { client, mut now, .. }, waker) = (Pair::new(), Waker::new(true).unwrap());
        let (lifeline, _) = Lifeline::new(Mailbox::new(), None);
        let tuning = Tuning { max_window: u32::MAX, ..TUNING };
        let mut core = LinkCore::new(
            client.into(),
            Mailbox::new(),
            (waker, lifeline),
            None,
            Memory::Copied,
            now,
        );
        core.measure_path(now, &tuning);
        let (window, measured_rtt) = (core.path.receive_window, core.connection.min_rtt());

        // Nothing reaches the peer, so the link probes until it resets the RTT to the initial guess.
        core.connection.ping();
        let deadline = now + Duration::from_secs(10);
        while core.connection.min_rtt() == measured_rtt && now < deadline {
            core.flush(now, |_: &mut LinkCore<_>| false);
            now = core.next_timeout(now);
            core.check_health(now);
        }
        assert!(tuning.receive_window(core.connection.min_rtt(), 0) > window);
        core.measure_path(now, &tuning);
        assert_eq!(core.path.receive_window, window);
    }
}
