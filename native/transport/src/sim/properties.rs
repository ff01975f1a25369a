//! What holds on the simulated link.

use std::ops::Range;
use std::panic::{AssertUnwindSafe, catch_unwind};

use super::node::Outcome;
use super::scenario::{ACCEPTOR, DIALLER, Kind, Scenario, millis, seconds};
use super::world::run;

fn seeds() -> Range<u64> {
    let range = std::env::var("SIM_SEEDS").unwrap_or("0..300".into());
    let (first, end) = range.split_once("..").expect("SIM_SEEDS is a range, such as 0..10000");
    first.parse().unwrap()..end.parse().unwrap()
}

/// Checks each seed's run, and names the seed of a failure.
fn for_each_seed(mut check: impl FnMut(&Scenario, &[Outcome; 2])) {
    for seed in seeds() {
        let scenario = Scenario::random(seed);
        let passed = catch_unwind(AssertUnwindSafe(|| check(&scenario, &run(&scenario)))).is_ok();
        let Scenario { path, congestion, portable, faults, .. } = scenario;
        assert!(
            passed,
            "SIM_SEEDS={seed}..{}: {path:?} {congestion:?} {portable} {faults:#?}",
            seed + 1
        );
    }
}

/// Order and content are checked as each message arrives.
#[test]
fn every_message_arrives_once_and_in_order_or_the_link_ends() {
    let mut whole = 0;
    for_each_seed(|scenario, ends| {
        if ends.iter().all(|end| end.down.is_none()) {
            whole += 1;
            assert_eq!(ends[ACCEPTOR].received.len(), scenario.messages[DIALLER].len());
            assert_eq!(ends[DIALLER].received.len(), scenario.messages[ACCEPTOR].len());
        } else {
            assert!(!scenario.faults.is_empty(), "{ends:?}");
            assert!(ends.iter().all(|end| end.port_closed.is_some()), "{ends:?}");
        }
    });
    assert!(whole >= seeds().count() / 2, "only {whole} links lived");
}

#[test]
fn a_link_outlives_an_outage_of_twenty_seconds() {
    let outage = Scenario::quiet().with(seconds(1)..seconds(21), Kind::Outage([true; 2]));
    let [dialler, acceptor] = run(&outage.sending(DIALLER, 20_000, millis(100), seconds(25)));
    assert_eq!((dialler.down, acceptor.down, acceptor.received.len()), (None, None, 250));
}
