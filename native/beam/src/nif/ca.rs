//! NIFs for certificates, for the CA's statements (revocations and endorsements), and for signing
//! and verifying an application's payloads.

use barrel_quic_identity::admission::Files;
use barrel_quic_identity::ca::{Document, Kind, Sender};
use barrel_quic_identity::{Warnings, clock, envelope::signed};
use barrel_quic_transport::{self as transport, LinkId, to_forward};
use rustler::{Binary, Env, Term};

use super::keys::{Scope, Source};
use super::node::{any_carrier, carrier};
use super::terms::{self, Maybe, Name, Reply, done, map, value};

/// Returns the status that an operator sees: the CA's node ID, this node's certificate, the time at
/// which to renew that certificate, and any warning about it.
#[rustler::nif(schedule = "DirtyIo")]
fn authority<'a>(env: Env<'a>, scope: Scope, name: Binary) -> Reply<Term<'a>> {
    value(|| {
        let (trust, now) = (scope.trust()?, clock::now());
        let authority = trust.authority()?;
        let keys = trust.keyring().map_or(Vec::new(), |keyring| keyring.public_keys());
        let own = authority.own(&keys, now).ok();
        Ok(map!(env, {
            ca: Maybe(authority.lineage().map(|lineage| lineage.current().node_id())),
            certificate: Maybe(own.as_ref().map(|own| terms::certificate(env, own))),
            renew_at: Maybe(own.map(|own| own.renew_at())),
            warning: Maybe(authority.warning(terms::own_name(name).as_ref(), &keys, now)),
        }))
    })
}

/// Returns the contents of the gossip greeting for a link's peer: a renewal, which proves this
/// node's current keys and certificate, the digest of the CA statements that this node knows, and any
/// newer certificate for the peer. Returns `undefined` if the link has ended or no greeting is needed.
#[rustler::nif(schedule = "DirtyIo")]
fn greeting(env: Env, id: LinkId) -> Reply<Maybe<Term>> {
    value(|| {
        let carrier = carrier()?;
        let Some(entry) = carrier.entry(id) else { return Ok(Maybe(None)) };
        let digest = carrier.trust().authority()?.digest();
        let certificate = terms::binary(env, &carrier.certificate_for(&entry)?);
        Ok(Maybe(carrier.renewal(&entry)?.map(|renewal| {
            let (renewal, digest) = (terms::binary(env, &renewal), terms::binary(env, &digest));
            map!(env, { renewal: renewal, digest: digest, certificate: certificate, is_held: entry.is_held() })
        })))
    })
}

/// Returns a digest of the known CA statements. Two nodes have the same digest if they know the
/// same revocations and endorsements.
#[rustler::nif(schedule = "DirtyIo")]
fn statements_digest(env: Env) -> Reply<Term> {
    value(|| Ok(terms::binary(env, &carrier()?.trust().authority()?.digest())))
}

/// Returns all known endorsements and revocations, encoded in one binary.
#[rustler::nif(schedule = "DirtyIo")]
fn statements(env: Env) -> Reply<Term> {
    value(|| {
        let authority = carrier()?.trust().authority()?;
        Ok(terms::binary(env, &Document::encode_all(authority.statements())))
    })
}

/// Lists the known revocations, each with the revoked key, the CA that signed, and the time.
#[rustler::nif(schedule = "DirtyIo")]
fn revocations<'a>(env: Env<'a>, scope: Scope) -> Reply<Vec<Term<'a>>> {
    let encode = |revocation: &Document| {
        let (ca, time) = (revocation.issuer().node_id(), revocation.issued());
        terms::merge(
            terms::key(env, &revocation.subject()),
            map!(env, { ca: ca, revoked_at: time }),
        )
    };
    value(|| Ok(scope.trust()?.authority()?.revocations().map(encode).collect()))
}

