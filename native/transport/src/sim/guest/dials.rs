//! What a simulated guest link sends before it carries much, on ordinary paths and on very long ones.

use std::time::Duration;

use quinn_proto::ConnectionStats;

use super::log::Reply;
use super::node::{GuestNode, start};
use super::traffic::{Request, Traffic};
use crate::net::socket::Datagram;
use crate::quic::denial;
use crate::sim::network::Kernel;
use crate::sim::scenario::{ACCEPTOR, DIALLER, Kind, Path, Scenario, millis, seconds};
use crate::sim::situations::ENDS;
use crate::sim::world::World;

/// A path with this RTT, between two hosts that assume Ethernet's MTU.
fn path_of(rtt: Duration) -> Scenario {
    Scenario { path: Path { delay: rtt / 2, ..Path::WAN }, portable: true, ..Scenario::quiet() }
}

fn calls(times: impl Iterator<Item = Duration>) -> Traffic {
    let requests = times.map(|time| Request::call(time, 10, 10)).collect();
    Traffic { requests: [requests, Vec::new()], ..Traffic::default() }
}

fn stats(world: &mut World<GuestNode>) -> [ConnectionStats; 2] {
    ENDS.map(|end| world.node(end).controller().link.stats())
}

#[test]
fn one_probe_finds_the_mtu_of_ethernet() {
    let (mut world, _) = start(&path_of(millis(50)), Traffic::default());
    world.run_for(seconds(1));
    for ConnectionStats { path, .. } in stats(&mut world) {
        assert_eq!((path.sent_plpmtud_probes, path.current_mtu), (1, 1439));
    }
}

#[test]
fn a_path_with_a_smaller_mtu_is_not_searched_every_few_minutes() {
    let mut scenario = path_of(millis(50));
    scenario.path.largest_payload = 1400;
    let (mut world, _) = start(&scenario, Traffic::default());
    world.run_for(seconds(3600));
    assert_eq!(stats(&mut world).map(|it| it.path.sent_plpmtud_probes), [3, 3]);
}

#[test]
fn a_round_trip_of_four_seconds_draws_few_retransmissions_and_is_no_stall() {
    let (mut world, log) = start(&path_of(seconds(4)), calls((0..10).map(|n| seconds(6 * n))));
    let bytes = stats(&mut world).map(|it| it.udp_tx.bytes);
    // One more retransmission of the first flight would add 2,400 bytes.
    assert!(bytes[DIALLER] < 12_000 && bytes[ACCEPTOR] < 9_500, "{bytes:?}");
    while world.elapsed() < seconds(60) {
        world.run_for(millis(100));
        assert_eq!(ENDS.map(|end| world.node(end).controller().link.core.is_stalled()), [false; 2]);
    }
    assert!((0..10).all(|call| log.record((DIALLER, call)).reply == Some(Reply::Result(10))));
}

/// The acceptor's calls keep arriving, so the dialler's link need not count as stalled.
#[test]
fn a_dialler_that_still_hears_the_old_replica_gives_the_link_up() {
    let mut traffic = calls((0..60).map(|n| millis(1000 + 50 * n)));
    traffic.requests[ACCEPTOR] = traffic.requests[DIALLER].clone();
    let scenario = Scenario { lifeline: false, ..path_of(millis(10)) };
    let (mut world, _) = start(&scenario.with(seconds(1)..seconds(9), Kind::OtherReplica), traffic);
    world.run_until(seconds(1) + millis(900));
    assert!(world.node(DIALLER).is_up());
    world.run_until(seconds(4));
    assert!(!world.node(DIALLER).is_up());
}

/// Answers the dialler's first `count` queries as another replica would, with these bits of the connection ID flipped.
/// The acceptor is paused meanwhile. Returns whether the dialler still has the link.
fn survives_denials(pause: Duration, count: usize, flipped_bits: u8) -> bool {
    let scenario = path_of(millis(10)).with(seconds(1)..seconds(1) + pause, Kind::Pause(ACCEPTOR));
    let (mut world, _) = start(&scenario, calls([millis(1001)].into_iter()));
    let (network, mut denied) =
        (world.node(DIALLER).owner.driver.port.scheduler.network.clone(), 0);
    while world.elapsed() < seconds(4) {
        world.run_for(millis(1));
        let mut network = network.borrow_mut();
        let Kernel { inbox, address, .. } = &network.hosts[ACCEPTOR];
        let (next, address) =
            (inbox.iter().filter_map(|it| denial::answer(&it.data)).nth(denied), *address);
        if let Some(mut denial) = next.filter(|_| denied < count) {
            denial[1] ^= flipped_bits;
            network.deliver(DIALLER, Datagram::new(address, denial[..].into()));
            denied += 1;
        }
    }
    assert!(denied >= 2, "the dialler has sent only {denied} queries");
    world.node(DIALLER).is_up()
}

#[test]
fn denials_end_a_link_only_if_they_name_it_and_go_on_while_its_peer_acknowledges_nothing() {
    assert!(!survives_denials(seconds(9), usize::MAX, 0));
    assert!(survives_denials(seconds(9), usize::MAX, 1));
    assert!(survives_denials(seconds(9), 2, 0));
    assert!(survives_denials(millis(1200), usize::MAX, 0));
}
