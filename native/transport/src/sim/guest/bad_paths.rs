//! The property that no pattern of loss ends a guest link, or breaks one of its streams or calls, on a path
//! that holds thousands of packets.

use std::time::Duration;

use fastrand::Rng;

use super::log::{Reply, StreamEnd};
use super::node::{finish, start};
use super::properties::assert_holds_nothing;
use super::traffic::{Ending, Request, RequestKind, StreamPlan, Traffic};
use crate::quic::congestion::Congestion;
use crate::sim::scenario::{ACCEPTOR, DIALLER, Kind, Path, Scenario, millis, pick, seconds};
use crate::sim::seeds;

/// How many seeds the property runs, unless `SIM_SEEDS` is set.
const SEEDS: u64 = 32;
/// When the first request is made. By then the link has measured its path.
const AT: Duration = Duration::from_secs(1);
/// The size of a flood. A guest link's largest window is 8 MiB.
const FLOOD: usize = 24 << 20;
/// The path turns bad once the flood has sent this many bytes, because by then its window is wide open.
const RAMP: u64 = 7 << 20;

fn long_fast_path(seed: u64) -> Scenario {
    let rng = &mut Rng::with_seed(seed);
    let (rtt, megabits) = pick(rng, [(100, 1000), (200, 500), (300, 300), (600, 100)]);
    let path = Path {
        delay: millis(rtt) / 2,
        bytes_a_second: megabits * 125_000,
        queue: millis(pick(rng, [rtt / 10, rtt, rtt])),
        largest_payload: pick(rng, [1200, 1200, 1472]),
        duplication: pick(rng, [0.0, 0.0, 0.05]),
        ..Path::LAN
    };
    let congestion = pick(rng, [Congestion::Auto, Congestion::Cubic, Congestion::Cubic]);
    let portable = rng.u8(..8) == 0;
    Scenario { seed, path, congestion, portable, lifeline: false, ..Scenario::quiet() }
}

/// Returns a way in which a path turns bad.
fn change(rng: &mut Rng, path: &Path) -> Kind {
    match rng.u8(..8) {
        0 => Kind::Throttle(path.bytes_a_second / pick(rng, [2, 3, 10])),
        1 => Kind::Outage(pick(rng, [[true, true], [true, false], [false, true]])),
        2 => Kind::Pause(rng.usize(..2)),
        3 => Kind::Lossy(rng.u8(5..35)),
        // Losing about half of the packets leaves the most gaps.
        _ => Kind::Lossy(rng.u8(35..=60)),
    }
}

/// Returns a flood from the end `from`, as streams or as calls, with small calls from the other end.
fn flood(rng: &mut Rng, from: usize, rtt: Duration) -> Traffic {
    let count = pick(rng, [1, 1, 1, 4]);
    let stream = |read_pause| {
        let mut plans = [StreamPlan { read_pause, ..StreamPlan::eager(0) }; 2];
        plans[from] = StreamPlan::eager(FLOOD / count);
        vec![Request::new(AT, RequestKind::Stream(plans), 0); count]
    };
    let mut requests = [Vec::new(), Vec::new()];
    requests[from] = match rng.u8(..6) {
        0..3 => stream(Some(Duration::ZERO)),
        3 => stream(Some(millis(1))),
        4 => vec![Request::call(AT, 16 << 20, 1)],
        // The second body is not read until its `authorize` has returned.
        _ => {
            let call = Request::call(AT, 16 << 20, 1);
            vec![call, Request { at: AT + rtt * 8, authorize: Some(rtt * 20), ..call }]
        }
    };
    requests[1 - from] = (0..20).map(|n| Request::call(AT + rtt * n, 100, 100)).collect();
    Traffic { requests, ..Traffic::default() }
}

/// The models check the content of each body and of each piece of a stream as it arrives.
#[test]
fn no_pattern_of_loss_ends_a_guest_link_or_breaks_a_stream() {
    let mut max_pieces = 0;
    seeds::for_each_of(SEEDS, long_fast_path, |scenario| {
        let (rng, rtt) = (&mut Rng::with_seed(!scenario.seed), scenario.path.delay * 2);
        let from = rng.usize(..2);
        let (mut world, log) = start(scenario, flood(rng, from, rtt));
        while world.node(from).controller().link.stats().udp_tx.bytes < RAMP {
            assert!(world.elapsed() < seconds(600), "the flood is stuck");
            world.run_for(rtt / 8);
        }
        world.add_fault(change(rng, &scenario.path), rtt.mul_f64(1.5 + rng.f64() * 2.0));
        // In a third of the runs, the receiving owner does not run while the gaps arrive.
        world.node(1 - from).owner.is_suspended = rng.u8(..3) == 0;
        while world.elapsed() < world.end_of_faults() + rtt * 2 {
            max_pieces =
                max_pieces.max(world.node(1 - from).controller().streams.queues.window.held().1);
            world.run_for(rtt / 8);
        }
        world.node(1 - from).owner.is_suspended = false;
        for node in finish(world) {
            assert_eq!(node.owner.driver.port.state.borrow().closed, None);
            assert_holds_nothing(node);
        }
        for id in log.ids() {
            let record = log.record(id);
            if let RequestKind::Call { result, .. } = log.request(id).kind {
                assert_eq!(record.reply, Some(Reply::Result(result)));
            } else {
                let ends = record.directions.each_ref().map(|it| (it.seen, it.consumed));
                let whole = record.directions.each_ref().map(|it| it.written);
                assert_eq!(ends, whole.map(|size| (Some(StreamEnd::Finished), size)));
            }
        }
    });
    let is_full_run = seeds::range(SEEDS).count() >= SEEDS as usize;
    assert!(!is_full_run || max_pieces > 1024, "a link held only {max_pieces} pieces");
}

/// The unanswered call's body must be read and dropped, or it would fill the receive window, and the credit
/// for the rest of the stream could not arrive.
#[test]
fn a_closing_link_delivers_a_finished_stream_beside_an_unanswered_call() {
    let slow_reader = StreamPlan { read_pause: Some(millis(500)), ..StreamPlan::eager(0) };
    let writer = StreamPlan { ending: Ending::Return, ..StreamPlan::eager(100_000) };
    let stream = Request::new(AT, RequestKind::Stream([slow_reader, writer]), 0);
    let call = Request { authorize: Some(seconds(10)), ..Request::call(AT, 1 << 20, 1) };
    let stop = AT + millis(300);
    let scenario = Scenario { lifeline: false, ..Scenario::quiet() };
    let traffic = Traffic { requests: [vec![stream, call], Vec::new()], ..Traffic::default() };
    let (world, log) = start(&scenario.with(stop..stop, Kind::Stop(ACCEPTOR)), traffic);
    finish(world);
    assert_eq!(log.record((DIALLER, 1)).reply, Some(Reply::Lost));
    let direction = log.direction((DIALLER, 0), ACCEPTOR);
    assert_eq!((direction.consumed, direction.seen), (100_000, Some(StreamEnd::Finished)));
}
