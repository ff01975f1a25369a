//! NIFs with which an operator inspects and changes the node's identity and trust mode. These NIFs
//! work whether or not distribution is running.

use std::sync::Arc;

use barrel_quic_identity::admission::Files;
use barrel_quic_identity::ca::armour;
use barrel_quic_identity::{ErrorKind, KeyName, PublicKey, Result, Trust, keyfile, store};
use barrel_quic_transport as transport;
use rustler::{Atom, Binary, Env, NifUntaggedEnum, Term};

use super::node::{any_carrier, carrier, standalone};
use super::options::{self, Options};
use super::terms::{self, Maybe, Name, Reply, done, map, value};

/// Selects the keys and pins that a NIF works on. Erlang passes the atom `running` while
/// distribution runs, and otherwise the map of options, which says where the key folder is.
#[derive(NifUntaggedEnum)]
#[rustler(decode)]
pub enum Scope<'a> {
    Stopped(Box<Options<'a>>),
    Running(Atom),
}

impl Scope<'_> {
    /// Returns the selected trust. If distribution is stopped but a standalone carrier runs, that
    /// carrier's trust is used, so that changes reach its guest links.
    pub fn trust(&self) -> Result<Arc<Trust>> {
        match self {
            Self::Stopped(options) => match standalone() {
                Some(carrier) => Ok(carrier.trust().clone()),
                None => Ok(options.trust()?.into()),
            },
            Self::Running(_running) => Ok(carrier()?.trust().clone()),
        }
    }

    /// Runs `change` on the selected trust, and then ends the links that would no longer be
    /// admitted.
    pub fn change<T>(&self, change: impl FnOnce(&Trust) -> Result<T>) -> Result<T> {
        self.change_file(change, |_| Files::None)
    }

    /// Works like [`Self::change`], for a change of a pin or a grant. `file` says which one has
    /// changed, for the log.
    pub fn change_file<'f, T>(
        &self,
        change: impl FnOnce(&Trust) -> Result<T>,
        file: impl FnOnce(&T) -> Files<'f>,
    ) -> Result<T> {
        let changed = change(&*self.trust()?);
        if let Ok(carrier) = any_carrier() {
            carrier.report_changes(
                changed.as_ref().map_or(Files::None, file),
                transport::Source::Call,
            );
            carrier.review();
        }
        changed
    }
}

/// A key or a CA document as Erlang passes it in: either its bytes, in any accepted format, or
/// `{file, Path}`.
#[derive(NifUntaggedEnum)]
#[rustler(decode)]
pub enum Source<'a> {
    Bytes(Binary<'a>),
    File((Atom, Binary<'a>)),
}

impl Source<'_> {
    /// Reads the source as a public key.
    pub fn key(&self) -> Result<PublicKey> {
        match self {
            Self::Bytes(bytes) => keyfile::parse_public(bytes),
            Self::File((_, path)) => keyfile::read_public(terms::path(path)),
        }
    }

    /// Reads the source as a reference to a key: the key itself, its fingerprint or its node ID.
    pub fn key_name(&self) -> Result<KeyName> {
        match self {
            Self::Bytes(bytes) => KeyName::parse(bytes),
            Self::File(_) => self.key().map(KeyName::Key),
        }
    }

    /// Reads the source as CA statements (revocations and endorsements), and returns their binary
    /// encoding.
    pub fn statements(&self) -> Result<Vec<u8>> {
        match self {
            Self::Bytes(bytes) => armour::unwrap(bytes),
            Self::File((_, path)) => store::read_documents(terms::path(path)),
        }
    }
}

/// Parses a public key, and returns its raw bytes, fingerprint, node ID and text form.
#[rustler::nif(schedule = "DirtyIo")]
fn read_key<'a>(env: Env<'a>, key: Source) -> Reply<Term<'a>> {
    value(|| Ok(terms::key(env, &key.key()?)))
}

