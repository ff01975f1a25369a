//! Decodes a call's result, and prints it as JSON. docs/command.md has the mapping.

use std::collections::BTreeMap;

use barrel_quic_data::{Fault, check};
use base64ct::{Base64, Encoding};
use eetf::{Map, Term};
use serde_json::Value;

use super::failure::{Failure, Status};
use super::from_json::TAGS;

/// The most memory that a result may take in a VM, as for `barrel_quic_rpc:call/3`. With the limit
/// on depth, this also bounds the stack and the memory that decoding takes here.
const MAX_DECODED: usize = 8 << 20;

// The tags of atoms in the external term format.
const LATIN1_ATOM: u8 = 100;
const SMALL_LATIN1_ATOM: u8 = 115;
const UTF8_ATOM: u8 = 118;

/// How atoms other than `true`, `false` and `nil` are printed.
#[derive(Clone, Copy, PartialEq)]
pub enum Atoms {
    AsStrings,
    Tagged,
}

/// Checks that the bytes are plain data within the limits, and only then decodes them.
pub fn decode(bytes: &[u8]) -> Result<Term, Failure> {
    let refused = |fault| Failure::of_data(Status::BadResult, fault as u8, 0);
    // OTP 25 writes atoms in Latin-1, and eetf reads every atom as UTF-8, so they are converted.
    let (mut converted, mut copied) = (Vec::with_capacity(bytes.len()), 0);
    let size = check(bytes, MAX_DECODED, |atom| {
        if let [LATIN1_ATOM, _, _, name @ ..] | [SMALL_LATIN1_ATOM, _, name @ ..] = atom {
            let name: String = name.iter().copied().map(char::from).collect();
            let Ok(length) = u16::try_from(name.len()) else { return false };
            let start = atom.as_ptr().addr() - bytes.as_ptr().addr();
            converted.extend(&bytes[copied..start]);
            converted.push(UTF8_ATOM);
            converted.extend(length.to_be_bytes());
            converted.extend(name.as_bytes());
            copied = start + atom.len();
        }
        true
    });
    let size = size.map_err(|(fault, _)| refused(fault))?;
    converted.extend(&bytes[copied..]);
    let term = Term::decode(&converted[..]).map_err(|_| refused(Fault::Malformed))?;
    // eetf keeps only one of two keys that it finds equal, which makes the term smaller.
    let mut again = Vec::new();
    term.encode(&mut again).map_err(|_| refused(Fault::Malformed))?;
    if check(&again, MAX_DECODED, |_| true) == Ok(size) {
        Ok(term)
    } else {
        Err(refused(Fault::Keys))
    }
}

/// Prints a term from [`decode`] on one line, in printable ASCII.
pub fn print(term: &Term, atoms: Atoms) -> String {
    escape(&json(term, atoms))
}

/// Escapes all but printable ASCII in a line of JSON. serde_json leaves DEL, the C1 controls and the
/// marks of bidirectional text as they are, and a terminal may act on them.
pub fn escape(json: &str) -> String {
    let mut escaped = String::with_capacity(json.len());
    for unit in json.encode_utf16() {
        match u8::try_from(unit) {
            Ok(byte @ b' '..=b'~') => escaped.push(byte.into()),
            _ => escaped += &format!("\\u{unit:04x}"),
        }
    }
    escaped
}

fn json(term: &Term, atoms: Atoms) -> String {
    let each = |term| json(term, atoms);
    match term {
        Term::Atom(atom) => match (atom.name.as_str(), atoms) {
            (name @ ("true" | "false"), _) => name.into(),
            ("nil", _) | ("null", Atoms::AsStrings) => "null".into(),
            (name, Atoms::AsStrings) => string(name),
            (name, Atoms::Tagged) => tagged("$atom", string(name)),
        },
        Term::FixInteger(integer) => integer.to_string(),
        Term::BigInteger(integer) => integer.to_string(),
        Term::Float(float) => Value::from(float.value).to_string(),
        Term::Binary(binary) => match str::from_utf8(&binary.bytes) {
            Ok(text) => string(text),
            Err(_) => tagged("$base64", string(&Base64::encode_string(&binary.bytes))),
        },
        Term::ByteList(list) => join('[', list.bytes.iter().map(u8::to_string), ']'),
        Term::List(list) => join('[', list.elements.iter().map(each), ']'),
        Term::ImproperList(list) => {
            tagged("$improper", join('[', list.elements.iter().chain([&*list.last]).map(each), ']'))
        }
        Term::Tuple(tuple) => tagged("$tuple", join('[', tuple.elements.iter().map(each), ']')),
        Term::Map(map) => object(map, atoms).unwrap_or_else(|| {
            let pair = |(key, value)| format!("[{},{}]", json(key, Atoms::Tagged), each(value));
            let mut pairs: Vec<_> = map.map.iter().map(pair).collect();
            pairs.sort();
            tagged("$map", join('[', pairs.into_iter(), ']'))
        }),
        _ => unreachable!("`decode` lets only plain data through"),
    }
}

/// Prints a map as an object, unless a key is not text, two keys have the same text, or the object
/// would read as a tagged term.
fn object(map: &Map, atoms: Atoms) -> Option<String> {
    let mut members = BTreeMap::new();
    for (key, value) in &map.map {
        let name = match key {
            Term::Binary(binary) => str::from_utf8(&binary.bytes).ok()?,
            Term::Atom(atom) if atoms == Atoms::AsStrings => &atom.name,
            _ => return None,
        };
        if members.insert(name, value).is_some() || (map.map.len() == 1 && TAGS.contains(&name)) {
            return None;
        }
    }
    let member = |(name, value)| format!("{}:{}", string(name), json(value, atoms));
    Some(join('{', members.into_iter().map(member), '}'))
}

fn string(text: &str) -> String {
    Value::from(text).to_string()
}

fn tagged(tag: &str, json: String) -> String {
    format!("{{\"{tag}\":{json}}}")
}

fn join(open: char, items: impl Iterator<Item = String>, close: char) -> String {
    let mut text = String::from(open);
    for item in items {
        text += if text.len() > 1 { "," } else { "" };
        text += &item;
    }
    text.push(close);
    text
}
