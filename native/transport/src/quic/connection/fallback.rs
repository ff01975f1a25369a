//! Moves a connection from UDP to its lifeline when UDP stops passing, and back when UDP passes again. See
//! "Falling back to the lifeline" in docs/protocol.md.
//!
//! The dialler decides, by testing UDP and the lifeline side by side, in rounds. In each round it sends path probes
//! over UDP, and ASK over the lifeline. A paused peer answers neither, and an outage stops both, so UDP is at fault
//! only if HERE comes back and no echo does. Each round waits for its HERE, so the rounds suit a path of any length.
//!
//! QUIC is not told which way its packets go, and authenticates them either way. So the messages here need no
//! authentication: whoever can forge them is on the path, and could as well drop packets.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::Transmit;

use super::Connection;
use super::fallback_state::{ASK, Fallback, HERE, Way};
use super::path_probe::{self, Kind};
use crate::net::socket::{Datagram, PacketSocket};
use crate::quic::tunnel::Tunnel;

/// A stalled link repeats its ASK at this interval, in case the lifeline has been replaced meanwhile.
const ASK_INTERVAL: Duration = Duration::from_secs(1);
/// A round has failed if no echo has come this long after its HERE.
const ECHO_GRACE: Duration = Duration::from_millis(250);
/// The path probes in one round. With more than one, random loss seldom fails a round.
const PROBES_IN_ROUND: usize = 2;
/// The dialler changes its source port after this many failed rounds, and falls back after as many again.
const ROUNDS: u8 = 2;
/// After a fallback, the interval between path probes starts at the first value, and doubles up to the second.
const RETURN_INTERVALS: [Duration; 2] = [Duration::from_secs(2), Duration::from_secs(10)];
/// After this many tries, a metered connection raises the cap on that interval to this time.
const METERED_RETURN: (u32, Duration) = (8, Duration::from_secs(4 * 3600));
/// The dialler returns to UDP after this many echoes in a row, so that one lucky packet is not enough.
const ECHOES: u8 = 3;
/// An acceptor follows the dialler to the lifeline for at least this long, because the dialler's last packets over
/// UDP may arrive after its first ones over TCP.
const MIN_FOLLOWING: Duration = Duration::from_secs(1);

impl<S: PacketSocket> Connection<S> {
    pub fn allow_fallback(&mut self, tunnel: Arc<Tunnel>) {
        self.fallback = Some(Fallback::new(tunnel, self.proto.remote_address().ip()).into());
    }

    pub fn may_fall_back(&self) -> bool {
        self.fallback.is_some()
    }

    /// Whether packets now go over TCP, either from the start or because the connection has fallen back.
    pub fn is_on_tcp(&self) -> bool {
        self.socket.is_tcp() || self.fallback.as_ref().is_some_and(|it| it.is_in_use())
    }

    /// Has the dialler find out whether UDP is at fault. Call this whenever packets fail to get through.
    pub fn doubt_udp(&mut self, now: Instant) {
        let Some(fallback) = &mut self.fallback else { return };
        if fallback.last_ask.is_some_and(|time| now < time + ASK_INTERVAL) {
            return;
        }
        match fallback.way {
            Way::Udp if self.proto.side().is_client() => self.begin_round(now, 0),
            // After an outage, UDP may pass long before TCP's next retransmission is due.
            Way::FallenBack { .. } if fallback.is_in_use() => {
                fallback.last_ask = Some(now);
                self.send_path_probe();
            }
            _ => fallback.ask(now),
        }
    }

    /// When [`Self::handle_fallback_timeout`] is next due.
    pub fn fallback_timeout(&self) -> Option<Instant> {
        match self.fallback.as_ref()?.way {
            Way::Doubting { round_end, .. } => round_end,
            Way::FallenBack { due, .. } => Some(due),
            Way::Udp | Way::Following { .. } => None,
        }
    }

    /// Ends a round, or tries UDP again, if that is due. Returns true if the connection has just fallen back for
    /// the first time.
    pub fn handle_fallback_timeout(&mut self, now: Instant) -> bool {
        let acknowledged = self.large_packets_acknowledged();
        let is_due = self.fallback_timeout().is_some_and(|due| due <= now);
        let Some(fallback) = self.fallback.as_mut().filter(|_| is_due) else { return false };
        let fallen_back = |interval| Way::FallenBack { due: now + interval, interval, echoes: 0 };
        match fallback.way {
            // A full queue or a policer can drop the probes of a path that is carrying data.
            Way::Doubting { .. } if acknowledged > fallback.acknowledged_before => {
                fallback.way = Way::Udp
            }
            Way::Doubting { failed_rounds, .. } if failed_rounds + 1 < 2 * ROUNDS => {
                if failed_rounds + 1 == ROUNDS {
                    self.change_port();
                    self.proto.local_address_changed();
                }
                self.begin_round(now, failed_rounds + 1);
            }
            Way::Doubting { .. } => {
                (fallback.way, fallback.tries_of_udp) = (fallen_back(RETURN_INTERVALS[0]), 0);
                let is_first = !std::mem::replace(&mut fallback.has_ever_fallen_back, true);
                // The acceptor may have seen the new port and not validated it, and then sends only three times what
                // it receives (RFC 9000 §8). QUIC drops these probes, but counts their bytes.
                let padding = path_probe::make(fallback.header, Kind::Probe);
                fallback.tunnel.send([&padding[..]; PROBES_IN_ROUND]);
                self.forget_path(now);
                self.probe(now);
                return is_first;
            }
            Way::FallenBack { interval, .. } => {
                fallback.tries_of_udp += 1;
                let is_slow = self.is_metered && fallback.tries_of_udp >= METERED_RETURN.0;
                let max_interval = if is_slow { METERED_RETURN.1 } else { RETURN_INTERVALS[1] };
                fallback.way = fallen_back((interval * 2).min(max_interval));
                // A NAT may have kept a bad entry for the last port.
                self.change_port();
                self.send_path_probe();
            }
            Way::Udp | Way::Following { .. } => {}
        }
        false
    }

