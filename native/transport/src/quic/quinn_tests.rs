//! Tests of the behaviour of quinn-proto that this crate relies on, and that quinn does not promise in
//! its documentation. Cargo.toml pins quinn-proto's exact version for this reason.
//!
//! If a test here fails after an upgrade of quinn-proto, search the crate for the test's name: a comment
//! names the test wherever code relies on the behaviour.

use std::time::{Duration, Instant};

use bytes::Bytes;
use quinn_proto::{ConnectionError, Dir, Event, StreamEvent, WriteError};

use super::connection::{Read, Stop, Stream};
use super::ids::{IdIssuer, route_of};
use super::test_pair::{
    End, ONE_WAY, Pair, deliver, dial, events, read_all, sent, server_config, transmit, write,
};
use super::tuning::HANDSHAKE_WINDOW;
use crate::net::socket::MIN_PAYLOAD;

#[test]
fn an_empty_write_shows_how_much_is_unacknowledged() {
    let Pair { mut client, mut server, now } = Pair::new();
    write(&mut client, 1000);
    let first = transmit(&mut client, now);
    write(&mut client, 4);
    client.outgoing(Stream::Data).finish().unwrap();
    let last = transmit(&mut client, now);
    assert!(!client.is_acknowledged(4));

    deliver(&mut server, now, first);
    deliver(&mut client, now, transmit(&mut server, now));
    assert!(client.is_acknowledged(4));
    assert!(!client.is_acknowledged(3));

    deliver(&mut server, now, last);
    deliver(&mut client, now, transmit(&mut server, now));
    assert!(client.is_acknowledged(0));
}

#[test]
fn written_chunks_are_left_empty() {
    let mut client = Pair::new().client;
    client.set_send_window(5);
    let mut chunks = ["abc", "def", "ghi"].map(Bytes::from);
    assert_eq!(client.outgoing(Stream::Data).write_chunks(&mut chunks).unwrap().bytes, 5);
    assert_eq!(chunks, ["", "f", "ghi"]);
}

#[test]
fn the_gso_capacity_fits_one_batch() {
    let Pair { mut client, now, .. } = Pair::new();
    let (capacity, mut batches) = (client.gso_capacity(), 0);
    assert_eq!(write(&mut client, capacity), capacity);
    let stop = client.transmit_inspecting(now, &mut (1 << 20), |_, _| batches += 1);
    assert_eq!((stop, batches, sent(&client).len()), (Stop::Idle, 1, 4));
}

#[test]
fn the_window_is_read_only_when_a_packet_waits() {
    let mut pair = Pair::new();
    assert_eq!(pair.client.transmit(pair.now, usize::MAX), Stop::Idle);
    write(&mut pair.client, 100);
    assert_eq!(pair.client.transmit(pair.now, usize::MAX), Stop::Idle);
    pair.fill_congestion_window();
    assert_eq!(pair.client.transmit(pair.now, usize::MAX), Stop::Waiting);
}

#[test]
fn a_lifted_window_lets_a_probe_and_a_close_out() {
    let mut pair = Pair::new();
    pair.fill_congestion_window();
    let Pair { mut client, mut server, now } = pair;
    client.ping();
    assert_eq!(transmit(&mut client, now).len(), 0);
    // The clock stands still, so this many probes must bypass the pacer as well as the window.
    for _ in 0..300 {
        client.probe(now);
        assert_eq!(sent(&client).len(), 1);
    }
    assert_eq!(transmit(&mut client, now).len(), 0);

    client.close(None);
    deliver(&mut server, now, sent(&client));
    assert!(server.is_closed());
}

#[test]
fn no_ack_is_sent_while_data_waits_for_the_window() {
    let mut pair = Pair::new();
    pair.fill_congestion_window();
    let Pair { mut client, mut server, now } = pair;
    let acks = client.stats().frame_tx.acks;
    write(&mut server, 100);
    deliver(&mut client, now, transmit(&mut server, now));
    assert_eq!(transmit(&mut client, now).len(), 0);
    client.probe(now);
    assert_eq!(client.stats().frame_tx.acks, acks + 1);
}

#[test]
fn the_timer_runs_only_while_a_packet_is_unacknowledged() {
    let Pair { mut client, mut server, now } = Pair::new();
    assert_eq!(client.poll_timeout(), None);
    client.ping();
    deliver(&mut server, now, transmit(&mut client, now));
    let ack = transmit(&mut server, now);
    assert!(client.poll_timeout().is_some());
    assert_eq!(server.poll_timeout(), None);
    deliver(&mut client, now, ack);
    assert_eq!(client.poll_timeout(), None);
}

