//! Grants. These work with a carrier running or not.

use barrel_quic_identity::store::{GrantFile, HandlerName};
use barrel_quic_identity::{Result, Warnings};
use rustler::{Binary, Env, Term};

use super::keys::{Scope, Source};
use super::terms::{self, Name, Reply, map, value};

#[rustler::nif(schedule = "DirtyIo")]
fn grant(scope: Scope, key: Source, names: Vec<Binary>) -> Reply<Warnings> {
    value(|| {
        let names = names.iter().map(|name| HandlerName::parse(name)).collect::<Result<_>>()?;
        Ok(scope.change(|trust| trust.grant(key.key_name()?, names))?.1)
    })
}

/// Also gives the key that was meant.
#[rustler::nif(schedule = "DirtyIo")]
fn ungrant<'a>(env: Env<'a>, scope: Scope, key: Source) -> Reply<(Term<'a>, Warnings)> {
    value(|| {
        let (key, _, warnings) = scope.change(|trust| trust.ungrant(key.key_name()?))?;
        Ok((terms::key(env, &key), warnings))
    })
}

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