/// Verifies and stores revocations and endorsements. Returns the statements to forward to other
/// nodes, which are empty if nothing was new, and the result of saving them to disk.
///
/// Open links are not reviewed here, so that the caller can forward the statements before any link
/// closes. `wanted` is the kind of statement that an operator meant to supply, or `nil` for
/// documents from the peer of a dist link.
#[rustler::nif(schedule = "DirtyIo")]
fn accept_statements<'a>(
    env: Env<'a>,
    scope: Scope,
    source: Source,
    wanted: Option<&str>,
) -> Reply<(Term<'a>, Reply<Name>)> {
    value(|| {
        let kinds = [Kind::Revocation, Kind::Endorsement];
        let kind = |name| kinds.into_iter().find(|kind| kind.name() == name);
        let wanted = wanted.map(|name| kind(name).ok_or_else(|| terms::unknown("statement")));
        let (trust, bytes) = (scope.trust()?, source.statements()?);
        let accepted = match wanted.transpose()? {
            Some(wanted) => {
                trust.accept(&bytes, wanted).inspect(|_| report(transport::Source::Call))?
            }
            None => {
                let accepted = carrier()?.accept_from_peer(&bytes, Sender::default())?;
                // Erlang knows the sender, but calls `report_statements` only for new statements.
                if accepted.fresh.is_empty() && !accepted.certificates.is_empty() {
                    report(transport::Source::Peer("a node".into()));
                }
                accepted
            }
        };
        let new = to_forward(&*trust.authority()?, &accepted.fresh);
        Ok((terms::binary(env, &new), done(|| accepted.saved)))
    })
}

/// Returns the next request in this node's exchange of statements on guest link `id`, or `undefined`
/// if the exchange is over. `answer` is the peer's answer to the previous request, or `nil` at the start.
#[rustler::nif(schedule = "DirtyIo")]
fn next_request<'a>(env: Env<'a>, id: LinkId, answer: Option<Binary>) -> Reply<Maybe<Term<'a>>> {
    value(|| {
        let carrier = any_carrier()?;
        let Some(entry) = carrier.guest(id) else { return Ok(Maybe(None)) };
        let request = carrier.next_request(&entry, answer.as_deref())?;
        Ok(Maybe(request.map(|request| terms::binary(env, &request))))
    })
}

/// Answers a request in the exchange of statements on guest link `id`. The answer is empty if the link
/// has ended.
#[rustler::nif(schedule = "DirtyIo")]
fn answer_request<'a>(env: Env<'a>, id: LinkId, request: Binary) -> Reply<Term<'a>> {
    value(|| {
        let carrier = any_carrier()?;
        let answer = carrier.guest(id).map(|entry| carrier.answer_request(&entry, &request));
        Ok(terms::binary(env, &answer.transpose()?.unwrap_or_default()))
    })
}

/// Returns a warning for each of the given revocations that does not shut its key out, with the
/// reason. Call this NIF after the revocations have been accepted and the links reviewed.
#[rustler::nif(name = "shortfalls", schedule = "DirtyIo")]
fn ineffective_revocations(source: Source) -> Reply<Warnings> {
    value(|| {
        let carrier = any_carrier()?;
        let verdicts = carrier.trust().authority()?.verify_each(&source.statements()?)?;
        carrier.ineffective_revocations(&verdicts.into_iter().flatten().collect::<Vec<_>>())
    })
}

/// Logs the statements that have just been accepted from `peer`, unless they are on record already.
#[rustler::nif(schedule = "DirtyIo")]
fn report_statements(peer: String) -> Name {
    report(transport::Source::Peer(peer));
    Name("ok")
}

fn report(source: transport::Source) {
    if let Ok(carrier) = any_carrier() {
        carrier.report_changes(Files::None, source);
    }
}

/// Checks every open link against the node's current trust, and ends the links that would no longer
/// be admitted.
#[rustler::nif(schedule = "DirtyIo")]
fn review() -> Reply<Name> {
    done(|| any_carrier().map(|carrier| carrier.review()))
}

/// Processes a renewal, in which the peer of link `id` proves its current keys and certificate.
#[rustler::nif(schedule = "DirtyIo")]
fn renew(id: LinkId, renewal: Binary) -> Reply<Name> {
    done(|| carrier().map(|carrier| carrier.renew(id, &renewal)))
}

/// Signs `payload` with this node's keys, as the node `name`, and returns the signed envelope.
#[rustler::nif(schedule = "DirtyCpu")]
fn sign<'a>(env: Env<'a>, name: Binary, payload: Binary) -> Reply<Term<'a>> {
    value(|| {
        let bytes = signed::sign(carrier()?.trust(), terms::name(name)?, &payload, clock::now())?;
        Ok(terms::binary(env, &bytes))
    })
}

/// Verifies an envelope that `sign` made, and returns the sender's name and the payload. If
/// `max_age` is given, an older envelope is refused.
#[rustler::nif(schedule = "DirtyIo")]
fn verify<'a>(
    env: Env<'a>,
    scope: Scope,
    bytes: Binary,
    max_age: Option<u64>,
) -> Reply<(String, Term<'a>)> {
    value(|| {
        let (sender, payload) = signed::verify(&*scope.trust()?, &bytes, max_age, clock::now())?;
        Ok((sender.to_string(), terms::binary(env, payload)))
    })
}
