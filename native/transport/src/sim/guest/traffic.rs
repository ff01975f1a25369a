//! The requests that each end of a guest link makes, and how the applications at both ends treat them.

use std::ops::Range;
use std::sync::LazyLock;
use std::time::Duration;

use fastrand::Rng;

use crate::sim::scenario::{Scenario, millis, pick, seconds};

/// Identifies a request by the end that makes it, and by its position among that end's requests.
pub type RequestId = (usize, usize);

#[derive(Clone, Default)]
pub struct Traffic {
    pub seed: u64,
    /// The requests of each end, in the order of their times.
    pub requests: [Vec<Request>; 2],
    /// The longest time that an event waits in each owner's mailbox.
    pub max_delay: [Duration; 2],
    /// True if other links of the same key hold nearly all of the byte budget, at both ends.
    pub is_budget_tight: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Request {
    pub at: Duration,
    pub kind: RequestKind,
    /// The size of the request's body.
    pub body: usize,
    /// How long the name's `authorize` takes, if the name has one.
    pub authorize: Option<Duration>,
    /// How long the handler of a call or a send runs, or how long a stream's arguments take to decode.
    pub handler: Duration,
    pub verdict: Verdict,
    /// How long the caller waits for an answer before it cancels the request.
    pub timeout: Option<Duration>,
    /// True for a call that is a batch of casts. Once it runs, neither a cancel nor the link's end stops it.
    pub is_batch: bool,
}

#[derive(Clone, Copy, Debug)]
pub enum RequestKind {
    /// A call whose handler returns `result` bytes, and whose caller accepts up to `max_size` bytes.
    Call {
        result: usize,
        max_size: usize,
    },
    Send,
    /// A byte stream, with the plan of each end of the link.
    Stream([StreamPlan; 2]),
    Ping,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Verdict {
    Serve,
    /// The request is refused before its body is read.
    Forbid,
    /// The request fails after the body has been read.
    Fail,
}

/// What the application at one end does with a byte stream.
#[derive(Clone, Copy, Debug)]
pub struct StreamPlan {
    /// How many bytes the application writes in all, and how many in each write.
    pub size: usize,
    pub piece: usize,
    pub write_pause: Duration,
    /// The pause before each read, or `None` if the application never reads.
    pub read_pause: Option<Duration>,
    pub ending: Ending,
    /// How long after the opening the application closes the stream, whatever state the stream is in.
    pub lifetime: Option<Duration>,
}

/// What an application does after its last write.
#[derive(Clone, Copy, Debug)]
pub enum Ending {
    /// The application finishes its direction, and reads the other direction to its end.
    Finish,
    /// The application finishes its direction and closes the stream, as a handler does by returning.
    Return,
    /// The application crashes, which resets its direction and stops the other.
    Crash,
}

impl Traffic {
    /// Returns bursts of requests in both directions, of which about `stream_share` are byte streams.
    /// Some bursts come just before a fault, and some have more requests than a link has streams.
    pub fn random(scenario: &Scenario, stream_share: f64) -> Self {
        let rng = &mut Rng::with_seed(!scenario.seed);
        let until = scenario.faults.last().map_or(Duration::ZERO, |fault| fault.during.end);
        let round_trip = scenario.path.delay * 2;
        let requests = [(); 2].map(|()| {
            let mut requests = Vec::new();
            for _ in 0..rng.u8(1..4) {
                let at = match rng.choice(&scenario.faults).filter(|_| rng.bool()) {
                    Some(fault) => fault.during.start.saturating_sub(pause(rng, round_trip)),
                    None => (until + seconds(1)).mul_f64(rng.f64()),
                };
                let (count, max_size) = match rng.u8(..16) {
                    0 => (rng.usize(129..300), 4200),
                    1 => (1, 3 << 20),
                    2..8 => (rng.usize(1..4), 200_000),
                    _ => (rng.usize(1..12), 20_000),
                };
                for _ in 0..count {
                    let is_stream = rng.f64() < stream_share;
                    requests.push(Request::random(rng, at, is_stream, max_size, round_trip));
                }
            }
            requests.sort_by_key(|request| request.at);
            requests
        });
        let max_delay = [(); 2].map(|()| millis(pick(rng, [0, 1, 30, 300])));
        Self { seed: scenario.seed, requests, max_delay, is_budget_tight: rng.u8(..6) == 0 }
    }
}

impl Request {
    /// Returns a request that is served at once, and that its caller never cancels.
    pub fn new(at: Duration, kind: RequestKind, body: usize) -> Self {
        let (authorize, handler, timeout, is_batch) = Default::default();
        Self { at, kind, body, authorize, handler, verdict: Verdict::Serve, timeout, is_batch }
    }

