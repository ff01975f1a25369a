//! Describes one run of the simulator: the path, the faults and the traffic. Times count from the moment
//! that both ends have the link.

use std::ops::Range;
use std::time::Duration;

use barrel_quic_identity::handshake::message::TimingOptions;
use fastrand::Rng;

pub use super::path::Path;
use crate::lifeline::Event;
use crate::quic::{congestion::Congestion, tuning::Redundancy};

/// The index of the dialling end, in arrays that have one element for each end.
pub const DIALLER: usize = 0;
pub const ACCEPTOR: usize = 1;

#[derive(Clone, Debug)]
pub struct Scenario {
    pub seed: u64,
    pub path: Path,
    pub congestion: Congestion,
    pub redundancy: Redundancy,
    /// True to model portable I/O: the acceptor's link shares the listener's socket, and neither end
    /// sends GSO batches.
    pub portable: bool,
    /// True if TCP can pass between the ends, so that a dist link gets its lifeline.
    pub lifeline: bool,
    /// True if a link may fall back to its lifeline. Otherwise the `transport` option is `udp`.
    pub fallback: bool,
    pub faults: Vec<Fault>,
    /// True if a TCP flow competes for the path from the dialler to the acceptor.
    pub has_rival: bool,
    /// For each end that has a CPU quota: how long its VM runs at the start of each period, and that period.
    pub quotas: [Option<(Duration, Duration)>; 2],
    /// The `max_window` option of both ends.
    pub max_window: u32,
    /// The options `guest_keep_alive` and `guest_idle_timeout` of each end.
    pub timing: [TimingOptions; 2],
    /// True if both ends of a dist link receive as 0.2.0 does, and send as today's code does to 0.2.0.
    pub has_old_receivers: bool,
    /// The messages that each end of a dist link sends, each as a time and a size in bytes.
    pub messages: [Vec<(Duration, usize)>; 2],
}

#[derive(Clone, Debug)]
pub struct Fault {
    pub during: Range<Duration>,
    pub kind: Kind,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Kind {
    /// Every packet that the marked ends send is lost.
    Outage([bool; 2]),
    /// Every packet that the marked ends send is lost, and ICMP answers each datagram with "port
    /// unreachable".
    Reject([bool; 2]),
    /// The datagrams of the marked ends are lost, and TCP passes.
    UdpBlocked([bool; 2]),
    /// From now on, the datagrams from and to the dialler's current port are lost, as with a stale NAT entry.
    StaleFlow,
    /// The dialler's datagrams reach another replica, which denies the link. The acceptor's datagrams still arrive.
    OtherReplica,
    /// The datagrams of the marked ends arrive, but ICMP also answers each with "port unreachable".
    ForgedIcmp([bool; 2]),
    /// The process at the given end does not run, but its kernel does.
    Pause(usize),
    /// The dist link at the given end is held for review, so it receives datagrams and delivers nothing.
    Hold(usize),
    /// The process at the given end is killed. If `icmp` is true, its host reports the closed port with
    /// ICMP.
    Kill { end: usize, icmp: bool },
    /// The given end closes the link in good order.
    Stop(usize),
    /// The host at the given end loses power, so its kernel closes no connection. The host is back,
    /// without the node, when the fault ends.
    PowerCut(usize),
    /// A middlebox ends the lifeline, and both ends see the given event.
    LifelineCut(Event),
    /// The dialler's address changes for good, either on its own host or at a NAT in front of that host.
    Move { behind_nat: bool },
    /// From now on, the path silently drops UDP payloads that are larger than the given size.
    Shrink(usize),
    /// The MTU of this end's interface is below QUIC's minimum, so sending a full packet fails.
    TinyMtu(usize),
    /// From now on the path carries this many bytes a second.
    Throttle(u32),
    /// The path loses this percentage of the datagrams in each direction, on top of its usual loss.
    Lossy(u8),
}

pub fn millis(count: u64) -> Duration {
    Duration::from_millis(count)
}

pub fn seconds(count: u64) -> Duration {
    Duration::from_secs(count)
}

impl Path {
    /// A path with an RTT of 50 ms and a rate of 100 Mbit/s.
    pub const WAN: Self =
        Self { delay: Duration::from_millis(25), bytes_a_second: 12_500_000, ..Self::LAN };

