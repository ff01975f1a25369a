//! The node's own metrics. Those of a link come from its port.

use std::time::Duration;

use barrel_quic_identity::{Party, Reason, Result, Trust, clock};
use barrel_quic_transport::Histogram;
use rustler::{Env, Term};

use super::node::any_carrier;
use super::terms::{Maybe, Name, Reply, map, value};

/// It checks the certificate's signatures, and reads no file: a running carrier has all it needs.
#[rustler::nif(schedule = "DirtyCpu")]
fn metrics(env: Env) -> Reply<Term> {
    value(|| {
        let carrier = any_carrier()?;
        let (metrics, trust) = (carrier.metrics(), carrier.trust());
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
            guests: map!(env, { links: carrier.guest_links().len(), handshakes: metrics.guest_handshakes }),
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

/// A certificate that has expired, or counts no more for another reason, has none left. It must not
/// drop out of the metrics, as its alert would then end.
fn seconds_left(trust: &Trust) -> Result<Option<u64>> {
    let (authority, now) = (trust.authority()?, clock::now());
    if authority.lineage().is_none() || authority.credentials().is_empty() {
        return Ok(None);
    }
    let own = authority.own(&trust.keyring()?.public_keys(), now);
    Ok(Some(own.map_or(0, |own| own.terms.expires.saturating_sub(now) / 1000)))
}
