//! NIFs that dial a guest link, and that describe the existing guest links.

use std::sync::Arc;

use barrel_quic_identity::admission::Dialled;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::store::HandlerName;
use barrel_quic_identity::{ErrorKind, PublicKey, Result, Trust};
use barrel_quic_transport::{LinkId, Readiness, Record};
use rustler::{Atom, Binary, Encoder, Env, NifUnitEnum, NifUntaggedEnum, Term};

use super::node::any_carrier;
use super::options::{EXPOSED_ROLES, READINESS};
use super::owner::Process;
use super::terms::{self, DialOptions, Maybe, Name, Reply, ScopedIp, done};

/// Replaces the set of roles to which a handler or stream is exposed. A guest whose certificate has
/// one of these roles is admitted without a grant.
#[rustler::nif]
fn set_exposed_roles(roles: Vec<String>) -> Name {
    *EXPOSED_ROLES.write() = roles.into_iter().collect();
    Name("ok")
}

#[derive(NifUnitEnum)]
#[rustler(decode)]
enum ReadinessName {
    Booting,
    Serving,
    Draining,
}

/// Sets whether this VM takes new guest links, or tells guests to try again later.
#[rustler::nif]
fn set_readiness(name: ReadinessName) -> Name {
    *READINESS.write() = match name {
        ReadinessName::Booting => Readiness::Booting,
        ReadinessName::Serving => Readiness::Serving,
        ReadinessName::Draining => Readiness::Draining,
    };
    Name("ok")
}

/// Returns true if the running carrier would admit some guest that is not a member: a key has a
/// grant, or a name is exposed to a role and there is a CA to check certificates.
#[rustler::nif(schedule = "DirtyIo")]
fn admits_guests() -> bool {
    any_carrier().is_ok_and(|carrier| {
        let (trust, has_roles) = (carrier.trust(), !EXPOSED_ROLES.read().is_empty());
        (has_roles && trust.has_ca())
            || trust.grants().is_ok_and(|files| files.iter().any(|file| file.grant.is_ok()))
    })
}

/// Returns `ok` if `name` is a valid name for a handler or stream.
#[rustler::nif]
fn check_handler_name(name: Binary) -> Reply<Name> {
    done(|| HandlerName::parse(&name).map(drop))
}

/// Whom Erlang dials: a raw Ed25519 public key of 32 bytes, or `{role, Role}`.
#[derive(NifUntaggedEnum)]
#[rustler(decode)]
enum Host<'a> {
    Key(Binary<'a>),
    Role((Atom, String)),
}

impl Host<'_> {
    fn dialled(self, trust: &Trust) -> Result<Dialled> {
        match self {
            Self::Key(key) => match key[..].try_into() {
                Ok(key) => Ok(Dialled::Key(PublicKey(key))),
                Err(_) => Err(ErrorKind::BadKey.because("a key has 32 bytes")),
            },
            Self::Role((_, role)) if trust.has_ca() => Ok(Dialled::Role(role)),
            Self::Role(_) => Err(ErrorKind::NoCa.because(
                "a dial by role checks the host's certificate, and this VM has no ca.pub or identity line",
            )),
        }
    }
}

/// Starts to dial a guest link to `host` at the address `to`, and returns at once. The calling process
/// later receives `{guest, Info}` or `{refused, Refusal}`.
#[rustler::nif(name = "start_visit")]
fn start_guest_dial(env: Env, host: Host, to: (ScopedIp, u16), from: DialOptions) -> Reply<Name> {
    done(|| {
        let (carrier, caller) = (any_carrier()?, env.pid());
        let address = to.0.with_port(to.1)?;
        carrier.trust().keyring()?;
        carrier.clone().dial_guest(
            (host.dialled(carrier.trust())?, address),
            from.origin()?,
            Arc::new(Process(caller)),
            move |refusal| {
                let record = Record {
                    is_guest: true,
                    ..Record::new(Side::Dialler, None, Some(address), refusal)
                };
                // Record the refusal only if the calling process is still alive. The caller is gone
                // when a dial to another of the peer's addresses has won, and that is not a
                // failure.
                if terms::send_message(&caller, |env| {
                    (Name("refused"), terms::record(env, &record)).encode(env)
                }) {
                    carrier.record(record);
                }
            },
        );
        Ok(())
    })
}

/// Describes the guest link with this ID, or returns `undefined` if the link has ended.
#[rustler::nif]
fn guest_link(env: Env, id: LinkId) -> Maybe<Term> {
    let entry = any_carrier().ok().and_then(|carrier| carrier.guest(id));
    Maybe(entry.map(|entry| terms::guest_info(env, &entry)))
}

/// Describes all guest links, oldest first, except those that have been told to close.
#[rustler::nif(schedule = "DirtyCpu")]
fn guest_links(env: Env) -> Vec<Term> {
    let entries = any_carrier().map_or(Vec::new(), |carrier| carrier.guest_links());
    entries
        .iter()
        .filter(|entry| !entry.is_refused())
        .map(|entry| terms::guest_info(env, entry))
        .collect()
}