    fn random(rng: &mut Rng) -> Self {
        let mut share = |most: f64| if rng.bool() { 0.0 } else { rng.f64() * most };
        Self {
            loss: share(0.05),
            reordering: share(0.1),
            duplication: share(0.1),
            delay: Duration::from_micros(pick(rng, [50, 500, 5_000, 25_000, 75_000])),
            bytes_a_second: pick(rng, [250_000, 2_500_000, 12_500_000, 125_000_000]),
            largest_payload: pick(rng, [1200, 1232, 1472, 8972]),
            burst: millis(pick(rng, [0, 10])),
            ..Self::LAN
        }
    }
}

impl Scenario {
    /// Returns a scenario on a LAN, with no faults and no messages.
    pub fn quiet() -> Self {
        let (faults, messages) = Default::default();
        Self {
            seed: 0,
            path: Path::LAN,
            congestion: Congestion::Auto,
            redundancy: Redundancy::Auto,
            portable: false,
            lifeline: true,
            fallback: true,
            has_rival: false,
            has_old_receivers: false,
            quotas: [None; 2],
            max_window: 32 << 20,
            timing: Default::default(),
            faults,
            messages,
        }
    }

    /// Returns a scenario with up to three faults, each at most 90 seconds long, and with messages
    /// before, during and after the faults.
    pub fn random(seed: u64) -> Self {
        let rng = &mut Rng::with_seed(seed);
        let (mut faults, mut time) = (Vec::new(), Duration::ZERO);
        for _ in 0..rng.u8(..4) {
            // No fault starts in the first second, so that the lifeline has been established by then.
            let start = time.max(seconds(1)) + millis(rng.u64(..8_000));
            let longest = pick(rng, [500, 5_000, 40_000, 40_000, 90_000]);
            time = start + millis(rng.u64(1..longest));
            faults.push(Fault { during: start..time, kind: Kind::random(rng) });
        }
        Self {
            seed,
            path: Path::random(rng),
            congestion: pick(rng, [Congestion::Auto, Congestion::Cubic, Congestion::Bbr]),
            portable: rng.u8(..4) == 0,
            messages: [(); 2].map(|()| random_messages(rng, &faults, time + seconds(5))),
            redundancy: pick(rng, [Redundancy::Auto, Redundancy::Always, Redundancy::Off]),
            faults,
            ..Self::quiet()
        }
    }

    pub fn with(mut self, during: Range<Duration>, kind: Kind) -> Self {
        self.faults.push(Fault { during, kind });
        self
    }

    /// Makes `end` send a message of `size` bytes at each interval of `every`, from time zero to
    /// `until`.
    pub fn sending(mut self, end: usize, size: usize, every: Duration, until: Duration) -> Self {
        let times = (0..).map(|number| every * number).take_while(|&time| time < until);
        self.messages[end].extend(times.map(|time| (time, size)));
        self
    }
}

impl Kind {
    fn random(rng: &mut Rng) -> Self {
        let (ends, end) = (pick(rng, [[true, true], [true, false], [false, true]]), rng.usize(..2));
        match rng.u8(..29) {
            0..7 => Self::Outage(ends),
            7..11 => Self::Reject(ends),
            11..13 => Self::ForgedIcmp(ends),
            13..18 => Self::Pause(end),
            18 => Self::Kill { end, icmp: rng.bool() },
            19 => Self::Stop(end),
            20 => Self::PowerCut(end),
            21 => Self::Shrink(1200),
            22..26 => Self::UdpBlocked(ends),
            26 => Self::StaleFlow,
            _ => Self::Move { behind_nat: rng.bool() },
        }
    }
}

/// Returns bursts of messages. Some bursts come just before a fault, so that the fault meets a full
/// congestion window.
fn random_messages(rng: &mut Rng, faults: &[Fault], until: Duration) -> Vec<(Duration, usize)> {
    let mut messages = Vec::new();
    for _ in 0..rng.u8(..6) {
        let time = match rng.choice(faults).filter(|_| rng.bool()) {
            Some(fault) => fault.during.start.saturating_sub(millis(rng.u64(..20))),
            None => until.mul_f64(rng.f64()),
        };
        let largest = pick(rng, [100, 3_000, 66_000]);
        messages.extend((0..rng.u8(1..12)).map(|_| (time, rng.usize(8..largest))));
    }
    messages.sort_by_key(|&(time, _)| time);
    messages
}

pub fn pick<T: Copy, const N: usize>(rng: &mut Rng, choices: [T; N]) -> T {
    choices[rng.usize(..N)]
}
