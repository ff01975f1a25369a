//! A guest link's connection on its path: datagrams, timers, and signs that the peer is gone.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{Reason, Refusal};

use crate::link::batching::{Batching, FLUSH_BUDGET, long_path_portion};
use crate::link::held_acks::HeldAcks;
use crate::link::liveness::{Liveness, Verdict};
use crate::link::stall::Stall;
use crate::net::socket::{Memory, Socket, Udp};
use crate::net::waker::Waker;
use crate::quic::congestion::SHORT_PATH;
use crate::quic::connection::{self, Connection, Stop};
use crate::quic::{intake::Intake, mailbox::Mailbox, router::Registration};

pub type Quic = Connection<Socket>;

/// A guest link has no ticks, so this is when a silent peer is given up.
const LONGEST_SILENCE: Duration = Duration::from_secs(30);

pub struct Path {
    pub quic: Box<Quic>,
    pub waker: Arc<Waker>,
    pub batching: Batching,
    pub liveness: Liveness,
    registration: Option<Registration>,
    stall: Stall,
    held_acks: HeldAcks,
    /// Why QUIC last stopped sending.
    stop: Stop,
    /// The peer's address, as the socket knows it.
    remote: SocketAddr,
    /// When to send again through the listener's full socket, which is not ours to watch.
    retry: Option<Instant>,
}

impl Path {
    pub fn new(
        mut quic: Box<Quic>,
        side: Side,
        waker: Waker,
        registration: Option<Registration>,
    ) -> Self {
        let now = Instant::now();
        quic.take_own_socket();
        Self {
            waker: waker.into(),
            batching: Batching::new(now),
            liveness: Liveness::new(side, now),
            registration,
            stall: Stall::new(now),
            held_acks: HeldAcks::default(),
            stop: Stop::Idle,
            remote: quic.remote_address(),
            retry: None,
            quic,
        }
    }

    /// Takes in one batch from its own socket, and says whether more may be waiting. Each datagram is
    /// copied, so that a few bytes that wait cannot hold on to a whole buffer.
    pub fn receive(&mut self, now: Instant) -> bool {
        if !self.quic.socket.is_connected() {
            return false;
        }
        let train = |size| self.batching.received_train(size);
        let intake = self.quic.receive(now, Memory::Copied, self.registration.as_ref(), train);
        self.take_in(now, intake)
    }

    pub fn receive_forwarded(&mut self, now: Instant, mailbox: &Mailbox) {
        self.waker.reset();
        let intake = self.quic.receive_forwarded(now, mailbox);
        if self.take_in(now, intake) {
            self.waker.wake();
        }
    }

    /// Serves the timers. Receive first: what waits in the socket may prove them wrong.
    pub fn handle_timeout(&mut self, now: Instant) -> Result<(), Refusal> {
        self.quic.handle_timeout(now);
        match self.liveness.poll(now) {
            _ if now >= self.liveness.last_received() + LONGEST_SILENCE => {
                return Err(Reason::Unreachable.because("the peer has fallen silent"));
            }
            Verdict::Gone => return Err(Reason::ConnectionRefused.because("the peer is gone")),
            Verdict::KeepAlive => self.quic.ping(),
            Verdict::Probe => self.quic.probe(now),
            Verdict::Wait => {}
        }
        if self.stall.is_due(now) {
            self.stall.count_probe(now, &mut self.quic);
            self.quic.follow_route();
            self.quic.probe(now);
        }
        Ok(())
    }

    pub fn next_timeout(&mut self, now: Instant) -> Instant {
        let quic = self.quic.poll_timeout();
        let stall = self.stall.watch(now, quic, self.quic.min_rtt());
        let timers = [quic, stall, self.batching.ack_due(), self.held_acks.due(), self.retry];
        timers.into_iter().flatten().fold(self.liveness.next_timeout(), Instant::min)
    }

    /// Whether all there is to send after input is an acknowledgement that can wait.
    pub fn can_defer(&mut self, now: Instant, window: usize) -> bool {
        self.stop == Stop::Idle
            && (self.is_short() && self.batching.defer_for_more(window, now)
                || !self.quic.has_pending_retransmits() && self.batching.defer_for_reply(now))
    }

    /// Sends what the path allows. Whenever QUIC has sent all, `feed` may give it a portion of bulk.
    pub fn transmit(&mut self, now: Instant, mut feed: impl FnMut(&mut Quic, usize) -> bool) {
        let (mut budget, portion) = (FLUSH_BUDGET, self.portion());
        self.batching.flushed(now);
        let mut has_fed = self.stop != Stop::Idle || feed(&mut self.quic, portion);
        loop {
            self.stop = self.quic.transmit_showing(now, &mut budget, |_, _| {});
            has_fed = has_fed && self.stop == Stop::Idle && feed(&mut self.quic, portion);
            if !has_fed {
                break;
            }
        }
        if self.stop == Stop::Spent {
            self.waker.wake();
        }
        self.release_acks(now, budget < FLUSH_BUDGET);
        let is_shared_and_full = self.quic.is_blocked() && !self.quic.socket.is_connected();
        self.retry = is_shared_and_full.then(|| now + Duration::from_millis(1));
        self.handle_icmp(now);
    }

    /// Whether it waits for room in its own socket.
    pub fn awaits_writable(&self) -> bool {
        self.quic.is_blocked() && self.quic.socket.is_connected()
    }

    fn is_short(&self) -> bool {
        self.quic.min_rtt() < SHORT_PATH
    }

    fn portion(&self) -> usize {
        match self.is_short() {
            true => 4 * self.quic.train_capacity().max(16 << 10),
            false => {
                let round_trip_us = self.quic.rtt().as_micros().max(1) as u64;
                long_path_portion(
                    (self.quic.congestion_state().window() * 1000 / round_trip_us) as usize,
                )
            }
        }
    }

    fn release_acks(&mut self, now: Instant, has_sent: bool) {
        let is_held = !self.is_short() && self.stop == Stop::Waiting && !has_sent;
        if self.held_acks.is_overdue(
            now,
            self.quic.stats().frame_rx.stream,
            is_held,
            self.quic.rtt(),
        ) {
            self.quic.probe(now);
        }
    }

    fn take_in(&mut self, now: Instant, Intake { received, has_more }: Intake) -> bool {
        self.handle_icmp(now);
        if received {
            self.liveness.received(now);
            self.stall.handle_packet(now, &mut self.quic);
            self.quic.follow_peer(&mut self.remote);
        }
        has_more
    }

    fn handle_icmp(&mut self, now: Instant) {
        if self.quic.take_error().is_some_and(|error| connection::is_closed_port(&error)) {
            self.liveness.handle_closed_port(now, self.quic.round_trip());
        }
    }
}