/// Returns the raw key in `keys` that `wanted` refers to, or `undefined`. `wanted` may be a key, a
/// fingerprint or a node ID.
#[rustler::nif(schedule = "DirtyIo")]
fn find_key<'a>(env: Env<'a>, wanted: Source, keys: Vec<Binary>) -> Reply<Maybe<Term<'a>>> {
    value(|| {
        let keys = keys.iter().filter_map(|key| key.as_slice().try_into().ok().map(PublicKey));
        Ok(Maybe(wanted.key_name()?.find(keys).map(|key| terms::binary(env, &key.0))))
    })
}

/// Describes the node's current public key, with its creation time and the older keys that the node
/// still proves.
#[rustler::nif(schedule = "DirtyIo")]
fn identity<'a>(env: Env<'a>, scope: Scope) -> Reply<Term<'a>> {
    value(|| {
        let keyring = scope.trust()?.keyring()?;
        let old_keys: Vec<_> =
            keyring.old.iter().map(|old| terms::key(env, &old.public())).collect();
        let more = map!(env, { created_at: keyring.created_at, old_keys: old_keys });
        Ok(terms::merge(terms::key(env, &keyring.current.public()), more))
    })
}

/// Returns the trust mode, the key folder, whether authentication is enabled, and whether the node
/// has an identity.
#[rustler::nif(schedule = "DirtyIo")]
fn policy<'a>(env: Env<'a>, scope: Scope) -> Reply<Term<'a>> {
    value(|| {
        let trust = scope.trust()?;
        let key_dir =
            trust.home().folder().map(|folder| folder.path().to_string_lossy().into_owned());
        Ok(map!(env, {
            mode: Name(trust.policy().mode.name()),
            key_dir: Maybe(key_dir),
            auth_enabled: trust.policy().enabled,
            has_identity: trust.home().has_identity(),
        }))
    })
}

/// Changes the trust mode, and ends the links that the new mode would not admit.
#[rustler::nif(schedule = "DirtyIo")]
fn set_mode(scope: Scope, mode: &str) -> Reply<Name> {
    done(|| scope.change(|trust| trust.set_mode(options::mode(mode)?)))
}

/// Returns whether the options allow the node `name` to link with the cookie alone, without proving
/// a key.
#[rustler::nif(schedule = "DirtyIo")]
fn allows_cookie_only(scope: Scope, name: Binary) -> Reply<bool> {
    value(|| Ok(scope.trust()?.policy().allows_cookie_only(&terms::name(name)?)))
}

/// Replaces the node's key with a new one. Returns the previous public key and the path of the
/// backup. If `keep_old` is true, the node goes on proving the previous key as well.
#[rustler::nif(schedule = "DirtyIo")]
fn rotate_identity<'a>(env: Env<'a>, scope: Scope, keep_old: bool) -> Reply<Term<'a>> {
    value(|| {
        let rotation = scope.change(|trust| trust.rotate(keep_old))?;
        let backup = rotation.backup.to_string_lossy();
        Ok(map!(env, { previous: terms::key(env, &rotation.previous), backup: backup.as_ref() }))
    })
}

/// Stops proving the keys that the node had before its current one.
#[rustler::nif(schedule = "DirtyIo")]
fn retire_old_keys(scope: Scope) -> Reply<Name> {
    done(|| scope.change(|trust| trust.retire_old_keys()))
}

/// Deletes the node's identity from the key folder. Fails while any carrier is running.
#[rustler::nif(schedule = "DirtyIo")]
fn delete_identity(scope: Scope) -> Reply<Name> {
    done(|| {
        if carrier().is_ok() {
            return Err(
                ErrorKind::Running.because("the identity is in use; stop distribution first")
            );
        }
        if standalone().is_some() {
            return Err(ErrorKind::Running
                .because("the identity is in use for guest links, until the VM stops"));
        }
        scope.trust()?.home().key_folder()?.delete_identity()
    })
}
