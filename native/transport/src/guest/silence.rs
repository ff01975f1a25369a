//! Measures how long the peer of a guest link has not answered, and decides what that silence means.
//!
//! A link is *in doubt* if its peer may have given it up: a keep-alive is overdue, or this host has been suspended.
//! Such a link probes its peer, and sends no new request until the probe is acknowledged. If the link ends instead,
//! those requests have certainly not run.

use std::time::{Duration, Instant};

use barrel_quic_identity::{Reason, Refusal};

use crate::link::LinkCore;
use crate::net::socket::PacketSocket;
use crate::peers::guest_timing::Timing;

/// A smaller gap between the two clocks is no suspend. The clocks are not read at the same instant.
const MIN_SUSPEND: Duration = Duration::from_millis(100);
/// A link whose key has dialled in again ends when this many probes in a row have gone unanswered. The link counts
/// probes instead of measuring time, because this process may itself have been paused.
const REDIAL_PROBES: u32 = 8;
/// The interval between those probes is half the RTT, within these limits, however often the key dials.
const REDIAL_INTERVALS: [Duration; 2] = [Duration::from_millis(250), Duration::from_secs(2)];

#[derive(Clone, Copy, PartialEq)]
enum Doubt {
    None,
    /// No packet counts as an answer yet, because it may have waited in the socket while this process did not run.
    ProbeDue,
    Probed,
}

pub struct Silence {
    timing: Timing,
    /// The keep-alive interval that suits the path. See [`Self::fit_keep_alive`].
    keep_alive: Duration,
    /// When the peer last showed that it gets our packets.
    answered: Instant,
    /// How long this host has been suspended since then. An `Instant` does not count that time.
    suspended: Duration,
    /// The latest readings of the monotonic clock and of the boot clock.
    clocks: Option<(Instant, Duration)>,
    /// The values of `last_received` and `packets_acknowledged` at the previous call of [`Self::handle_input`].
    seen: (Instant, u64),
    /// The value of `authentic_frames` after the previous packet. A forged packet does not raise that count.
    frames: u64,
    doubt: Doubt,
    redial_probes: u32,
    next_redial_probe: Instant,
}

impl Silence {
    pub fn new(timing: Timing, core: &mut LinkCore<impl PacketSocket>, now: Instant) -> Self {
        let mut silence = Self {
            timing,
            keep_alive: timing.keep_alive,
            answered: now,
            suspended: Duration::ZERO,
            clocks: None,
            seen: (now, core.connection.packets_acknowledged()),
            frames: core.connection.authentic_frames(),
            doubt: Doubt::None,
            redial_probes: 0,
            next_redial_probe: now,
        };
        silence.fit_keep_alive(core);
        silence
    }

    pub fn is_in_doubt(&self) -> bool {
        self.doubt != Doubt::None
    }

    /// Call this at the start of each callback. `boot_time` is from the clock that counts a suspend.
    pub fn read_clocks(&mut self, now: Instant, boot_time: Duration) {
        let (before, boot_before) = self.clocks.unwrap_or((now, boot_time));
        self.clocks = Some((now, boot_time));
        let gap = boot_time.saturating_sub(boot_before).saturating_sub(now - before);
        if gap >= MIN_SUSPEND {
            (self.suspended, self.doubt) = (self.suspended + gap, Doubt::ProbeDue);
        } else if !self.is_in_doubt() && now >= self.start_of_doubt() {
            self.doubt = Doubt::ProbeDue;
        }
    }

    /// Call this after receiving, and before sending. While a packet of ours is unacknowledged, only an
    /// acknowledgement is an answer, because the path may work in one direction only.
    pub fn handle_input(&mut self, core: &mut LinkCore<impl PacketSocket>) {
        let received = core.liveness.last_received();
        if received == self.seen.0 {
            return;
        }
        let acks = core.connection.packets_acknowledged();
        let has_new_ack = acks > self.seen.1;
        self.seen = (received, acks);
        let frames = core.connection.authentic_frames();
        if std::mem::replace(&mut self.frames, frames) == frames {
            return;
        }
        self.redial_probes = 0;
        let is_answer = match self.doubt {
            Doubt::None => has_new_ack || core.connection.poll_timeout().is_none(),
            Doubt::ProbeDue => false,
            Doubt::Probed => has_new_ack && received < self.deadline(),
        };
        if is_answer {
            (self.answered, self.suspended, self.doubt) = (received, Duration::ZERO, Doubt::None);
            self.fit_keep_alive(core);
        }
    }

    /// When [`Self::handle_timeout`] is next due.
    pub fn next_timeout(&self, core: &LinkCore<impl PacketSocket>, now: Instant) -> Instant {
        let due = match self.doubt {
            Doubt::None => self.start_of_doubt(),
            Doubt::ProbeDue => now,
            Doubt::Probed => self.deadline(),
        };
        if core.liveness.has_successor() { due.min(self.next_redial_probe) } else { due }
    }

    /// Sends the probe that is due, or fails if the peer has been silent for too long. Empty the socket first.
    pub fn handle_timeout(
        &mut self,
        core: &mut LinkCore<impl PacketSocket>,
        now: Instant,
    ) -> Result<(), Refusal> {
        if now >= self.deadline() {
            return Err(Reason::Unreachable.because("the peer has fallen silent"));
        }
        if self.doubt == Doubt::ProbeDue {
            self.doubt = Doubt::Probed;
            core.connection.probe(now);
        }
        if core.liveness.has_successor() && now >= self.next_redial_probe {
            if self.redial_probes == REDIAL_PROBES {
                let detail = "the peer has made a new link, and does not answer on this one";
                return Err(Reason::Unreachable.because(detail));
            }
            let [min, max] = REDIAL_INTERVALS;
            self.redial_probes += 1;
            self.next_redial_probe = now + (core.connection.rtt() / 2).clamp(min, max);
            core.connection.probe(now);
        }
        Ok(())
    }

    /// On a very long path, sends keep-alives early enough that a lost one can be repeated before the idle timeout.
    fn fit_keep_alive(&mut self, core: &mut LinkCore<impl PacketSocket>) {
        let Timing { keep_alive, idle_timeout } = self.timing;
        let latest = idle_timeout.saturating_sub(core.connection.round_trip() * 3);
        self.keep_alive = latest.clamp(keep_alive / 2, keep_alive);
        core.liveness.set_idle_keep_alive(self.keep_alive);
    }

    /// Doubt begins a quarter of the way from a keep-alive's due time to the idle timeout, so a request has time to arrive.
    fn start_of_doubt(&self) -> Instant {
        self.answered + self.keep_alive + (self.timing.idle_timeout - self.keep_alive) / 4
    }

    fn deadline(&self) -> Instant {
        self.answered + self.timing.idle_timeout.saturating_sub(self.suspended)
    }
}
