//! Sizes QUIC's connection-wide send and receive windows for a guest link. Every link has a small base
//! window, and the rest comes from the byte budget. A link that gets no room there still works, but slower.

use crate::link::{LinkCore, ReceiveWindow};
use crate::net::socket::PacketSocket;
use crate::peers::guest_budget::Reservation;

const BASE_RECEIVE: usize = 128 << 10;
const BASE_SEND: usize = 384 << 10;
const MAX_WINDOW: usize = 8 << 20;
/// Room in the receive window for heads and control messages, on top of the expected data.
const HEADROOM: usize = 32 << 10;

/// Sets the receive window so that the peer can have the `expected` bytes in flight. Credit that the peer
/// has from a larger window stays reserved until the peer has used it.
pub fn fit_receiving(
    room: &mut Reservation,
    core: &mut LinkCore<impl PacketSocket>,
    window: &mut ReceiveWindow,
    expected: usize,
) {
    let for_path = (core.path.receive_window as usize).min(MAX_WINDOW);
    let wanted = (expected + HEADROOM).next_power_of_two().max(BASE_RECEIVE).min(for_path);
    let given = window.size() + window.excess();
    room.resize(wanted.max(given).saturating_sub(BASE_RECEIVE));
    let next = if wanted > given {
        window.size() + wanted.min(BASE_RECEIVE + room.bytes()).saturating_sub(given)
    } else {
        window.size().min(wanted)
    };
    window.resize(&mut core.connection, next);
}

/// Sets the send window to what the path calls for. The reservation shrinks only when the link has no
/// streams, because until then QUIC may still hold that many unacknowledged bytes.
pub fn fit_sending(room: &mut Reservation, core: &mut LinkCore<impl PacketSocket>, is_idle: bool) {
    let for_path = core.path.send_window.min(MAX_WINDOW);
    let wanted = for_path.saturating_sub(BASE_SEND).max(room.bytes());
    room.resize(if is_idle { 0 } else { wanted });
    core.connection.set_send_window(for_path.min(BASE_SEND + room.bytes()) as u64);
}
