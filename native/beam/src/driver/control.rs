//! Answers `erlang:port_control/3` on our ports. The Erlang modules `barrel_quic_port` and
//! `barrel_quic_guest_port` have the same operation numbers. A reply must fit ERTS's buffer of 64 bytes.

use std::net::IpAddr;

use barrel_quic_identity::NodeName;
use barrel_quic_transport::{Buffer, Phase};

use super::erts::Erts;
use super::port::Port;
use super::{guest, inet};
use crate::handoff::{GUESTS, LINKS};

type Controller = barrel_quic_transport::Controller<Erts>;

const ATTACH: u32 = 1;
const RECEIVE: u32 = 2;
const ACTIVATE: u32 = 3;
const TICK: u32 = 4;
const COUNTS: u32 = 5;
const PATH: u32 = 6;
const SECRET: u32 = 7;
const GET_OPTION: u32 = 8;
const SET_OPTION: u32 = 9;
const PROBE: u32 = 10;
const ANSWERED: u32 = 11;
const HAS_LIFELINE: u32 = 12;
const METRICS: u32 = 13;
const COPIES: u32 = 14;
const ATTACH_GUEST: u32 = 15;
const GUEST_PATH: u32 = 16;
const GUEST_RESERVE: u32 = 17;
const SET_NODE: u32 = 18;
const WATCH_STOP: u32 = 19;
const HURRY_AT_STOP: u32 = 20;
const IS_ON_TCP: u32 = 21;

const SNDBUF: u8 = 1;
const RECBUF: u8 = 2;
const NODELAY: u8 = 3;
const HIGH_WATERMARK: u8 = 4;

/// Carries out one operation, and returns its reply. `None` raises `badarg` in the calling process.
pub fn serve(port: &mut Port, erts: &Erts, command: u32, request: &[u8]) -> Option<Vec<u8>> {
    let id = || request.try_into().ok().map(u64::from_be_bytes);
    match (&mut *port, command) {
        (Port::Empty, ATTACH) => port.attach(erts, LINKS.take(id()?)?).map(|()| Vec::new()),
        (Port::Empty, ATTACH_GUEST) => {
            port.attach_guest(erts, GUESTS.take(id()?)?).map(|()| Vec::new())
        }
        (Port::Empty, WATCH_STOP) => {
            *port = Port::StopWatch(Default::default());
            Some(Vec::new())
        }
        (Port::StopWatch(watch), HURRY_AT_STOP) => {
            watch.add(id()?);
            Some(Vec::new())
        }
        (Port::Dist(this), _) => serve_dist(this, erts, command, request),
        (Port::Guest(this), GUEST_PATH) => {
            let stats = this.link.stats();
            Some(numbers(&[
                stats.path.rtt.as_micros() as u64,
                stats.udp_tx.bytes,
                stats.udp_rx.bytes,
            ]))
        }
        (Port::Guest(this), GUEST_RESERVE) => {
            guest::room(request).map(|(handle, bytes)| vec![this.reserve(handle, bytes).into()])
        }
        (Port::EndedGuest(held), GUEST_RESERVE) => {
            let (handle, bytes) = guest::room(request)?;
            Some(vec![held.get_mut(&handle)?.resize(bytes).into()])
        }
        _ => None,
    }
}

fn serve_dist(this: &mut Controller, erts: &Erts, command: u32, request: &[u8]) -> Option<Vec<u8>> {
    match command {
        RECEIVE => this.enter(erts, Phase::Once)?,
        ACTIVATE => this.enter(erts, Phase::Active)?,
        SET_NODE => this.link.entry().set_node(NodeName::parse(request).ok()?),
        TICK => this.send(erts, 0, |_| {}),
        PROBE => this.probe(erts),
        ANSWERED => return Some(vec![this.link.has_answered().into()]),
        IS_ON_TCP => return Some(vec![this.link.is_on_tcp().into()]),
        HAS_LIFELINE => return Some(vec![this.link.has_lifeline().into()]),
        COUNTS => {
            return Some(numbers(&[
                this.link.id(),
                this.packets_in,
                this.packets_out,
                this.link.backlog() as u64,
            ]));
        }
        PATH => return Some(path(this)),
        METRICS => return Some(metrics(this)),
        COPIES => {
            let stats = this.link.stats();
            return Some(numbers(&[stats.copied_packets, stats.copied_bytes]));
        }
        inet::GETSTAT => return inet::getstat(this, request),
        inet::PEERNAME => return Some(inet::address(this.link.stats().address)),
        inet::SOCKNAME => return this.link.local_address().ok().map(inet::address),
        SECRET => return this.link.shared_secret(request).map(Vec::from),
        GET_OPTION => return Some(numbers(&[get_option(this, *request.first()?)? as u64])),
        SET_OPTION => {
            let (option, value) = request.split_first()?;
            set_option(this, *option, u32::from_be_bytes(value.try_into().ok()?) as usize)?;
        }
        _ => return None,
    }
    Some(Vec::new())
}

fn numbers(values: &[u64]) -> Vec<u8> {
    values.iter().flat_map(|value| value.to_be_bytes()).collect()
}

fn path(this: &Controller) -> Vec<u8> {
    let stats = this.link.stats();
    let round_trip = stats.round_trip.as_micros() as u64;
    let mut reply = numbers(&[
        round_trip,
        stats.sent_packets,
        stats.lost_packets,
        stats.sent_bytes,
        stats.received_bytes,
    ]);
    reply.extend(stats.mtu.to_be_bytes());
    reply.extend(stats.address.port().to_be_bytes());
    match stats.address.ip() {
        IpAddr::V4(ip) => reply.extend(ip.octets()),
        IpAddr::V6(ip) => reply.extend(ip.octets()),
    }
    reply
}

fn metrics(this: &Controller) -> Vec<u8> {
    let (link, stats) = (&this.link, this.link.stats());
    let mut reply = numbers(&[
        stats.sent_bytes,
        stats.received_bytes,
        stats.sent_packets,
        stats.received_packets,
        stats.lost_packets,
        link.backlog() as u64,
        stats.window,
    ]);
    reply.extend(u32::try_from(stats.round_trip.as_micros()).unwrap_or(u32::MAX).to_be_bytes());
    reply.extend(stats.mtu.to_be_bytes());
    reply.extend([link.has_lifeline(), link.entry().is_node()].map(u8::from));
    reply
}

fn get_option(this: &mut Controller, option: u8) -> Option<usize> {
    match option {
        SNDBUF => this.link.buffer(Buffer::Send).ok(),
        RECBUF => this.link.buffer(Buffer::Receive).ok(),
        NODELAY => Some((*this.link.nodelay()).into()),
        HIGH_WATERMARK => Some(this.high_watermark()),
        _ => None,
    }
}

fn set_option(this: &mut Controller, option: u8, value: usize) -> Option<()> {
    match option {
        SNDBUF => this.link.set_buffer(Buffer::Send, value).ok()?,
        RECBUF => this.link.set_buffer(Buffer::Receive, value).ok()?,
        NODELAY => *this.link.nodelay() = value != 0,
        HIGH_WATERMARK => this.set_high_watermark(value),
        _ => return None,
    }
    Some(())
}
