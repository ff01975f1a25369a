//! The query with which a guest link's dialler asks whether the host at its peer's address knows the link, and the
//! denial with which a listener says that it does not. See "A host that does not know the link" in docs/protocol.md.
//!
//! Neither is a QUIC packet. Unlike a stateless reset (RFC 9000 §10.3), a denial needs no secret that replicas share,
//! and proves nothing. Denials end a link only while its peer acknowledges nothing.

use std::time::{Duration, Instant};

use super::ids::route_of;

/// A link ends after this many denied queries with no acknowledgement between or after them.
const ENOUGH: u32 = 3;
/// After the first denial, the peer has this long to acknowledge a packet, or two RTTs if that is more.
const GRACE: Duration = Duration::from_secs(1);

/// A link that still hears its peer sends a query when nothing has been acknowledged for this long, or for two RTTs.
const PATIENCE: Duration = Duration::from_millis(400);

/// The flags and the connection ID of a 1-RTT packet (RFC 9000 §17.3.1), by which a listener routes the query.
type Header = [u8; 13];

const QUERY: &[u8] = b"barrel_quic query";
/// A denial is shorter than its query, so it amplifies nothing.
const DENIAL: &[u8] = b"barrel_quic no";

/// The denials that a dialler has had. Each method's `acked` is the highest packet number that the peer has acknowledged.
/// Nothing else shows that the link works: a replica that has lost the flow can often still send to the dialler, and
/// repeats its old ACK frames.
#[derive(Default)]
pub struct Denials {
    /// The header of the latest query, until that query has been denied.
    asked: Option<Header>,
    run: Option<Run>,
    /// When the next query is due, and `acked` when it was scheduled. A newer acknowledgement cancels the query.
    next_query: Option<(Instant, u64)>,
}

struct Run {
    grace_end: Instant,
    acked: u64,
    count: u32,
}

impl Denials {
    /// Makes the query for the connection that sends packets with this header.
    pub fn query(&mut self, header: Header) -> Vec<u8> {
        self.asked = Some(header);
        [&header, QUERY].concat()
    }

    /// Whether a query is due, now that a packet has come from the peer. `is_waiting` is true if a packet of ours is
    /// unacknowledged. If no packets arrive at all, the stall timer sends the queries instead.
    pub fn wants_query(
        &mut self,
        now: Instant,
        is_waiting: bool,
        acked: u64,
        rtt: Duration,
    ) -> bool {
        self.next_query.take_if(|(_, before)| !is_waiting || *before != acked);
        let is_due = self.next_query.take_if(|(due, _)| *due <= now).is_some();
        if is_waiting {
            self.next_query.get_or_insert((now + PATIENCE.max(rtt * 2), acked));
        }
        is_due
    }

    /// Counts a denial, if it names the connection. An attacker off the path does not know the connection ID.
    /// Returns true if the next query should follow at once.
    pub fn count(&mut self, now: Instant, header: Header, acked: u64, rtt: Duration) -> bool {
        if self.asked.take_if(|asked| route_of(asked) == route_of(&header)).is_none() {
            return false;
        }
        self.run.take_if(|run| run.acked != acked);
        let run =
            self.run.get_or_insert(Run { grace_end: now + GRACE.max(rtt * 2), acked, count: 0 });
        run.count += 1;
        run.count < ENOUGH
    }

    /// When [`Self::conclude`] is next due.
    pub fn due(&self) -> Option<Instant> {
        self.run.as_ref().filter(|run| run.count >= ENOUGH).map(|run| run.grace_end)
    }

    /// Returns true if the link must end.
    pub fn conclude(&mut self, now: Instant, acked: u64) -> bool {
        self.due().is_some_and(|due| due <= now)
            && self.run.take().is_some_and(|run| run.acked == acked)
    }
}

pub fn is_query(datagram: &[u8]) -> bool {
    header_before(QUERY, datagram).is_some()
}

/// If the datagram is a query, returns the denial that answers it.
pub fn answer(datagram: &[u8]) -> Option<Vec<u8>> {
    header_before(QUERY, datagram).map(|header| [&header, DENIAL].concat())
}

/// If the datagram is a denial, returns the header of the query that it answers.
pub fn parse(datagram: &[u8]) -> Option<Header> {
    header_before(DENIAL, datagram)
}

fn header_before(text: &[u8], datagram: &[u8]) -> Option<Header> {
    datagram.split_first_chunk().filter(|(_, rest)| *rest == text).map(|(header, _)| *header)
}
