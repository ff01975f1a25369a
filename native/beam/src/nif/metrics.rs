//! The NIF that returns the metrics of the node as a whole. The metrics of a single link come from
//! that link's Erlang port instead.

use std::time::Duration;

use barrel_quic_identity::{Party, Reason, Result, Trust, clock};
use barrel_quic_transport::Histogram;
use rustler::{Env, Term};

use super::node::any_carrier;
use super::options::GUEST_BUDGET;
use super::record;
use super::terms::{Maybe, Name, Reply, map, value};

/// Returns the node's metrics as a map. This NIF uses a dirty CPU scheduler because it verifies the
/// signatures on the node's certificate. No file is read, because a running carrier has everything
/// in memory.
#[rustler::nif(schedule = "DirtyCpu")]
fn metrics(env: Env) -> Reply<Term> {
    value(|| {
        let carrier = any_carrier()?;
        let (metrics, trust) = (carrier.metrics(), carrier.trust());
        let guests = carrier.guest_links();
        let refusals = Reason::ALL.iter().map(|&reason| {
            let [local, peer] = [Party::Local, Party::Peer].map(|by| metrics.refusals(reason, by));
            (Name(reason.name()), map!(env, { local: local, peer: peer }))
        });
        Ok(map!(env, {
            handshakes: map!(env, {
                outgoing: histogram(env, &metrics.dialled),
                incoming: histogram(env, &metrics.accepted),
            }),
            refusals: refusals.collect::<Vec<_>>(),
            guests: map!(env, {
                links: guests.len(),
                links_over_tcp: guests.iter().filter(|link| link.is_on_tcp()).count(),
                handshakes: metrics.guest_handshakes,
                buffered_bytes: GUEST_BUDGET.shared_bytes(),
            }),
            trust: record::standing(env, &trust.standing()),
            pins: metrics.pins,
            revocations: trust.authority()?.revocations().count(),
            certificate_expires_in_s: Maybe(seconds_left(trust)?),
        }))
    })
}

fn histogram<'a>(env: Env<'a>, histogram: &Histogram) -> Term<'a> {
    let micros = |time: Duration| time.as_micros() as u64;
    let buckets: Vec<_> =
        histogram.buckets().map(|(up_to, count)| (micros(up_to), count)).collect();
    map!(env, { count: histogram.count, sum_us: micros(histogram.sum), buckets: buckets })
}

/// Returns the seconds until the node's certificate expires, or `None` if the node has no CA or no
/// certificate.
///
/// A certificate that has expired, or is invalid for another reason, gives 0 rather than `None`. If
/// the metric disappeared, an alert on it would stop firing just when it matters.
fn seconds_left(trust: &Trust) -> Result<Option<u64>> {
    let (authority, now) = (trust.authority()?, clock::now());
    if authority.lineage().is_none() || trust.credentials()?.is_empty() {
        return Ok(None);
    }
    let own = authority.own(&trust.keyring()?.public_keys(), now);
    Ok(Some(own.map_or(0, |own| own.terms.expires.saturating_sub(now) / 1000)))
}
