//! Which way the packets of a connection go, if the connection may fall back to its lifeline. `fallback.rs` has the
//! rules that change this state.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use quinn_proto::Transmit;

use super::path_probe::{self, Header};
use crate::quic::tunnel::Tunnel;

/// The frames of one byte. ASK tests whether the peer's link answers over the lifeline, and HERE is that answer.
pub const ASK: u8 = 1;
pub const HERE: u8 = 2;

#[derive(Clone, Copy)]
pub enum Way {
    Udp,
    /// The dialler still uses UDP, and is comparing the two ways. `round_end` is set once HERE has come.
    Doubting {
        failed_rounds: u8,
        round_end: Option<Instant>,
    },
    /// The dialler has fallen back, and tries UDP again at `due`.
    FallenBack {
        due: Instant,
        interval: Duration,
        echoes: u8,
    },
    /// The acceptor uses the lifeline, because the dialler's latest packet came that way.
    Following {
        since: Instant,
    },
}

pub struct Fallback {
    pub tunnel: Arc<Tunnel>,
    pub way: Way,
    pub last_ask: Option<Instant>,
    pub has_ever_fallen_back: bool,
    /// How often the dialler has tried UDP again since it last fell back.
    pub tries_of_udp: u32,
    /// How many full-sized packets had been acknowledged when the current round began.
    pub acknowledged_before: u64,
    /// The start of the latest 1-RTT packet that was sent. Path probes begin with it.
    pub header: Header,
    /// The peer's IP address during the handshake.
    first_ip: IpAddr,
    /// True once a packet for an unproven address has gone over the lifeline. See [`Self::may_send_to`].
    distrusts_validation: bool,
}

impl Fallback {
    pub fn new(tunnel: Arc<Tunnel>, first_ip: IpAddr) -> Self {
        let (last_ask, has_ever_fallen_back, header, distrusts_validation) = Default::default();
        Self {
            tunnel,
            way: Way::Udp,
            acknowledged_before: 0,
            tries_of_udp: 0,
            last_ask,
            has_ever_fallen_back,
            header,
            first_ip,
            distrusts_validation,
        }
    }

    pub fn is_in_use(&self) -> bool {
        matches!(self.way, Way::FallenBack { .. } | Way::Following { .. })
            && self.tunnel.is_connected()
    }

    /// Whether datagrams may go to this address over UDP.
    ///
    /// QUIC validates a new address by sending a challenge there (RFC 9000 §8.2). A challenge that goes over the
    /// lifeline proves nothing, so a peer could name a victim's address and have us flood it. Once that may have
    /// happened, datagrams go only to the addresses at which the peer has been seen for certain.
    pub fn may_send_to(&self, address: SocketAddr) -> bool {
        !self.distrusts_validation || self.is_proven(address)
    }

    fn is_proven(&self, address: SocketAddr) -> bool {
        address.ip() == self.first_ip
            || Some(address.ip().to_canonical()) == *self.tunnel.peer_ip.lock()
    }

    /// Sends a batch over the lifeline, or drops it. Returns false if the batch must go over UDP instead.
    pub fn divert(&mut self, batch: &Transmit, buffer: &[u8]) -> bool {
        self.header = path_probe::header_of(buffer).unwrap_or(self.header);
        if !self.is_in_use() {
            return !self.may_send_to(batch.destination);
        }
        self.distrusts_validation |= !self.is_proven(batch.destination);
        self.tunnel.send(buffer[..batch.size].chunks(batch.segment_size.unwrap_or(batch.size)));
        true
    }

    pub fn ask(&mut self, now: Instant) {
        self.last_ask = Some(now);
        // While the lifeline is down, queue at most one ASK. That ASK makes a guest link open its lifeline.
        if self.tunnel.is_connected() || self.tunnel.is_empty() {
            self.tunnel.send([&[ASK][..]]);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_address_that_was_validated_over_the_lifeline_gets_no_udp() {
        let [first, moved, victim] = [1, 2, 3].map(|host| SocketAddr::from(([192, 0, 2, host], 1)));
        let mut fallback = Fallback::new(Arc::default(), first.ip());
        let goes_over_udp = |fallback: &mut Fallback, destination| {
            let batch =
                Transmit { destination, ecn: None, size: 20, segment_size: None, src_ip: None };
            !fallback.divert(&batch, &[0; 20])
        };
        *fallback.tunnel.peer_ip.lock() = Some(moved.ip());
        fallback.tunnel.count_connection(true);
        for (challenged, may_roam) in [(first, true), (moved, true), (victim, false)] {
            fallback.way = Way::Following { since: Instant::now() };
            assert!(!goes_over_udp(&mut fallback, challenged));
            fallback.way = Way::Udp;
            let allowed = [first, moved, victim].map(|to| goes_over_udp(&mut fallback, to));
            assert_eq!(allowed, [true, true, may_roam]);
        }
    }
}
