//! NIFs that manage pins, and that tell whether a peer could still be admitted without its pin. A
//! pin is the public key that a node name must prove.

use barrel_quic_identity::admission::{Evidence, Files};
use barrel_quic_identity::{Pin, PublicKey, Trust, Warnings};
use rustler::{Binary, Env, Term};

use super::keys::{Scope, Source};
use super::node::carrier;
use super::terms::{self, Maybe, Name, Reply, map, value};

/// Pins `key` for the node `name`, and returns warnings for the operator. A different existing pin
/// is replaced only if `overwrite` is true. `own` is this node's name.
#[rustler::nif(schedule = "DirtyIo")]
fn store_pin(
    scope: Scope,
    own: Binary,
    name: Binary,
    key: Source,
    overwrite: bool,
) -> Reply<Warnings> {
    value(|| {
        let (own, name, key) = (terms::own_name(own), terms::name(name)?, key.key_name()?);
        let pin = |trust: &Trust| trust.pin(own.as_ref(), &name, key, overwrite);
        Ok(scope.change_file(pin, |_| Files::Pin(&name))?.1)
    })
}

/// Removes the pin of the node `name`. Returns one warning if that node had no pin, and otherwise
/// an empty list.
#[rustler::nif(schedule = "DirtyIo")]
fn remove_pin(scope: Scope, name: Binary) -> Reply<Warnings> {
    value(|| {
        let name = terms::name(name)?;
        Ok(scope
            .change_file(|trust| trust.unpin(&name), |_| Files::Pin(&name))?
            .into_iter()
            .collect())
    })
}

/// Returns the raw key that is pinned for the node `name`, or `undefined`.
#[rustler::nif(schedule = "DirtyIo")]
fn lookup_pin<'a>(env: Env<'a>, scope: Scope, name: Binary) -> Reply<Maybe<Term<'a>>> {
    value(|| {
        let pin = scope.trust()?.home().pin(&terms::name(name)?)?;
        Ok(Maybe(pin.map(|key| terms::binary(env, &key.0))))
    })
}

/// Lists all pins. A pin file that cannot be read is listed with its error.
#[rustler::nif(schedule = "DirtyIo")]
fn pins<'a>(env: Env<'a>, scope: Scope) -> Reply<Vec<Term<'a>>> {
    let encode = |pin: &Pin| {
        let content = match &pin.key {
            Ok(key) => terms::key(env, key),
            Err(error) => map!(env, { error: (Name(error.kind.name()), &error.message) }),
        };
        terms::merge(content, map!(env, { name: pin.name.as_str(), added_at: pin.added_at }))
    };
    value(|| Ok(scope.trust()?.pins()?.iter().map(encode).collect()))
}

/// Returns the name in `others` whose spelling is closest to `name`, or `undefined` if there is none.
#[rustler::nif(schedule = "DirtyCpu")]
fn nearest_name(name: Binary, others: Vec<Binary>) -> Reply<Maybe<String>> {
    let others = others.into_iter().filter_map(|other| terms::name(other).ok());
    value(|| Ok(Maybe(terms::name(name)?.nearest(others).map(|near| near.to_string()))))
}

/// Returns the keys and certificates that this node has seen for the node `name`, as a list of
/// `{Keys, Certificate}`.
#[rustler::nif(schedule = "DirtyIo")]
fn evidence<'a>(env: Env<'a>, scope: Scope, name: Binary) -> Reply<Vec<(Vec<Term<'a>>, Term<'a>)>> {
    let encode = |Evidence { keys, certificate }| {
        (terms::keys(env, &keys), terms::binary(env, &certificate))
    };
    value(|| {
        let (trust, name) = (scope.trust()?, terms::name(name)?);
        let seen = match carrier() {
            Ok(carrier) => carrier.evidence(&name),
            Err(_) => trust.evidence(&name),
        };
        Ok(seen.into_iter().map(encode).collect())
    })
}

/// Reports whether the holder of the keys of the node `name` could still be admitted here, and how.
/// `own` is this node's name, and `peer_evidence` is what the `evidence` NIF returned on other
/// nodes.
#[rustler::nif(schedule = "DirtyIo")]
fn outlook<'a>(
    env: Env<'a>,
    scope: Scope,
    own: Binary,
    name: Binary,
    peer_evidence: Vec<(Vec<Binary>, Binary)>,
) -> Reply<Term<'a>> {
    let decode = |(keys, certificate): (Vec<Binary>, Binary)| {
        let keys: Vec<_> =
            keys.iter().filter_map(|key| Some(PublicKey(key[..].try_into().ok()?))).collect();
        (!keys.is_empty()).then(|| Evidence { keys, certificate: certificate.to_vec() })
    };
    value(|| {
        let peer_evidence: Vec<_> = peer_evidence.into_iter().filter_map(decode).collect();
        let (own, name) = (terms::own_name(own), terms::name(name)?);
        let found = scope.trust()?.outlook(own.as_ref(), &name, &peer_evidence);
        let can_get_in = Name(match found.can_get_in {
            Some(true) => "true",
            Some(false) => "false",
            None => "unknown",
        });
        Ok(map!(env, {
            can_get_in: can_get_in,
            reason: Name(found.reason),
            detail: found.detail,
            warning: Maybe(found.warning(&name)),
        }))
    })
}
