//! The properties that hold on a simulated guest link, whatever the seed.
//!
//! The models check some things during every run: the content of each body, result and piece of a stream,
//! each writer's credit, and that no event follows the end of a stream. The tests check the final state.

use barrel_quic_identity::Reason;
use quinn_proto::Dir;

use super::log::{Log, Reply, StreamEnd};
use super::node::{GuestNode, finish, start};
use super::owner::{FAILED, NO_SUCH_NAME, OVERLOADED};
use super::traffic::{RequestKind, Traffic};
use crate::peers::guest_budget::Pool;
use crate::sim::scenario::Scenario;
use crate::sim::seeds;

/// How many seeds each property runs, unless `SIM_SEEDS` is set.
const SEEDS: u64 = 100;

/// Runs each seed with traffic of which `stream_share` is byte streams, and checks the final state.
/// `check` is told whether the link has stayed up. A link may end only because of a fault.
fn for_each_seed(stream_share: f64, mut check: impl FnMut(&Log, [GuestNode; 2], bool)) {
    let (mut lived, count) = (0, seeds::range(SEEDS).count());
    seeds::for_each(SEEDS, |scenario| {
        let scenario = Scenario { lifeline: false, ..scenario.clone() };
        let (world, log) = start(&scenario, Traffic::random(&scenario, stream_share));
        let nodes = finish(world);
        let is_up = nodes[0].is_up();
        assert_eq!(nodes[1].is_up(), is_up, "only one end has lost the link");
        assert!(is_up || !scenario.faults.is_empty(), "the link has ended without a fault");
        for reason in nodes.iter().filter_map(|node| node.owner.driver.port.state.borrow().closed) {
            let expected = [Reason::Closed, Reason::Unreachable, Reason::ConnectionRefused];
            assert!(expected.contains(&reason), "the link has ended with {reason:?}");
        }
        let is_clogged =
            log.ids().into_iter().any(|id| log.record(id).reply == Some(Reply::NotSent));
        assert!(!is_clogged || !scenario.faults.is_empty(), "the link has clogged without a fault");
        lived += usize::from(is_up);
        check(&log, nodes, is_up);
    });
    assert!(!is_full_run() || (count / 3..count).contains(&lived), "{lived} links have lived");
}

/// Returns true if enough seeds run that every kind of outcome should occur.
fn is_full_run() -> bool {
    seeds::range(SEEDS).count() >= SEEDS as usize
}

#[test]
fn each_call_is_answered_or_fails_exactly_once() {
    let mut replies = Vec::new();
    for_each_seed(0.05, |log, _, is_up| {
        for id in log.ids() {
            let (request, record) = (log.request(id), log.record(id));
            let max_size = match request.kind {
                RequestKind::Call { max_size, .. } => max_size,
                _ => 0,
            };
            let is_reset_by_handler =
                matches!(record.directions[1 - id.0].end, Some(StreamEnd::Reset(_)));
            let is_right = match (record.reply, record.answer) {
                (None, _) => false,
                (Some(Reply::Cancelled), _) => request.timeout.is_some(),
                // The reset of a stream that its handler closes at once can overtake the answer.
                (Some(Reply::Broken), Some(Reply::Accepted)) if is_reset_by_handler => true,
                (Some(Reply::Broken | Reply::Lost), _) => !is_up,
                (Some(Reply::NotSent), _) => !record.has_arrived,
                (Some(Reply::NoRoom), _) => !is_up || log.traffic.is_budget_tight,
                (reply, Some(Reply::Result(size))) if size > max_size => {
                    reply == Some(Reply::TooLarge)
                }
                (reply, answer) => reply == answer,
            };
            assert!(is_right, "{id:?}: {request:?} {record:?}");
            replies.extend(record.reply);
        }
    });
    let refusals = [NO_SUCH_NAME, OVERLOADED, FAILED].map(Reply::Refused);
    let results = [0, 4096, 4097].map(Reply::Result);
    let others = [Reply::Accepted, Reply::TooLarge, Reply::Cancelled, Reply::Lost];
    for expected in refusals.iter().chain(&results).chain(&others) {
        assert!(!is_full_run() || replies.contains(expected), "no request ended as {expected:?}");
    }
}

#[test]
fn a_streams_bytes_arrive_whole_and_in_order_or_its_reader_gets_an_error() {
    let mut ends = Vec::new();
    for_each_seed(0.9, |log, _, is_up| {
        for id in log.ids() {
            let (request, record) = (log.request(id), log.record(id));
            for direction in &record.directions {
                let is_right = match direction.seen {
                    None => !direction.is_awaited,
                    Some(StreamEnd::Finished) => direction.consumed == direction.written,
                    Some(_) => !is_up || direction.seen == direction.end,
                };
                assert!(is_right, "{id:?}: {request:?} {record:?}");
                ends.extend(direction.seen);
            }
        }
    });
    let resets = [0, FAILED.into()].map(StreamEnd::Reset);
    for expected in resets.iter().chain(&[StreamEnd::Finished, StreamEnd::Lost]) {
        assert!(!is_full_run() || ends.contains(expected), "no stream ended as {expected:?}");
    }
}

#[test]
fn nothing_is_held_when_all_requests_have_ended() {
    for_each_seed(0.4, |_, nodes, _| nodes.into_iter().for_each(assert_holds_nothing));
}

/// Checks that a node holds no stream, no QUIC slot and no budget beyond what an idle link needs.
pub fn assert_holds_nothing(mut node: GuestNode) {
    assert!(node.owner.is_idle(), "a request has never ended");
    node.other_links.clear();
    if node.is_up() {
        let streams = &node.controller().streams;
        let (lengths, windows) = (streams.lengths(), &streams.queues.window);
        assert_eq!(lengths, [0; 7], "streams are left in the link's tables and queues");
        assert_eq!(windows.held(), (0, 0), "bytes are left in reassembly");
        // The peer may still use the flow control credit that it has been given (RFC 9000 §4.1), so an idle
        // link keeps that much reserved.
        let owed = (windows.size() + windows.excess()).saturating_sub(128 << 10);
        assert!(windows.size() <= 128 << 10, "the receive window is still {}", windows.size());
        assert_eq!([Pool::Requests, Pool::Windows].map(|pool| node.reserved(pool)), [0, owed]);
        let mut quic = node.controller().link.core.connection.streams();
        assert_eq!(
            quic.remote_open_streams(Dir::Bi),
            0,
            "the peer's streams are still open in QUIC"
        );
        assert_eq!(quic.send_streams(), 2, "only the auth stream and the control stream stay open");
        let free = std::iter::from_fn(|| quic.open(Dir::Bi)).count();
        assert!(free >= 128, "the peer allows only {free} more streams");
    }
    if let Some(controller) = node.owner.driver.drop_link() {
        assert!(controller.into_reservations().is_empty());
    }
    assert_eq!([Pool::Requests, Pool::Windows].map(|pool| node.reserved(pool)), [0, 0]);
}
