//! The terms for the record of access: who was admitted, and what has changed in the node's trust.

use barrel_quic_identity::admission::{Change, Standing};
use barrel_quic_identity::ca::{BundleSummary, Document, Terms};
use barrel_quic_identity::store::HandlerName;
use barrel_quic_identity::{NodeName, PublicKey};
use barrel_quic_transport::{Carrier, PeerEntry, Source};
use rustler::{Encoder, Env, Term};

use super::terms::{self, Maybe, Name, map};

/// The maximum number of pins, grants or revocations that one record lists. A bundle may bring
/// thousands, and the record counts the rest.
const MAX_LISTED: usize = 20;

/// Describes a dist link that has just been admitted. `own_key` says whether the peer proved one of
/// this node's keys, and is `undefined` if this node has no key.
pub fn admission<'a>(env: Env<'a>, carrier: &Carrier, entry: &PeerEntry) -> Term<'a> {
    let proved = entry.authenticated.peer().keys();
    let own_keys = carrier.trust().keyring().ok().map(|keyring| keyring.public_keys());
    let authority = carrier.trust().authority().unwrap_or_default();
    let is_own = own_keys.map(|own| authority.is_own_key(&own, proved));
    terms::merge(terms::link_info(env, entry), map!(env, { own_key: Maybe(is_own) }))
}

/// Describes the node's mode, key, CA, certificate and bundle, for the metrics.
pub fn standing<'a>(env: Env<'a>, standing: &Standing) -> Term<'a> {
    map!(env, {
        mode: Name(standing.mode.name()),
        node_id: Maybe(standing.keys.first().map(PublicKey::node_id)),
        ca: Maybe(standing.ca.map(|ca| ca.node_id())),
        certificate: Maybe(standing.certificate.as_ref().map(|own| certificate(env, own))),
        bundle: Maybe(standing.bundle.as_ref().map(|summary| bundle(env, summary))),
    })
}

/// Describes a change of trust as a map, whose key `change` says which other keys it has.
pub fn change<'a>(env: Env<'a>, change: &Change, source: &Source) -> Term<'a> {
    let pin = |(name, key): &(NodeName, PublicKey)| map!(env, { name: name.as_str(), node_id: key.node_id() });
    let key = |key: &PublicKey| map!(env, { node_id: key.node_id() });
    let (kind, facts) = match change {
        Change::Mode(before, now) => {
            ("mode", map!(env, { previous: Name(before.name()), mode: Name(now.name()) }))
        }
        Change::Keys(keys) => (
            "keys",
            map!(env, { node_ids: keys.iter().map(PublicKey::node_id).collect::<Vec<_>>() }),
        ),
        Change::Ca(ca) => ("ca", map!(env, { ca: Maybe(ca.map(|ca| ca.node_id())) })),
        Change::Certificate(own) => {
            let own = Maybe(own.as_ref().map(|own| certificate(env, own)));
            ("certificate", map!(env, { certificate: own }))
        }
        Change::Bundle(summary) => ("bundle", map!(env, { bundle: bundle(env, summary) })),
        Change::Endorsement(endorsement) => {
            let (ca, successor) = (endorsement.issuer().node_id(), endorsement.subject().node_id());
            ("endorsed", map!(env, { ca: ca, successor: successor }))
        }
        Change::Revocations(all) => ("revoked", listed(env, all, |each| key(&each.subject()))),
        Change::Pins(all) => ("pinned", listed(env, all, pin)),
        Change::Unpins(all) => ("unpinned", listed(env, all, pin)),
        Change::Grants(all) => (
            "granted",
            listed(env, all, |(key, names)| {
                let names: Vec<_> = names.iter().map(HandlerName::as_str).collect();
                map!(env, { node_id: key.node_id(), names: names })
            }),
        ),
        Change::Ungrants(all) => ("ungranted", listed(env, all, key)),
    };
    let source = match source {
        Source::Call => Name("call").encode(env),
        Source::File => Name("file").encode(env),
        Source::Peer(peer) => peer.encode(env),
        Source::Unknown => Name("undefined").encode(env),
    };
    terms::merge(facts, map!(env, { change: Name(kind), source: source }))
}

fn listed<'a, T>(env: Env<'a>, all: &[T], describe: impl Fn(&T) -> Term<'a>) -> Term<'a> {
    let keys: Vec<_> = all.iter().take(MAX_LISTED).map(describe).collect();
    map!(env, { count: all.len(), keys: keys })
}

fn certificate<'a>(env: Env<'a>, document: &Document) -> Term<'a> {
    let expires = match document.terms() {
        Terms::Certificate(terms) => Some(terms.expires),
        Terms::Revocation | Terms::Endorsement(_) => None,
    };
    let (ca, issued) = (document.issuer().node_id(), document.issued());
    map!(env, { ca: ca, issued_at: issued, expires_at: Maybe(expires) })
}

fn bundle<'a>(env: Env<'a>, summary: &BundleSummary) -> Term<'a> {
    map!(env, {
        id: summary.id,
        newest_at: summary.newest,
        certificates: summary.certificates,
        revocations: summary.revocations,
    })
}
