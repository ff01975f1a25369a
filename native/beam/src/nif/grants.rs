//! NIFs that add, remove and list grants. A grant lets a guest's key use certain handlers and
//! streams. These NIFs work whether or not a carrier is running.

use barrel_quic_identity::admission::Files;
use barrel_quic_identity::store::{GrantFile, HandlerName};
use barrel_quic_identity::{Result, Trust, Warnings};
use rustler::{Binary, Env, Term};

use super::keys::{Scope, Source};
use super::terms::{self, Name, Reply, map, value};

/// Lets `key` use the handlers and streams in `names`, replacing any earlier grant for that key.
/// Returns warnings for the operator.
#[rustler::nif(schedule = "DirtyIo")]
fn grant(scope: Scope, key: Source, names: Vec<Binary>) -> Reply<Warnings> {
    value(|| {
        let names = names.iter().map(|name| HandlerName::parse(name)).collect::<Result<_>>()?;
        let grant = |trust: &Trust| trust.grant(key.key_name()?, names);
        Ok(scope.change_file(grant, |(grant, _)| Files::Grant(grant.key))?.1)
    })
}

/// Removes a key's grant. Returns the full key, since the caller may have given only a fingerprint
/// or a node ID, and warnings for the operator.
#[rustler::nif(schedule = "DirtyIo")]
fn ungrant<'a>(env: Env<'a>, scope: Scope, key: Source) -> Reply<(Term<'a>, Warnings)> {
    value(|| {
        let ungrant = |trust: &Trust| trust.ungrant(key.key_name()?);
        let (key, _, warnings) = scope.change_file(ungrant, |(key, ..)| Files::Grant(*key))?;
        Ok((terms::key(env, &key), warnings))
    })
}

/// Lists the grant files. A file that cannot be read is listed with its error.
#[rustler::nif(schedule = "DirtyIo")]
fn grants<'a>(env: Env<'a>, scope: Scope) -> Reply<Vec<Term<'a>>> {
    let encode = |GrantFile { path, grant, added_at }| {
        let content = match grant {
            Ok(grant) => {
                let names: Vec<_> = grant.names.iter().map(HandlerName::as_str).collect();
                terms::merge(terms::key(env, &grant.key), map!(env, { names: names }))
            }
            Err(error) => map!(env, { error: (Name(error.kind.name()), &error.message) }),
        };
        terms::merge(
            content,
            map!(env, { file: path.to_string_lossy().as_ref(), added_at: added_at }),
        )
    };
    value(|| Ok(scope.trust()?.grants()?.into_iter().map(encode).collect()))
}