    /// Returns a call that is served at once, with a body and a result of these sizes.
    pub fn call(at: Duration, body: usize, result: usize) -> Self {
        Self::new(at, RequestKind::Call { result, max_size: 16 << 20 }, body)
    }

    fn random(
        rng: &mut Rng,
        at: Duration,
        is_stream: bool,
        max_size: usize,
        rtt: Duration,
    ) -> Self {
        let (kind, body) = match rng.u8(..10) {
            _ if is_stream => {
                let plans = [(); 2].map(|()| StreamPlan::random(rng, max_size, rtt));
                (RequestKind::Stream(plans), if rng.bool() { size(rng, max_size) } else { 0 })
            }
            0 => (RequestKind::Ping, 0),
            1..3 => (RequestKind::Send, size(rng, max_size)),
            _ => {
                let limit = pick(rng, [100, 4096, 16 << 20, 16 << 20, 16 << 20, 16 << 20]);
                (
                    RequestKind::Call { result: size(rng, max_size), max_size: limit },
                    size(rng, max_size),
                )
            }
        };
        let verdict = match rng.u8(..12) {
            0 => Verdict::Forbid,
            1 => Verdict::Fail,
            _ => Verdict::Serve,
        };
        let authorize = (rng.u8(..4) == 0).then(|| pause(rng, rtt));
        let timeout = (rng.u8(..4) == 0).then(|| pause(rng, rtt));
        let is_batch = matches!(kind, RequestKind::Call { .. }) && rng.u8(..4) == 0;
        Self { at, kind, body, authorize, handler: pause(rng, rtt), verdict, timeout, is_batch }
    }
}

impl StreamPlan {
    /// Returns the plan of an application that writes `size` bytes and reads everything, without pauses.
    pub fn eager(size: usize) -> Self {
        let (write_pause, read_pause) = (Duration::ZERO, Some(Duration::ZERO));
        let (piece, ending) = (256 << 10, Ending::Finish);
        Self { size, piece, write_pause, read_pause, ending, lifetime: None }
    }

    fn random(rng: &mut Rng, max_size: usize, rtt: Duration) -> Self {
        let size = size(rng, max_size);
        let read_pause =
            pick(rng, [None, Some(0), Some(0), Some(0), Some(2), Some(200)]).map(millis);
        let is_cut_short = read_pause.is_none() || rng.u8(..6) == 0;
        Self {
            size,
            piece: pick(rng, [1, 1000, 20_000, 256 << 10]).max(size / 30),
            write_pause: millis(pick(rng, [0, 0, 1, 20])),
            read_pause,
            ending: pick(
                rng,
                [Ending::Finish, Ending::Finish, Ending::Finish, Ending::Return, Ending::Crash],
            ),
            lifetime: is_cut_short.then(|| pause(rng, rtt) * 3),
        }
    }
}

/// Returns a size of up to `max`. Sizes at the limits of a small body and of the first credit are common.
fn size(rng: &mut Rng, max: usize) -> usize {
    match rng.u8(..8) {
        0 => rng.usize(..2),
        1 => rng.usize(4095..=4097),
        2 => rng.usize(65_535..=65_537).min(max),
        3 => rng.usize(..100),
        _ => rng.usize(..=max),
    }
}

/// Returns a pause that is zero, a few round trips or up to two seconds long, so that the event after
/// the pause can meet a request at any stage.
fn pause(rng: &mut Rng, round_trip: Duration) -> Duration {
    let longest = pick(rng, [Duration::ZERO, round_trip, round_trip * 4, millis(100), seconds(2)]);
    longest.mul_f64(rng.f64())
}

/// Returns part of the bytes that the end `writer` sends for a request. The bytes differ with the request,
/// the direction and the offset, so that a misplaced byte is noticed.
pub fn content((from, index): RequestId, writer: usize, range: Range<usize>) -> Vec<u8> {
    static NOISE: LazyLock<Vec<u8>> = LazyLock::new(|| {
        let mut noise = vec![0; 65_521];
        Rng::with_seed(0).fill(&mut noise);
        noise
    });
    let mut bytes = Vec::with_capacity(range.len());
    let mut start = ((index * 4 + from * 2 + writer) * 7919 + range.start) % NOISE.len();
    while bytes.len() < range.len() {
        let end = NOISE.len().min(start + range.len() - bytes.len());
        bytes.extend_from_slice(&NOISE[start..end]);
        start = 0;
    }
    bytes
}
