//! Fixed situations on a simulated guest link.

use std::time::Duration;

use barrel_quic_identity::Reason;
use quinn_proto::Dir;

use super::log::{Reply, StreamEnd};
use super::node::{GuestNode, finish, start};
use super::owner::request_head;
use super::properties::assert_holds_nothing;
use super::traffic::{Ending, Request, RequestKind, StreamPlan, Traffic};
use crate::peers::guest_budget::Pool;
use crate::quic::connection::Stream;
use crate::sim::scenario::{ACCEPTOR, DIALLER, Kind, Path, Scenario, millis, seconds};
use crate::sim::situations::{ENDS, WAYS};
use crate::sim::world::World;

/// When the first request is made. By then the link has measured its path.
pub const AT: Duration = Duration::from_secs(1);

pub fn lan() -> Scenario {
    Scenario { lifeline: false, ..Scenario::quiet() }
}

pub fn from_dialler(requests: impl IntoIterator<Item = Request>) -> Traffic {
    Traffic { requests: [requests.into_iter().collect(), Vec::new()], ..Traffic::default() }
}

#[test]
fn an_mtu_below_quics_minimum_is_recorded_as_mtu_too_small() {
    for end in [DIALLER, ACCEPTOR] {
        let scenario = lan().with(AT..AT + seconds(10), Kind::TinyMtu(end));
        let (world, log) = start(&scenario, from_dialler([Request::call(AT, 50_000, 50_000)]));
        let records = finish(world).map(|node| node.carrier.recent_refusals());
        assert!(!records[end].is_empty() && records[1 - end].is_empty());
        for record in &records[end] {
            assert_eq!((record.refusal.reason, record.is_guest), (Reason::MtuTooSmall, true));
        }
        assert_eq!(log.record((DIALLER, 0)).reply, Some(Reply::Result(50_000)));
    }
}

#[test]
fn a_call_gets_through_while_udp_is_blocked_and_the_link_returns_to_udp() {
    for (ways, end) in WAYS.into_iter().flat_map(|ways| ENDS.map(|end| (ways, end))) {
        let scenario = Scenario::quiet().with(AT..AT + seconds(60), Kind::UdpBlocked(ways));
        let mut traffic = Traffic::default();
        traffic.requests[end].push(Request::call(AT + millis(1), 500_000, 500_000));
        let (mut world, log) = start(&scenario, traffic);
        for (time, is_on_tcp) in [(5, true), (59, true), (75, false)] {
            world.run_until(AT + seconds(time));
            assert_eq!(log.record((end, 0)).reply, Some(Reply::Result(500_000)), "{ways:?}");
            let seen =
                ENDS.map(|end| world.node(end).controller().link.core.connection.is_on_tcp());
            assert_eq!(seen, [is_on_tcp; 2], "{ways:?} at {time} s");
        }
    }
}

#[test]
fn small_calls_do_not_hide_that_the_path_drops_large_packets() {
    for end in ENDS {
        let mut traffic = Traffic::default();
        traffic.requests[end].push(Request::call(AT + millis(1), 10_000, 10_000));
        traffic.requests[1 - end]
            .extend((0..500).map(|step| Request::call(AT + millis(10 * step), 10, 10)));
        let (mut world, log) = start(&Scenario::quiet().with(AT..AT, Kind::Shrink(1100)), traffic);
        world.run_until(AT + seconds(4));
        assert_eq!(log.record((end, 0)).reply, Some(Reply::Result(10_000)), "end {end}");
    }
}

