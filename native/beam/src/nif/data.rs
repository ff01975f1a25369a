//! Terms that are data alone. Each function has a twin for inputs that would hold a scheduler up.

use barrel_quic_data::{Fault, Finding, check};
use rustler::{Binary, Env, Term};

/// `{ok, Value}` or `{error, {Fault, Offset}}`.
type Verdict<T> = Result<T, (u8, usize)>;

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
fn decode_data<'a>(env: Env<'a>, bytes: Binary, limit: usize) -> Verdict<Term<'a>> {
    charge(env, &bytes);
    decode(env, &bytes, limit)
}

#[rustler::nif(schedule = "DirtyCpu")]
fn decode_large_data<'a>(env: Env<'a>, bytes: Binary, limit: usize) -> Verdict<Term<'a>> {
    decode(env, &bytes, limit)
}

fn measure(bytes: &[u8], limit: usize) -> Verdict<usize> {
    check(bytes, limit, |_| true).map_err(encode)
}

/// Rustler decodes in the VM's safe mode, which makes no atom.
fn decode<'a>(env: Env<'a>, bytes: &[u8], limit: usize) -> Verdict<Term<'a>> {
    measure(bytes, limit)?;
    env.binary_to_term(bytes).map(|(term, _)| term).ok_or_else(|| {
        // The VM does not say why. If it is for no atom, a map has a key twice.
        let exists = |atom: &[u8]| env.binary_to_term(&[&bytes[..1], atom].concat()).is_some();
        encode(check(bytes, limit, exists).err().unwrap_or((Fault::Malformed, 0)))
    })
}

fn encode((fault, offset): Finding) -> (u8, usize) {
    (fault as u8, offset)
}

/// At worst, a hundred bytes take a hundredth of a timeslice.
fn charge(env: Env, bytes: &[u8]) {
    if bytes.len() >= 100 {
        rustler::schedule::consume_timeslice(env, (bytes.len() / 100).min(100) as i32);
    }
}
