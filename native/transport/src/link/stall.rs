//! Probes a link whose packets go unacknowledged, so that it recovers soon after an outage.
//!
//! QUIC doubles its probe timeout after each unanswered probe (RFC 9002 §6.2.1), and quinn sets no
//! useful limit on that. After an outage, quinn alone would stay silent for about as long as the
//! outage lasted. Tested by `quinn_tests::the_probe_timeout_doubles_past_a_minute`.

use std::time::{Duration, Instant};

use crate::net::socket::PacketSocket;
use crate::quic::connection::Connection;

/// The interval between probes while packets are unacknowledged. On a long path the interval is
/// twice the minimum RTT if that is more, up to twice [`Stall::max_rtt`].
const MIN_PROBE_INTERVAL: Duration = Duration::from_millis(400);
/// During a long outage, a guest link's probes slow down to this interval, because its bytes may be metered.
const MAX_GUEST_INTERVAL: Duration = Duration::from_secs(3);
/// An idle guest link waits this long before its first probe. A cellular radio needs time to wake for each
/// keep-alive, and a stall would add kilobytes of path probes.
const IDLE_PATIENCE: Duration = Duration::from_secs(1);
/// The shorter probe interval that applies when a stalled link receives a packet with no
/// acknowledgement in it, because the path may be working again.
const RETRY: Duration = Duration::from_millis(20);
/// After this many unanswered probes, the link resets its RTT, congestion window and MTU. The path
/// may come back with a smaller MTU, which full-sized probes would never get through.
const PROBES_TO_FORGET: u32 = 4;
/// For this long after a stall, RTT samples are not trusted. Acknowledgements may be for packets
/// that waited in the socket of a paused peer.
const STALE_ACKS: Duration = Duration::from_secs(2);

/// Tracks how long a link has been waiting for an acknowledgement.
pub struct Stall {
    /// The cap on the minimum RTT in the probe interval. A larger sample may include a pause of the process.
    pub max_rtt: Duration,
    /// QUIC's next timeout, as last seen. With our transport parameters, an open connection has a
    /// timeout only while a packet is unacknowledged. Tested by
    /// `quinn_tests::the_timer_runs_only_while_a_packet_is_unacknowledged`.
    timer: Option<Instant>,
    /// When the current wait began: when QUIC's timer started, when it last moved after a packet
    /// from the peer, or when the last probe was sent.
    since: Instant,
    /// True if a packet has arrived since QUIC's timer last moved.
    has_received: bool,
    interval: Duration,
    /// The number of probes sent since the last acknowledgement arrived.
    probes: u32,
    /// The number of ACK frames that had been received when the last probe was sent.
    acks: u64,
    recovering_until: Option<Instant>,
    /// True on a guest link that has nothing to do. Such a link keeps what it knows of its path through a stall,
    /// because a new search for the MTU costs more than hours of keep-alives.
    pub is_idle: bool,
}

impl Stall {
    pub fn new(now: Instant) -> Self {
        Self {
            max_rtt: Duration::from_secs(1),
            timer: None,
            since: now,
            has_received: false,
            interval: MIN_PROBE_INTERVAL,
            probes: 0,
            acks: 0,
            recovering_until: None,
            is_idle: false,
        }
    }

    /// Records QUIC's next timeout, and returns when the next probe is due, if any packet is
    /// unacknowledged. `is_waiting` is true if congestion control is holding data back.
    ///
    /// When the validation of a new address fails (RFC 9000 §9.3.2), quinn returns to the old one without restarting
    /// its timer. If the window is full then, only a probe gets the link going again.
    pub fn watch(
        &mut self,
        now: Instant,
        timer: Option<Instant>,
        is_waiting: bool,
        min_rtt: Duration,
    ) -> Option<Instant> {
        let timer = timer.or(is_waiting.then(|| self.timer.unwrap_or(now)));
        if timer != self.timer {
            if self.timer.is_none() || self.has_received {
                self.since = now;
                self.interval = MIN_PROBE_INTERVAL.max(min_rtt.min(self.max_rtt) * 2);
            }
            (self.timer, self.has_received) = (timer, false);
        }
        self.due()
    }

    pub fn is_due(&self, now: Instant) -> bool {
        self.due().is_some_and(|due| due <= now)
    }

    /// Counts a probe that is about to be sent. Resets the path's state if too many have gone
    /// unanswered.
    pub fn count_probe(&mut self, now: Instant, connection: &mut Connection<impl PacketSocket>) {
        let acks = connection.stats().frame_rx.acks;
        self.probes = if acks == self.acks { self.probes.saturating_add(1) } else { 1 };
        (self.since, self.interval, self.acks) = (now, self.interval.max(MIN_PROBE_INTERVAL), acks);
        if connection.is_metered {
            let slower = MIN_PROBE_INTERVAL.saturating_mul(self.probes) / 6;
            self.interval = self.interval.max(slower.min(MAX_GUEST_INTERVAL));
        }
        if self.probes == PROBES_TO_FORGET && !self.is_idle {
            connection.forget_path(now);
        }
    }

    pub fn is_stalled(&self) -> bool {
        self.probes > 0
    }

    /// Whether a queue on the path may explain the stall: it has had only one probe, and the smoothed RTT is close
    /// to the interval between probes, or above it.
    pub fn may_be_queue(&self, rtt: Duration) -> bool {
        self.probes == 1 && rtt > self.interval * 3 / 4
    }

    /// Handles the arrival of a packet from the peer, which may end a stall.
    pub fn handle_packet(&mut self, now: Instant, connection: &mut Connection<impl PacketSocket>) {
        let was_long = self.ends_long_stall(now, || connection.stats().frame_rx.acks);
        // QUIC's pacing rate depends on the RTT (RFC 9002 §7.7). An RTT sample that includes a
        // pause would make the link send very slowly, so discard what QUIC has measured.
        if was_long || (self.is_recovering(now) && connection.rtt() > connection.round_trip()) {
            connection.forget_path(now);
        }
    }

    /// Ends the stall if a new acknowledgement has arrived. Returns true if the stall was a long
    /// one: QUIC has then just declared the outage's packets lost, which says nothing about the
    /// path's capacity.
    fn ends_long_stall(&mut self, now: Instant, acks: impl FnOnce() -> u64) -> bool {
        self.has_received = true;
        if !self.is_stalled() {
            return false;
        }
        if acks() == self.acks {
            // The packet acknowledged nothing. The peer's congestion window may be full too, in
            // which case it cannot send acknowledgements, so probe again soon.
            (self.interval, self.has_received) = (RETRY, false);
            return false;
        }
        let probes = std::mem::take(&mut self.probes);
        // A stall of only one probe may just have been a long queue on the path, so its RTT samples
        // are still valid.
        if probes > 1 {
            self.recovering_until = Some(now + STALE_ACKS);
        }
        probes >= PROBES_TO_FORGET && !self.is_idle
    }

    /// Whether a stall ended so recently that QUIC's RTT may include the length of the pause.
    pub fn is_recovering(&mut self, now: Instant) -> bool {
        self.recovering_until.take_if(|until| *until <= now);
        self.recovering_until.is_some()
    }

    fn due(&self) -> Option<Instant> {
        let patience =
            if self.is_idle && !self.is_stalled() { IDLE_PATIENCE } else { Duration::ZERO };
        self.timer.map(|_| self.since + self.interval.max(patience))
    }
}