#[test]
fn the_probe_timeout_doubles_past_a_minute() {
    let Pair { mut client, mut now, .. } = Pair::new();
    client.ping();
    let mut last_wait = None;
    while last_wait < Some(Duration::from_secs(60)) {
        transmit(&mut client, now);
        let wait = client.poll_timeout().unwrap() - now;
        assert!(last_wait.is_none_or(|last| wait == last * 2), "{last_wait:?}, then {wait:?}");
        (now, last_wait) = (now + wait, Some(wait));
        client.handle_timeout(now);
    }
}

#[test]
fn a_changed_path_starts_afresh_with_our_controller() {
    let mut pair = Pair::new();
    assert!(pair.client.min_rtt() <= ONE_WAY * 2);
    assert!(pair.client.current_mtu() > MIN_PAYLOAD);
    pair.client.forget_path(pair.now);
    // The minimum RTT is now a guess: the configured initial RTT.
    assert_eq!(pair.client.min_rtt(), Duration::from_millis(100));
    assert_eq!(pair.client.current_mtu(), MIN_PAYLOAD);

    // The new controller comes from the same factory, so it shares the connection's signals.
    pair.fill_congestion_window();
    assert_eq!(pair.client.transmit(pair.now, usize::MAX), Stop::Waiting);
    pair.client.probe(pair.now);
    assert_eq!(sent(&pair.client).len(), 1);
}

#[test]
fn pending_retransmits_include_credit_but_not_acks() {
    let mut pair = Pair::after_handshake();
    write(&mut pair.client, HANDSHAKE_WINDOW as usize / 2);
    deliver(&mut pair.server, pair.now, transmit(&mut pair.client, pair.now));
    assert!(!pair.server.has_pending_retransmits());
    assert_eq!(read_all(&mut pair.server), HANDSHAKE_WINDOW as usize / 2);
    assert!(pair.server.has_pending_retransmits());
}

#[test]
fn a_stream_can_be_read_without_accepting_it() {
    let mut pair = Pair::new();
    assert!(matches!(pair.server.read(Stream::Data), Read::Pending));
    write(&mut pair.client, 10);
    pair.run_until_idle();
    // The first bytes of a stream are announced as a new stream, and only later ones as readable.
    let first = events(&mut pair.server);
    assert!(matches!(first[..], [Event::Stream(StreamEvent::Opened { dir: Dir::Uni })]));
    assert_eq!(read_all(&mut pair.server), 10);

    pair.client.outgoing(Stream::Data).finish().unwrap();
    pair.run_until_idle();
    assert!(matches!(events(&mut pair.server)[..], [Event::Stream(StreamEvent::Readable { .. })]));
    for _ in 0..2 {
        assert!(matches!(pair.server.read(Stream::Data), Read::Ended));
    }
}

#[test]
fn data_outlives_the_close_of_its_connection() {
    let mut pair = Pair::new();
    write(&mut pair.client, 1000);
    pair.run_until_idle();
    pair.client.close(None);
    deliver(&mut pair.server, pair.now, sent(&pair.client));
    assert!(pair.server.is_closed());
    assert_eq!(read_all(&mut pair.server), 1000);
}

#[test]
fn frames_behind_a_gap_are_counted_and_duplicates_are_not() {
    let Pair { mut client, mut server, now } = Pair::new();
    write(&mut client, 100);
    let _lost = transmit(&mut client, now);
    write(&mut client, 100);
    let second = transmit(&mut client, now);
    for _ in 0..2 {
        deliver(&mut server, now, second.clone());
        assert_eq!((server.stats().frame_rx.stream, read_all(&mut server)), (1, 0));
    }
}

#[test]
fn a_stream_may_have_1024_gaps_and_not_many_more() {
    let Pair { mut client, mut server, now } = Pair::new();
    let mut add_gaps = |server: &mut End, count| {
        for index in 0..count * 2 {
            write(&mut client, 200);
            client.probe(now);
            let packet = sent(&client);
            if index % 2 == 1 {
                deliver(server, now, packet);
            }
        }
    };
    add_gaps(&mut server, 1024);
    assert!(!server.is_closed());
    // quinn counts the gaps only when it compacts its buffer, which it does at 2,048 pieces at the latest.
    add_gaps(&mut server, 1025);
    let Some(Event::ConnectionLost { reason: ConnectionError::TransportError(error) }) =
        events(&mut server).pop()
    else {
        panic!("the connection is still open");
    };
    assert!(error.reason.contains("too many gaps"), "{error}");
}

