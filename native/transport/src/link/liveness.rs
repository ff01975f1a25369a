//! Decides when a peer is gone ahead of `net_ticktime`: after ICMP, and while a link closes.

use std::time::{Duration, Instant};

use barrel_quic_identity::handshake::proof::Side;

use crate::quic::tuning::KEEP_ALIVE;

const PROBE_INTERVAL: Duration = Duration::from_millis(100);
const LEAST_GRACE: Duration = Duration::from_millis(500);
/// A closing link gives up on a peer that has been silent this long, and on any after the longer time.
const LINGER_SILENCE: Duration = Duration::from_secs(5);
const LINGER_MOST: Duration = Duration::from_secs(30);

#[derive(Debug, PartialEq)]
pub enum Verdict {
    Wait,
    Probe,
    Gone,
}

pub struct Liveness {
    side: Side,
    last_received: Instant,
    probing: Option<Probing>,
    /// Since its last packet, the peer seems to have been restarted.
    has_successor: bool,
    closing_since: Option<Instant>,
}

struct Probing {
    next_probe: Instant,
    until: Instant,
}

impl Liveness {
    pub fn new(side: Side, now: Instant) -> Self {
        Self { side, last_received: now, probing: None, has_successor: false, closing_since: None }
    }

    pub fn received(&mut self, now: Instant) {
        (self.last_received, self.probing, self.has_successor) = (now, None, false);
    }

    /// ICMP can be forged, so it only starts the probes.
    pub fn port_closed(&mut self, now: Instant, rtt: Duration) {
        let mut until = now + grace(rtt);
        // A NAT may have moved the dialler, whose next keep-alive then comes from its new address.
        if self.side == Side::Acceptor && !self.has_successor {
            until = until.max(self.last_received + KEEP_ALIVE + LEAST_GRACE + rtt);
        }
        self.probing.get_or_insert(Probing { next_probe: now, until });
    }

    /// A restart explains ICMP, so a dialler that may have moved is not waited for.
    pub fn succeeded(&mut self, now: Instant, rtt: Duration) {
        self.has_successor = true;
        if let Some(probing) = &mut self.probing {
            probing.until = probing.until.min(now + grace(rtt));
        }
    }

    pub fn has_successor(&self) -> bool {
        self.has_successor
    }

    pub fn closing(&mut self, now: Instant) {
        self.closing_since.get_or_insert(now);
    }

    pub fn is_closing(&self) -> bool {
        self.closing_since.is_some()
    }

    pub fn next_timeout(&self) -> Option<Instant> {
        self.end().into_iter().chain(self.probing.as_ref().map(|probing| probing.next_probe)).min()
    }

    pub fn poll(&mut self, now: Instant) -> Verdict {
        if self.end().is_some_and(|end| end <= now) {
            return Verdict::Gone;
        }
        match &mut self.probing {
            Some(probing) if probing.next_probe <= now => {
                probing.next_probe = now + PROBE_INTERVAL;
                Verdict::Probe
            }
            _ => Verdict::Wait,
        }
    }

    fn end(&self) -> Option<Instant> {
        let linger = |since| Instant::min(self.last_received + LINGER_SILENCE, since + LINGER_MOST);
        self.closing_since
            .map(linger)
            .into_iter()
            .chain(self.probing.as_ref().map(|d| d.until))
            .min()
    }
}

fn grace(rtt: Duration) -> Duration {
    LEAST_GRACE.max(rtt * 6)
}

#[cfg(test)]
mod tests {
    use super::*;

    const RTT: Duration = Duration::from_millis(1);

    #[test]
    fn icmp_ends_a_link_only_when_probes_go_unanswered() {
        let start = Instant::now();
        let mut liveness = Liveness::new(Side::Dialler, start);
        liveness.port_closed(start, RTT);
        assert_eq!(liveness.poll(start), Verdict::Probe);
        liveness.received(start + RTT);
        let later = start + Duration::from_secs(3600);
        assert_eq!(liveness.poll(later), Verdict::Wait);
        liveness.port_closed(later, RTT);
        assert_eq!(liveness.poll(later + LEAST_GRACE), Verdict::Gone);
    }

    #[test]
    fn an_acceptor_waits_for_the_keep_alive_of_a_dialler_that_moved() {
        let start = Instant::now();
        let mut liveness = Liveness::new(Side::Acceptor, start);
        liveness.port_closed(start, RTT);
        assert_eq!(liveness.poll(start + KEEP_ALIVE + PROBE_INTERVAL), Verdict::Probe);
        assert_eq!(liveness.poll(start + Duration::from_secs(3)), Verdict::Gone);
    }

    #[test]
    fn a_successor_shortens_the_wait_but_ends_no_link_by_itself() {
        let start = Instant::now();
        let [mut before, mut after, mut alive] =
            [(); 3].map(|()| Liveness::new(Side::Acceptor, start));
        before.succeeded(start, RTT);
        before.port_closed(start, RTT);
        after.port_closed(start, RTT);
        after.succeeded(start, RTT);
        alive.succeeded(start, RTT);
        assert_eq!(alive.next_timeout(), None);
        alive.received(start);
        alive.port_closed(start, RTT);
        let verdicts = [before, after, alive].map(|mut each| each.poll(start + LEAST_GRACE));
        assert_eq!(verdicts, [Verdict::Gone, Verdict::Gone, Verdict::Probe]);
    }

    #[test]
    fn a_closing_link_waits_while_the_peer_answers_but_not_for_ever() {
        let start = Instant::now();
        let mut liveness = Liveness::new(Side::Dialler, start);
        liveness.closing(start);
        assert_eq!(liveness.next_timeout(), Some(start + LINGER_SILENCE));
        liveness.received(start + LINGER_MOST - RTT);
        assert_eq!(liveness.poll(start + LINGER_MOST - RTT), Verdict::Wait);
        assert_eq!(liveness.poll(start + LINGER_MOST), Verdict::Gone);
    }
}