#[test]
fn a_guest_that_acknowledges_nothing_is_refused_before_quic_remembers_too_much() {
    let scenario = lan().with(AT..AT + seconds(20), Kind::Outage([false, true]));
    let (mut world, _) = start(&scenario, Traffic::default());
    world.run_until(AT);
    let mut sent = 0;
    while world.node(ACCEPTOR).is_up() && sent < 100_000 {
        let guest = world.node(DIALLER);
        let now = guest.owner.driver.port.scheduler.network.borrow().now;
        guest.controller().link.core.connection.probe(now);
        world.run_for(Duration::from_micros(100));
        sent += 1;
    }
    assert!((60_000..70_000).contains(&sent), "{sent}");
    let records = world.node(ACCEPTOR).carrier.recent_refusals();
    assert_eq!(records[0].refusal.reason, Reason::UnexpectedMessage);
}

/// A long stall makes QUIC forget its RTT, and assume 100 ms. A window for that RTT would be ten times
/// too large for a LAN, and flow control credit cannot be taken back.
#[test]
fn the_receive_window_does_not_grow_on_a_guessed_rtt() {
    for kind in [Kind::Outage([true; 2]), Kind::Pause(DIALLER)] {
        let stall = AT + millis(5)..AT + seconds(10);
        let scenario = lan().with(stall.clone(), kind);
        let (mut world, log) = start(&scenario, from_dialler([Request::call(AT, 4 << 20, 1)]));
        world.run_until(stall.start);
        let before = world.node(ACCEPTOR).controller().streams.queues.window.size();
        let mut has_guessed = false;
        while world.elapsed() < stall.end + seconds(5) {
            world.run_for(millis(1));
            let controller = world.node(ACCEPTOR).controller();
            has_guessed |= controller.link.core.connection.min_rtt() >= millis(100);
            let window = controller.streams.queues.window.size();
            assert!(
                window <= before,
                "{kind:?}: {before} grew to {window} at {:?}",
                world.elapsed()
            );
        }
        assert!(has_guessed, "{kind:?}");
        assert_eq!(log.record((DIALLER, 0)).reply, Some(Reply::Result(1)));
    }
}

#[test]
fn a_window_that_has_shrunk_is_given_back_as_the_peer_uses_up_its_credit() {
    let small = (0..250).map(|_| Request::call(AT + seconds(2), 4000, 1));
    let traffic = from_dialler([Request::call(AT, 1 << 20, 1)].into_iter().chain(small));
    let (mut world, _) = start(&lan(), traffic);
    world.run_until(AT + seconds(1));
    assert!(world.node(ACCEPTOR).reserved(Pool::Windows) > 0);
    assert_eq!(finish(world)[ACCEPTOR].reserved(Pool::Windows), 0);
}

/// Has the dialler bypass its controller to open a request and cancel it, with RESET_STREAM and with either
/// a STOP message or STOP_SENDING. Returns false if the acceptor allows no more streams.
fn open_and_cancel(world: &mut World<GuestNode>, index: usize, uses_stop_sending: bool) -> bool {
    let send = |world: &mut World<GuestNode>| {
        world.node(DIALLER).controller().link.core.waker.wake();
        world.run_for(millis(1));
    };
    let quic = &mut world.node(DIALLER).controller().link.core.connection;
    let Some(id) = quic.streams().open(Dir::Bi) else {
        send(world);
        return false;
    };
    quic.send_stream(id).write(&request_head(RequestKind::Send, 0, index)).unwrap();
    send(world);
    let quic = &mut world.node(DIALLER).controller().link.core.connection;
    quic.send_stream(id).reset(0u8.into()).unwrap();
    if uses_stop_sending {
        quic.recv_stream(id).stop(0u8.into()).unwrap();
    } else {
        let stop = [&[2][..], &u64::from(id).to_be_bytes(), &[0; 4]].concat();
        quic.outgoing(Stream::Data).write(&stop).unwrap();
    }
    send(world);
    true
}