    /// Handles a datagram that belongs to the fallback, and passes any other on to QUIC. Returns true if QUIC has
    /// found the datagram addressed to this connection.
    pub(super) fn sort_datagram(&mut self, now: Instant, mut datagram: Datagram) -> bool {
        let Some(fallback) = &self.fallback else {
            return !datagram.via_lifeline && self.pass_to_quic(now, datagram);
        };
        match (datagram.via_lifeline, &datagram.data[..], path_probe::parse(&datagram.data)) {
            (true, &[message], _) => self.handle_message(now, message),
            (false, _, Some((header, Kind::Probe)))
                if self.proto.side().is_server() && fallback.may_send_to(datagram.remote) =>
            {
                self.send_over_udp(datagram.remote, &path_probe::make(header, Kind::Echo));
            }
            (false, _, Some((header, Kind::Echo)))
                if path_probe::is_same_link(header, fallback.header) =>
            {
                self.handle_echo(now);
            }
            (via_lifeline, ..) => {
                if via_lifeline {
                    (datagram.remote, datagram.local) =
                        (self.proto.remote_address(), self.proto.local_ip());
                }
                return match self.way_to_follow(now, via_lifeline) {
                    Some(way) => self.follow_if_authentic(now, datagram, way),
                    None => self.pass_to_quic(now, datagram),
                };
            }
        }
        false
    }

    /// Returns the way that an acceptor should change to, if the datagram that has just come proves authentic.
    fn way_to_follow(&self, now: Instant, via_lifeline: bool) -> Option<Way> {
        match self.fallback.as_ref().filter(|_| self.proto.side().is_server())?.way {
            Way::Udp if via_lifeline => Some(Way::Following { since: now }),
            Way::Following { since } if !via_lifeline && now >= since + MIN_FOLLOWING => {
                Some(Way::Udp)
            }
            _ => None,
        }
    }

    /// Passes a datagram to QUIC, and changes to `way` if QUIC has found new and authentic frames in it.
    fn follow_if_authentic(&mut self, now: Instant, datagram: Datagram, way: Way) -> bool {
        let before = self.authentic_frames();
        let is_ours = self.pass_to_quic(now, datagram);
        if self.authentic_frames() > before
            && let Some(fallback) = &mut self.fallback
        {
            fallback.way = way;
        }
        is_ours
    }

    fn handle_message(&mut self, now: Instant, message: u8) {
        let Some(fallback) = &mut self.fallback else { return };
        match (message, &mut fallback.way) {
            (ASK, _) if self.proto.side().is_server() => fallback.tunnel.send([&[HERE][..]]),
            (ASK, Way::Udp) => self.begin_round(now, 0),
            // The acceptor may still be sending over UDP, and only a packet over the lifeline changes that.
            (ASK, Way::FallenBack { .. }) => self.proto.ping(),
            (HERE, Way::Doubting { round_end, .. }) => {
                _ = round_end.get_or_insert(now + ECHO_GRACE)
            }
            _ => {}
        }
    }

    fn begin_round(&mut self, now: Instant, failed_rounds: u8) {
        let acknowledged = self.large_packets_acknowledged();
        let Some(fallback) = &mut self.fallback else { return };
        fallback.acknowledged_before = acknowledged;
        fallback.way = Way::Doubting { failed_rounds, round_end: None };
        fallback.ask(now);
        (0..PROBES_IN_ROUND).for_each(|_| self.send_path_probe());
    }

    fn handle_echo(&mut self, now: Instant) {
        let Some(fallback) = &mut self.fallback else { return };
        match &mut fallback.way {
            Way::FallenBack { echoes, .. } if *echoes + 1 < ECHOES => {
                *echoes += 1;
                self.send_path_probe();
            }
            Way::FallenBack { .. } => {
                fallback.way = Way::Udp;
                self.forget_path(now);
                self.proto.local_address_changed();
            }
            Way::Doubting { .. } => fallback.way = Way::Udp,
            Way::Udp | Way::Following { .. } => {}
        }
    }

    fn send_path_probe(&mut self) {
        if let Some(fallback) = &self.fallback {
            let probe = path_probe::make(fallback.header, Kind::Probe);
            self.send_over_udp(self.proto.remote_address(), &probe);
        }
    }

    pub(super) fn send_over_udp(&mut self, destination: SocketAddr, datagram: &[u8]) {
        let (size, src_ip) = (datagram.len(), self.proto.local_ip());
        let transmit = Transmit { destination, ecn: None, size, segment_size: None, src_ip };
        // A probe that cannot be sent counts as lost. The error may be an earlier ICMP message, which is a hint.
        if let Err(error) = self.socket.send(&transmit, datagram) {
            self.handle_socket_error(error);
        }
    }

    fn change_port(&self) {
        // If this fails, UDP stays silent, and the connection falls back or tries again later.
        let _ = self.socket.connect_afresh(self.proto.remote_address());
    }
}
