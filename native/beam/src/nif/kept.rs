//! NIFs that keep options for the life of the VM, for `barrel_quic_config_kept`.
//!
//! The library's memory outlives `init:restart/0`, and is not part of a crash dump. No NIF returns
//! a kept secret: Erlang passes the secret's name wherever a [`Secret`] is expected.

use std::collections::BTreeMap;

use parking_lot::Mutex;
use rustler::{Atom, Binary, Decoder, Env, Error, NifResult, Term};
use zeroize::Zeroizing;

static SECRETS: Mutex<BTreeMap<String, Zeroizing<Vec<u8>>>> = Mutex::new(BTreeMap::new());
/// An encoded Erlang term, which the library does not interpret.
static OPTIONS: Mutex<Vec<u8>> = Mutex::new(Vec::new());

/// A secret as Erlang passes it in: either its bytes, or `{kept, Name, Digest}` for a secret that
/// `keep_secret` has stored.
pub struct Secret(Zeroizing<Vec<u8>>);

impl Secret {
    pub fn bytes(&self) -> Zeroizing<Vec<u8>> {
        self.0.clone()
    }
}

impl<'a> Decoder<'a> for Secret {
    fn decode(term: Term<'a>) -> NifResult<Self> {
        if let Ok(bytes) = term.decode::<Binary>() {
            return Ok(Self(bytes.to_vec().into()));
        }
        let (_kept, name, _digest): (Atom, &str, Term) = term.decode()?;
        SECRETS.lock().get(name).cloned().map(Self).ok_or(Error::BadArg)
    }
}

/// Stores a secret under a name. Passing `nil` erases the secret of that name.
#[rustler::nif]
fn keep_secret(name: String, secret: Option<Secret>) -> Atom {
    match secret {
        Some(Secret(bytes)) => SECRETS.lock().insert(name, bytes),
        None => SECRETS.lock().remove(&name),
    };
    rustler::types::atom::ok()
}

/// Replaces the bytes that `kept_options` returns.
#[rustler::nif]
fn keep_options(encoded: Binary) -> Atom {
    *OPTIONS.lock() = encoded.to_vec();
    rustler::types::atom::ok()
}

/// Returns the bytes that `keep_options` has stored, which are empty before its first call.
#[rustler::nif]
fn kept_options(env: Env) -> Binary {
    let options = OPTIONS.lock();
    let mut copy = rustler::NewBinary::new(env, options.len());
    copy.copy_from_slice(&options);
    copy.into()
}