#[test]
fn a_peer_that_cancels_without_end_cannot_fill_the_mailbox_of_an_owner_that_does_not_run() {
    for uses_stop_sending in [false, true] {
        // The dialler's owner never runs. Its plan only tells the acceptor's owner what to expect.
        let (mut world, _) =
            start(&lan(), from_dialler([Request::new(AT, RequestKind::Send, 0); 1001]));
        world.node(DIALLER).owner.is_suspended = true;
        world.node(ACCEPTOR).owner.is_suspended = true;
        world.run_until(AT);
        let opened =
            (0..1000).filter(|&index| open_and_cancel(&mut world, index, uses_stop_sending));
        assert_eq!(opened.count(), 160);
        let events = world.node(ACCEPTOR).told().len();
        assert!((160..=3 * 160).contains(&events), "{events} events");

        world.node(ACCEPTOR).owner.is_suspended = false;
        world.run_for(seconds(1));
        assert!(open_and_cancel(&mut world, 1000, uses_stop_sending));
    }
}

#[test]
fn one_byte_writes_to_an_unread_stream_cause_few_events() {
    let writer = StreamPlan { piece: 1, write_pause: millis(1), ..StreamPlan::eager(10_000) };
    let reader = StreamPlan { read_pause: Some(seconds(20)), ..StreamPlan::eager(0) };
    let request = Request::new(AT, RequestKind::Stream([writer, reader]), 0);
    let (world, log) = start(&lan(), from_dialler([request]));
    // The first byte comes alone, then come two events of 4,096 bytes, and the rest comes with the FIN.
    let expected = ["Request", "Data", "Data", "Data", "Data", "Finished"];
    assert_eq!(finish(world)[ACCEPTOR].told(), expected);
    let direction = log.direction((DIALLER, 0), DIALLER);
    assert_eq!((direction.consumed, direction.seen), (10_000, Some(StreamEnd::Finished)));
}

/// The link does not wait for a body that is late. The acceptor is therefore paused while the request
/// arrives, so that it reads all of the request's packets together, as it would read a GSO batch.
#[test]
fn a_small_request_and_its_small_result_arrive_as_one_event_each() {
    let cases: [(_, &[_], &[_]); 4] = [
        (1, &["Request"], &["Body"]),
        (1000, &["Request"], &["Body"]),
        (4096, &["Request"], &["Body"]),
        (4097, &["Head", "Body"], &["Head", "Body"]),
    ];
    for (size, at_acceptor, at_dialler) in cases {
        let scenario = lan().with(AT..AT + millis(2), Kind::Pause(ACCEPTOR));
        let (world, log) = start(&scenario, from_dialler([Request::call(AT, size, size)]));
        assert_eq!(finish(world).map(|node| node.told()), [at_dialler, at_acceptor], "{size}");
        assert_eq!(log.record((DIALLER, 0)).reply, Some(Reply::Result(size)));
    }
}

/// The caller cancels while the answer that opens its stream is on the way. The handler has more to write
/// than its first credit allows, and no more credit will come.
#[test]
fn a_stream_that_is_cancelled_while_it_opens_does_not_leave_its_handler_waiting() {
    // With the longer timeout, the handler's STOP reaches the caller's link before the cancel does.
    for (size, timeout) in [(100_000, millis(40)), (1 << 20, millis(40)), (100_000, millis(500))] {
        let handler = StreamPlan { ending: Ending::Return, ..StreamPlan::eager(size) };
        let request = Request::new(AT, RequestKind::Stream([StreamPlan::eager(0), handler]), 0);
        let traffic = from_dialler([request]);
        let (mut world, log) = start(&Scenario { path: Path::WAN, ..lan() }, traffic);
        world.run_until(AT + millis(1));
        world.node(DIALLER).owner.is_suspended = true;
        world.run_until(AT + timeout);
        world.node(DIALLER).owner.cancel(0);
        world.node(DIALLER).owner.is_suspended = false;
        let nodes = finish(world);
        let record = log.record((DIALLER, 0));
        assert_eq!((record.answer, record.reply), (Some(Reply::Accepted), Some(Reply::Cancelled)));
        nodes.into_iter().for_each(assert_holds_nothing);
    }
}
