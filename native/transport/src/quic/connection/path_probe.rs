//! Path probes and their echoes, with which a dialler finds out whether UDP passes.
//!
//! A probe is no QUIC packet, so its loss delays no data, and its arrival does not move the connection. It has
//! the size of QUIC's smallest full packet, and starts like a packet so that the listener can route it.

use crate::net::socket::MIN_PAYLOAD;
use crate::quic::ids::route_of;

const SIZE: usize = MIN_PAYLOAD as usize;
const MARK: &[u8] = b"barrel_quic probe";

/// The flags and the connection ID of a 1-RTT packet (RFC 9000 §17.3.1).
pub type Header = [u8; 13];

#[derive(Clone, Copy)]
pub enum Kind {
    Probe = 1,
    Echo = 2,
}

/// Returns the start of a packet, unless the packet has a long header (RFC 9000 §17.2).
pub fn header_of(packet: &[u8]) -> Option<Header> {
    packet.first_chunk().copied().filter(|header: &Header| header[0] < 0x80)
}

pub fn make(header: Header, kind: Kind) -> Vec<u8> {
    let mut datagram = [&header[..], MARK, &[kind as u8]].concat();
    datagram.resize(SIZE, 0);
    datagram
}

pub fn parse(datagram: &[u8]) -> Option<(Header, Kind)> {
    let (header, rest) = datagram.split_first_chunk().filter(|_| datagram.len() == SIZE)?;
    let kind = *rest.strip_prefix(MARK)?.first()?;
    let kind = [Kind::Probe, Kind::Echo].into_iter().find(|known| *known as u8 == kind)?;
    Some((*header, kind))
}

/// Whether two headers address the same connection. An attacker off the path does not know the connection ID,
/// and so cannot forge an echo.
pub fn is_same_link(one: Header, other: Header) -> bool {
    route_of(&one) == route_of(&other)
}
