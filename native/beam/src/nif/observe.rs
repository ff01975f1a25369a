//! What an operator can ask about links and refusals.

use barrel_quic_identity::Reason;
use barrel_quic_transport::{Buffer, LinkId, WANTED_BUFFER, granted_buffer};
use rustler::{Binary, Env, Term};

use super::node::{any_carrier, carrier, listener};
use super::terms::{self, Ip, Maybe, Reply, map, value};

/// It may wait for a decision on the link, and is wanted while the dirty I/O schedulers are stuck.
#[rustler::nif(schedule = "DirtyCpu")]
fn link_info(env: Env, id: LinkId) -> Maybe<Term> {
    let entry = carrier().ok().and_then(|carrier| carrier.entry(id));
    Maybe(entry.map(|entry| terms::link_info(env, &entry)))
}

#[rustler::nif]
fn was_lost(name: Binary) -> Reply<bool> {
    value(|| Ok(carrier()?.was_lost(&terms::name(name)?)))
}

#[rustler::nif]
fn last_error<'a>(env: Env<'a>, name: Binary) -> Reply<Maybe<Term<'a>>> {
    value(|| {
        let name = terms::name(name)?;
        let record = carrier().ok().and_then(|carrier| carrier.last_error(&name));
        Ok(Maybe(record.map(|record| terms::record(env, &record))))
    })
}

#[rustler::nif]
fn recent_refusals(env: Env) -> Vec<Term> {
    let records = any_carrier().map_or(Vec::new(), |carrier| carrier.recent_refusals());
    records.iter().map(|record| terms::record(env, record)).collect()
}

#[rustler::nif]
fn listen_address() -> Maybe<(Ip, u16)> {
    Maybe(listener().ok().map(|listener| terms::address(listener.address())))
}

#[rustler::nif]
fn lifeline_address() -> Maybe<(Ip, u16)> {
    Maybe(listener().ok().and_then(|listener| listener.lifeline_address()).map(terms::address))
}

#[rustler::nif]
fn socket_buffers(env: Env) -> Term {
    let granted = |buffer: Buffer| (Maybe(granted_buffer(buffer).ok()), buffer.limit_setting());
    let (sndbuf, recbuf) = (granted(Buffer::Send), granted(Buffer::Receive));
    map!(env, { wanted: WANTED_BUFFER, sndbuf: sndbuf, recbuf: recbuf })
}

#[rustler::nif]
fn advice(reason: &str) -> Maybe<&'static str> {
    Maybe(Reason::from_name(reason).map(Reason::advice))
}

#[rustler::nif]
fn guest_advice(reason: &str) -> Maybe<&'static str> {
    Maybe(Reason::from_name(reason).map(Reason::guest_advice))
}
