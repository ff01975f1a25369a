//! What becomes of requests when their caller, their peer or their link gives up.

use barrel_quic_identity::Reason;

use super::log::Reply;
use super::node::{finish, start};
use super::properties::assert_holds_nothing;
use super::situations::{AT, from_dialler, lan};
use super::traffic::Request;
use crate::sim::scenario::{ACCEPTOR, DIALLER, Kind, Path, Scenario, millis, seconds};

/// The acceptor's owner does not run, so none of the cancelled requests ever gives its stream back.
#[test]
fn a_request_comes_back_unsent_from_a_link_whose_peer_ends_no_streams() {
    let cancelled = Request { timeout: Some(millis(100)), ..Request::call(AT, 1, 1) };
    let later = Request::call(AT + millis(200), 1, 1);
    let (mut world, log) = start(&lan(), from_dialler([cancelled; 128].into_iter().chain([later])));
    world.node(ACCEPTOR).owner.is_suspended = true;
    world.run_until(AT + seconds(2));
    assert_eq!(log.record((DIALLER, 128)).reply, Some(Reply::NotSent));
    world.node(ACCEPTOR).owner.is_suspended = false;
    finish(world).into_iter().for_each(assert_holds_nothing);
    assert!(!log.record((DIALLER, 128)).has_arrived);
}

#[test]
fn requests_wait_on_behind_slow_calls_and_through_an_outage() {
    let slow = Request { handler: seconds(10), ..Request::call(AT, 1, 1) };
    let cancelled = Request { timeout: Some(millis(100)), ..Request::call(AT + millis(1), 1, 1) };
    let outage = lan().with(AT..AT + seconds(10), Kind::Outage([true; 2]));
    for (scenario, first) in [(lan(), slow), (outage, cancelled)] {
        let later = Request::call(AT + millis(200), 1, 1);
        let (world, log) = start(&scenario, from_dialler([first; 128].into_iter().chain([later])));
        finish(world).into_iter().for_each(assert_holds_nothing);
        assert_eq!(log.record((DIALLER, 128)).reply, Some(Reply::Result(1)));
    }
}

#[test]
fn the_requests_that_had_no_stream_come_back_unsent_when_the_link_ends() {
    let scenario = lan().with(AT..AT + seconds(600), Kind::Outage([true; 2]));
    let (world, log) = start(&scenario, from_dialler([Request::call(AT + millis(1), 1, 1); 130]));
    finish(world).into_iter().for_each(assert_holds_nothing);
    let replies = [0, 127, 128, 129].map(|index| log.record((DIALLER, index)).reply.unwrap());
    assert_eq!(replies, [Reply::Lost, Reply::Lost, Reply::NotSent, Reply::NotSent]);
}

#[test]
fn a_cancelled_result_stops_being_sent() {
    let call = Request { timeout: Some(millis(100)), ..Request::call(AT, 1, 3 << 20) };
    let (mut world, log) = start(&Scenario { path: Path::WAN, ..lan() }, from_dialler([call]));
    world.run_until(AT + seconds(10));
    let record = *log.record((DIALLER, 0)).answer.as_ref().unwrap();
    assert_eq!(record, Reply::Result(3 << 20));
    let sent = world.node(ACCEPTOR).controller().link.stats().udp_tx.bytes;
    assert!(sent < 1 << 20, "{sent} bytes were sent");
    finish(world).into_iter().for_each(assert_holds_nothing);
}

/// The path fails just as the result arrives, so the FIN that ends the request is never acknowledged.
#[test]
fn a_closing_link_does_not_wait_for_the_end_of_an_answered_call() {
    let scenario = lan().with(AT + millis(5)..AT + seconds(600), Kind::Outage([true, false]));
    let call = Request { handler: millis(10), ..Request::call(AT, 1, 100) };
    let (mut world, log) = start(&scenario, from_dialler([call]));
    world.run_until(AT + millis(50));
    assert_eq!(log.record((DIALLER, 0)).reply, Some(Reply::Result(100)));
    let driver = &mut world.node(DIALLER).owner.driver;
    driver.controller.as_mut().unwrap().close(&driver.port);
    world.run_for(millis(10));
    assert!(world.node(DIALLER).owner.driver.controller.is_none());
}

/// The first copies of the result are lost, so a close that did not wait for them would overtake the result.
#[test]
fn a_drained_link_says_so_only_after_its_answers_have_arrived() {
    let scenario = lan().with(AT + millis(5)..AT + seconds(1), Kind::Outage([true; 2]));
    let call = Request { handler: millis(10), ..Request::call(AT, 1, 100) };
    let (mut world, log) = start(&scenario, from_dialler([call]));
    world.run_until(AT + millis(20));
    let driver = &mut world.node(ACCEPTOR).owner.driver;
    let controller = driver.controller.as_mut().unwrap();
    controller.mark_drained();
    controller.close(&driver.port);
    let nodes = finish(world);
    assert_eq!(log.record((DIALLER, 0)).reply, Some(Reply::Result(100)));
    assert_eq!(nodes[DIALLER].owner.driver.port.state.borrow().closed, Some(Reason::Unavailable));
}