#[test]
fn a_shrunken_receive_window_is_a_debt_that_reads_repay() {
    const BASE: usize = HANDSHAKE_WINDOW as usize;
    let mut pair = Pair::after_handshake();
    // Growing the window again gives new credit, and does not cancel the debt of having shrunk it.
    for window in [3, 1, 2] {
        pair.server.set_receive_window(HANDSHAKE_WINDOW * window);
    }
    pair.run_until_idle();
    assert_eq!(write(&mut pair.client, 1 << 20), 4 * BASE);
    pair.run_until_idle();
    assert_eq!(read_all(&mut pair.server), 4 * BASE);
    pair.run_until_idle();
    assert_eq!(write(&mut pair.client, 1 << 20), 2 * BASE);
}

#[test]
fn stopped_fails_once_a_reset_is_acknowledged() {
    let mut pair = Pair::new();
    let id = pair.open(b"request");
    pair.client.send_stream(id).reset(7u8.into()).unwrap();
    let reset = transmit(&mut pair.client, pair.now);
    assert_eq!(pair.client.send_stream(id).stopped(), Ok(None));
    deliver(&mut pair.server, pair.now, reset);
    pair.run_until_idle();
    assert!(pair.client.send_stream(id).stopped().is_err());
    assert!(events(&mut pair.client).is_empty());
}

#[test]
fn received_reset_sees_a_reset_behind_unread_data() {
    let mut pair = Pair::new();
    let id = pair.open(b"request");
    pair.run_until_idle();
    assert_eq!(pair.server.streams().accept(Dir::Bi), Some(id));
    assert_eq!(pair.server.recv_stream(id).received_reset(), Ok(None));
    events(&mut pair.server);

    pair.client.send_stream(id).reset(7u8.into()).unwrap();
    pair.run_until_idle();
    assert!(matches!(events(&mut pair.server)[..], [Event::Stream(StreamEvent::Readable { .. })]));
    assert_eq!(pair.server.recv_stream(id).received_reset(), Ok(Some(7u8.into())));
    assert!(pair.server.recv_stream(id).read(true).is_err());
}

#[test]
fn a_reset_frees_the_send_window_and_the_bytes_at_once() {
    let Pair { mut client, now, .. } = Pair::new();
    client.set_send_window(1000);
    let (id, bytes) = (client.streams().open(Dir::Bi).unwrap(), Bytes::from(vec![0; 1000]));
    client.send_stream(id).write_chunks(&mut [bytes.clone()]).unwrap();
    transmit(&mut client, now);
    assert_eq!(client.outgoing(Stream::Data).write(b"x"), Err(WriteError::Blocked));
    assert!(!bytes.is_unique());

    client.send_stream(id).reset(0u8.into()).unwrap();
    assert_eq!(write(&mut client, 2000), 1000);
    assert!(bytes.is_unique());
}

#[test]
fn stream_credit_is_announced_once_over_an_eighth_is_free() {
    let mut pair = Pair::new();
    let ids: Vec<_> = (0..16).map(|_| pair.open(b"")).collect();
    for (id, expected) in ids.into_iter().zip([0, 0, 3]) {
        pair.client.send_stream(id).finish().unwrap();
        pair.run_until_idle();
        assert_eq!(pair.server.streams().accept(Dir::Bi), Some(id));
        assert_eq!(pair.server.recv_stream(id).read(true).unwrap().next(1), Ok(None));
        pair.server.send_stream(id).finish().unwrap();
        pair.run_until_idle();
        assert_eq!(std::iter::from_fn(|| pair.client.streams().open(Dir::Bi)).count(), expected);
    }
}

#[test]
fn a_retry_sends_the_client_back_with_our_route() {
    let now = Instant::now();
    let (mut endpoint, route) = IdIssuer::new(&[2; 32]).endpoint(Some(server_config()));
    let (mut client, incoming) = dial(&mut endpoint, now);
    transmit(&mut client, now);
    let mut retry = Vec::new();
    let size = endpoint.retry(incoming, &mut retry).unwrap().size;
    deliver(&mut client, now, vec![retry[..size].into()]);
    assert_eq!(route_of(&transmit(&mut client, now)[0]), Some(route));
}
