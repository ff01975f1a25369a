//! An admitted guest's connection: the shared link core, and the guest's entry in the carrier's table.

use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::{Party, Reason, Refusal};
use quinn_proto::ConnectionStats;

use super::silence::Silence;
use crate::lifeline::{KeepAliveMode, Lifeline};
use crate::link::{Arrival, Descriptor, Health, LinkCore};
use crate::net::real::Socket;
use crate::net::socket::{Memory, PacketSocket, canonical};
use crate::net::waker::Waker;
use crate::peers::guest_budget::{Pool, Reservation};
use crate::peers::guest_timing::Timing;
use crate::peers::{carrier::Carrier, fallback_notice::GUEST_PEER, guests::GuestEntry};
use crate::quic::{connection::Connection, router::Registration};

/// A guest link ends when this many packets are unacknowledged. quinn keeps about 128 bytes for each, and neither TCP
/// nor a congestion window limits the packets that a peer can draw from us by sending packets of its own.
const MAX_OUTSTANDING: u64 = 1 << 16;

/// A guest link. The link has no thread of its own: its host watches two descriptors and a timer.
pub struct GuestLink<S: PacketSocket = Socket> {
    pub(super) carrier: Arc<Carrier>,
    entry: Arc<GuestEntry>,
    pub(crate) core: LinkCore<S>,
    pub(super) silence: Silence,
}

impl GuestLink {
    /// Returns the descriptors to watch: the waker for `on_wake`, and any own socket for `on_readable`.
    pub fn descriptors(&self) -> (Descriptor, Option<Descriptor>) {
        (self.core.waker.clone(), self.core.socket())
    }
}

impl<S: PacketSocket> GuestLink<S> {
    pub(crate) fn new(
        carrier: Arc<Carrier>,
        entry: Arc<GuestEntry>,
        connection: Box<Connection<S>>,
        handles: (Waker, Lifeline),
        registration: Option<Registration>,
        now: Instant,
    ) -> Self {
        // Each datagram is copied, so that a few unread bytes cannot keep a whole receive buffer alive.
        let mailbox = entry.mailbox.clone();
        let mut core =
            LinkCore::new(connection, mailbox, handles, registration, Memory::Copied, now);
        core.expect_device_paths(now);
        if core.connection.may_fall_back() {
            core.liveness.expect_late_lifeline();
        }
        core.connection.is_metered = true;
        core.lifeline.set_keep_alive(KeepAliveMode::Guest);
        let silence = Silence::new(Timing::of(&entry.admitted), &mut core, now);
        Self { carrier, entry, core, silence }
    }

    /// Returns the guest's entry, which has its keys and its rights.
    pub fn entry(&self) -> &Arc<GuestEntry> {
        &self.entry
    }

    /// Returns QUIC's counters for the connection.
    pub fn stats(&self) -> ConnectionStats {
        self.core.connection.stats()
    }

    /// Ends the link at once, and tells the peer why.
    pub fn refuse(&self, refusal: Refusal) {
        self.carrier.refuse_guest(&self.entry, refusal);
    }

    /// Returns an empty reservation in the byte budget of the guest's key.
    pub(super) fn reservation(&self, pool: Pool) -> Reservation {
        Reservation::new(&self.carrier.guests.settings.budget, self.entry.key(), pool)
    }

    /// Fails if the peer keeps making us send packets, and acknowledges none of them.
    pub(super) fn check_acknowledgements(&self) -> Result<(), Refusal> {
        if self.core.connection.packets_outstanding() > MAX_OUTSTANDING {
            return Err(Reason::UnexpectedMessage
                .because("it does not acknowledge the packets that it gets"));
        }
        Ok(())
    }

    /// Fails if the link runs over TCP on an uplink that this host has left, and is idle or has stopped working.
    /// The next request then dials over the new uplink.
    pub(super) fn check_uplink(&self, now: Instant, is_idle: bool) -> Result<(), Refusal> {
        /// A shorter stall may be a lost segment on an uplink that still works.
        const PATIENCE: Duration = Duration::from_secs(3);
        let is_dead =
            || self.core.is_stalled() && now >= self.core.liveness.last_received() + PATIENCE;
        if self.core.is_stranded() && (is_idle || is_dead()) {
            return Err(Reason::Unreachable
                .because("this host has changed its uplink, and TCP cannot follow"));
        }
        Ok(())
    }

    /// Keeps the entry's address current. Call this after receiving.
    pub(super) fn note_arrival(&self, arrival: &Arrival) {
        if arrival.peer_moved {
            self.entry.set_address(canonical(self.core.remote()));
        }
    }

    /// Closes the connection, and records why, unless the peer has merely left or been lost.
    pub(super) fn end(&mut self, refusal: &Refusal) {
        match refusal.reason {
            Reason::Closed
            | Reason::Unavailable
            | Reason::Unreachable
            | Reason::ConnectionRefused => {
                self.entry.mailbox.refuse(Reason::Closed);
            }
            _ => self.refuse(refusal.clone()),
        }
        if !self.core.connection.is_closed() {
            self.core.connection.close((refusal.by == Party::Local).then_some(refusal.reason));
        }
    }

    /// Notes what has happened since the last callback: a suspend, a long silence, or a new link from the same key.
    pub(super) fn catch_up(&mut self, now: Instant, boot_time: Duration) {
        self.silence.read_clocks(now, boot_time);
        if self.entry.take_successor() {
            self.core.liveness.handle_successor();
        }
    }

    /// When [`Self::handle_timeout`] is next due. A busy link must notice a lost peer sooner.
    pub(super) fn next_timeout(&mut self, now: Instant, is_busy: bool) -> Instant {
        self.core.liveness.set_busy(now, is_busy);
        self.core.next_timeout(now).min(self.silence.next_timeout(&self.core, now))
    }

    /// Runs the timers that are due. Fails if the peer is gone or has been silent for too long.
    pub(super) fn handle_timeout(&mut self, now: Instant) -> Result<(), Refusal> {
        self.silence.handle_timeout(&mut self.core, now)?;
        let record = |refusal| self.entry.record(refusal);
        match self.core.handle_timeout(now, &self.carrier, GUEST_PEER, record) {
            Health::PeerGone => Err(Reason::ConnectionRefused.because("the peer is gone")),
            Health::Stalled | Health::Fine => Ok(()),
        }
    }
}

impl<S: PacketSocket> Drop for GuestLink<S> {
    fn drop(&mut self) {
        self.carrier.guests.remove(self.entry.id);
        if !self.core.connection.is_closed() && !std::thread::panicking() {
            self.core.connection.close(self.entry.mailbox.refusal());
        }
    }
}
