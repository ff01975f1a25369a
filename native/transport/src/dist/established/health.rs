//! How a dist link reacts to signs that its peer is alive or gone, and how it keeps its lifeline
//! informed.

use std::sync::atomic::Ordering::SeqCst;
use std::time::Instant;

use super::Link;
use crate::lifeline::KeepAliveMode;
use crate::link::{Arrival, Health};
use crate::net::socket::PacketSocket;
use crate::peers::endings::Ending;

impl<S: PacketSocket> Link<S> {
    /// Runs the timers that are due. Receive first, because the answer that a timer is waiting for
    /// may already be in the socket.
    pub(in crate::dist) fn handle_timeout(&mut self, now: Instant) {
        let (peer, record) = (self.entry.name().as_str(), |refusal| self.entry.record(refusal));
        match self.core.handle_timeout(now, &self.carrier, peer, record) {
            Health::Fine => {}
            Health::Stalled => self.update_pace(),
            Health::PeerGone => {
                self.note_ending(Ending::PeerGone);
                if self.core.liveness.is_suspicious() {
                    self.mark_lost(now);
                }
                self.core.connection.close(None);
            }
        }
    }

    /// When [`Self::handle_timeout`] and a flush are next due, or `None` if the connection is
    /// closed.
    pub(in crate::dist) fn next_timeout(&mut self, now: Instant) -> Option<Instant> {
        if self.is_closed() {
            return None;
        }
        let due = self.core.next_timeout(now);
        Some(self.copies.next_due().map_or(due, |copy| copy.min(due)))
    }

    /// Checks that the peer is still alive, because a new node has connected under the peer's name.
    pub(in crate::dist) fn probe(&mut self, now: Instant) {
        self.core.liveness.handle_successor();
        if self.core.liveness.is_suspicious() {
            self.mark_lost(now);
        }
        self.update_pace();
        self.core.connection.probe(now);
        self.flush(now);
    }

    /// Whether the link is still open, and a packet has arrived from the peer since the last
    /// [`Self::probe`].
    pub fn has_answered(&self) -> bool {
        !self.core.liveness.has_successor() && !self.is_closed()
    }

    /// Tells the lifeline that OTP's distribution handshake has finished.
    pub(in crate::dist) fn activate(&self) {
        self.core.lifeline.link_is_up();
    }

    /// Whether the link's lifeline is connected.
    pub fn has_lifeline(&self) -> bool {
        self.core.liveness.has_lifeline()
    }

    /// Whether the link now sends over TCP.
    pub fn is_on_tcp(&self) -> bool {
        self.core.connection.is_on_tcp()
    }

    /// Starts a graceful close. What has been written is still delivered to the peer.
    pub(in crate::dist) fn finish(&mut self, now: Instant) {
        self.entry.is_up.store(false, SeqCst);
        self.carrier.end_membership(&self.entry);
        self.core.liveness.close(now);
        self.update_pace();
        self.flush(now);
    }

    pub(super) fn handle_arrival(&mut self, now: Instant, arrival: &Arrival) {
        if arrival.port_closed {
            self.mark_lost(now);
        }
        if arrival.received {
            self.awaits_peer = false;
        }
        if arrival.was_in_doubt {
            self.update_pace();
        }
        if arrival.peer_moved {
            self.copies.handle_move(now);
        }
    }

    /// Records that the peer shows signs of being gone. [`crate::Carrier::was_lost`] reports this
    /// for the next few seconds.
    pub(super) fn mark_lost(&self, now: Instant) {
        self.carrier.lost.add(now, self.entry.name());
    }

    /// Sets how often the lifeline sends TCP keep-alives, which depends on how urgently the link
    /// needs to know whether the peer's host is still there.
    fn update_pace(&self) {
        let has_data = self.awaits_peer || !self.backlog.is_empty();
        self.core.lifeline.set_keep_alive(if self.core.liveness.is_closing() {
            KeepAliveMode::Closing
        } else if self.core.liveness.has_successor() || (self.core.is_stalled() && has_data) {
            KeepAliveMode::Stalled
        } else {
            KeepAliveMode::Idle
        });
    }
}
