//! The NIFs that check and decode the terms which cross a guest link. Each NIF has a twin that runs on a
//! dirty scheduler, for inputs that are large enough to block a normal scheduler.

use std::borrow::Cow;

use barrel_quic_data::atoms::replace_unknown;
use barrel_quic_data::keys::check_keys;
use barrel_quic_data::{Fault, Finding, VERSION, check};
use rustler::{Binary, Env, NewBinary, OwnedEnv, Term};

use super::terms::Name;

/// Encoded for Erlang as `{ok, Value}` or `{error, {FaultName, Offset}}`.
type Verdict<T> = Result<T, (Name, usize)>;

/// The salts with which map keys are hashed, to find keys that OTP 25 cannot tell apart. ERTS 13.1 itself
/// uses the first two of these salts when it builds a map.
const SALTS: [u64; 4] = [0, 0x870e_ee9a, 0x3c6e_f372, 0x78dd_e6e4];

#[rustler::nif]
fn check_data(env: Env, bytes: Binary, limit: usize) -> Verdict<usize> {
    charge(env, &bytes);
    measure(&bytes, limit)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn check_large_data(bytes: Binary, limit: usize) -> Verdict<usize> {
    measure(&bytes, limit)
}

#[rustler::nif]
fn decode_data<'a>(
    env: Env<'a>,
    bytes: Binary,
    limit: usize,
    is_otp_25: bool,
) -> Verdict<Term<'a>> {
    charge(env, &bytes);
    decode(env, &bytes, limit, is_otp_25)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn decode_large_data<'a>(
    env: Env<'a>,
    bytes: Binary,
    limit: usize,
    is_otp_25: bool,
) -> Verdict<Term<'a>> {
    decode(env, &bytes, limit, is_otp_25)
}

#[rustler::nif]
fn replace_atoms<'a>(env: Env<'a>, bytes: Binary<'a>, limit: usize) -> Verdict<Binary<'a>> {
    charge(env, &bytes);
    replace(env, bytes, limit)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn replace_atoms_in_large_data<'a>(
    env: Env<'a>,
    bytes: Binary<'a>,
    limit: usize,
) -> Verdict<Binary<'a>> {
    replace(env, bytes, limit)
}

/// Returns the encoded term with a binary in place of each atom that this VM lacks.
fn replace<'a>(env: Env<'a>, bytes: Binary<'a>, limit: usize) -> Verdict<Binary<'a>> {
    match replace_unknown(&bytes, limit, atom_lookup(env)).map_err(encode)? {
        Cow::Borrowed(_) => Ok(bytes),
        Cow::Owned(replaced) => {
            let mut binary = NewBinary::new(env, replaced.len());
            binary.copy_from_slice(&replaced);
            Ok(binary.into())
        }
    }
}

/// Returns a function that tells whether an encoded atom exists, and never creates the atom.
fn atom_lookup(env: Env) -> impl FnMut(&[u8]) -> bool {
    let mut term = vec![VERSION];
    move |atom| {
        term.truncate(1);
        term.extend_from_slice(atom);
        env.binary_to_term(&term).is_some()
    }
}

fn measure(bytes: &[u8], limit: usize) -> Verdict<usize> {
    check(bytes, limit, |_| true).map_err(encode)
}

/// Checks an encoded term, and then decodes it. Rustler decodes in the VM's safe mode, so no atom is created.
fn decode<'a>(env: Env<'a>, bytes: &[u8], limit: usize, is_otp_25: bool) -> Verdict<Term<'a>> {
    measure(bytes, limit)?;
    let term = match if is_otp_25 { compare_keys(bytes) } else { Ok(()) } {
        Ok(()) => env.binary_to_term(bytes),
        Err((Fault::Malformed, _)) => None,
        Err(finding) => return Err(encode(finding)),
    };
    term.map(|(term, _)| term).ok_or_else(|| {
        // The VM does not say why it could not decode the term. Look for an atom that does not exist;
        // if there is none, then a map has the same key twice.
        encode(check(bytes, limit, atom_lookup(env)).err().unwrap_or((Fault::Malformed, 0)))
    })
}

/// Refuses maps whose keys collide in OTP 25's hash. Each key is decoded in a scratch environment, so
/// that the keys do not pile up on the caller's heap.
fn compare_keys(bytes: &[u8]) -> Result<(), Finding> {
    let (mut scratch, mut whole) = (None, Vec::new());
    check_keys(bytes, |key| {
        let scratch = scratch.get_or_insert_with(OwnedEnv::new);
        scratch.clear();
        whole.clear();
        whole.push(bytes[0]);
        whole.extend_from_slice(key);
        scratch.run(|env| {
            let (term, _) = env.binary_to_term(&whole)?;
            Some(SALTS.map(|salt| term.hash_internal(salt) as u32))
        })
    })
}

fn encode((fault, offset): Finding) -> (Name, usize) {
    let name = match fault {
        Fault::Malformed => "malformed",
        Fault::Fun => "function",
        Fault::Identifier => "identifier",
        Fault::Compressed => "compressed",
        Fault::OtherType => "other_type",
        Fault::NewAtom => "unknown_atom",
        Fault::TooDeep => "too_deep",
        Fault::LargeInteger => "large_integer",
        Fault::LargeMap => "large_map",
        Fault::LargeTerm => "large_term",
        Fault::Keys => "colliding_keys",
    };
    (Name(name), offset)
}

/// Tells the scheduler how much work an input costs: at worst, 1 % of a timeslice for each 100 bytes.
fn charge(env: Env, bytes: &[u8]) {
    if bytes.len() >= 100 {
        rustler::schedule::consume_timeslice(env, (bytes.len() / 100).min(100) as i32);
    }
}
