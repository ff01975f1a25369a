//! Turns the JSON of a call's arguments into a term. docs/command.md has the mapping.
//!
//! serde_json's `Value` rounds large integers and drops repeated keys, so each value is read from
//! its own text instead. That also gives every error a position.

use std::collections::HashMap;
use std::fmt;

use barrel_quic_data::{Fault, MAX_DEPTH, MAX_INTEGER};
use base64ct::{Base64, Encoding};
use eetf::{Atom, BigInteger, Binary, FixInteger, Float, ImproperList, List, Map, Term, Tuple};
use serde::de::{Deserialize, Deserializer, MapAccess, Visitor};
use serde_json::value::RawValue;

use super::failure::{Failure, Status};

/// An object with one of these as its only key stands for a term that JSON lacks.
pub const TAGS: [&str; 5] = ["$atom", "$base64", "$improper", "$map", "$tuple"];
/// The most characters in an atom.
const MAX_ATOM: usize = 255;

type Result<T> = std::result::Result<T, Failure>;

/// Returns the term that the JSON stands for, in the external term format.
pub fn encode(json: &[u8]) -> Result<Vec<u8>> {
    let value = serde_json::from_slice(json).map_err(|error| bad_json(error.to_string()))?;
    let (term, mut bytes) = (Reader(json).term(value, 0)?, Vec::new());
    term.encode(&mut bytes).map_err(|_| refused(Fault::Malformed))?;
    barrel_quic_data::check(&bytes, usize::MAX, |_| true).map_err(|(fault, _)| refused(fault))?;
    Ok(bytes)
}

/// Holds the whole JSON text, of which each `RawValue` is a slice.
struct Reader<'a>(&'a [u8]);

impl<'a> Reader<'a> {
    fn term(&self, value: &'a RawValue, depth: usize) -> Result<Term> {
        if depth > MAX_DEPTH {
            return Err(refused(Fault::TooDeep));
        }
        match value.get() {
            "null" => Ok(Atom::from("nil").into()),
            name @ ("true" | "false") => Ok(Atom::from(name).into()),
            text if text.starts_with('"') => {
                Ok(Binary::from(self.string(value)?.into_bytes()).into())
            }
            text if text.starts_with('[') => {
                Ok(list(self.terms(value, depth)?, List::nil().into()))
            }
            text if text.starts_with('{') => self.object(value, depth),
            _ => self.number(value),
        }
    }

    fn terms(&self, array: &'a RawValue, depth: usize) -> Result<Vec<Term>> {
        let items: Vec<_> = self.parse(array, "an array is expected")?;
        items.into_iter().map(|item| self.term(item, depth + 1)).collect()
    }

    fn string(&self, value: &'a RawValue) -> Result<String> {
        self.parse(value, "a string of valid Unicode is expected")
    }

    fn number(&self, value: &RawValue) -> Result<Term> {
        let text = value.get();
        if text.contains(['.', 'e', 'E']) {
            let mut digits = text.bytes().take_while(|c| !c.eq_ignore_ascii_case(&b'e'));
            let is_zero = !digits.any(|c| matches!(c, b'1'..=b'9'));
            return match text.parse::<f64>() {
                Ok(value) if value.is_finite() && is_zero == (value == 0.0) => {
                    Ok(Float { value }.into())
                }
                _ => Err(self.error(value, "the number is out of a float's range")),
            };
        }
        match text.parse::<i32>() {
            Ok(small) => Ok(FixInteger::from(small).into()),
            // Parsing takes quadratic time, and a byte holds fewer than three digits.
            Err(_) if text.len() > 3 * MAX_INTEGER => Err(refused(Fault::LargeInteger)),
            Err(_) => match text.parse() {
                Ok(value) => Ok(BigInteger { value }.into()),
                Err(_) => Err(self.error(value, "a number is expected")),
            },
        }
    }

    fn object(&self, object: &'a RawValue, depth: usize) -> Result<Term> {
        let Members(members) = self.parse(object, "an object is expected")?;
        let &[(key, value)] = &members[..] else { return self.map(members, depth) };
        match self.string(key)?.as_str() {
            "$atom" => match self.string(value)? {
                name if name.chars().count() <= MAX_ATOM => Ok(Atom::from(name).into()),
                _ => Err(self.error(value, "an atom has at most 255 characters")),
            },
            "$base64" => match Base64::decode_vec(&self.string(value)?) {
                Ok(bytes) => Ok(Binary::from(bytes).into()),
                Err(_) => Err(self.error(value, "Base64 with padding is expected")),
            },
            "$improper" => {
                let mut elements = self.terms(value, depth)?;
                match elements.pop() {
                    Some(tail) if !elements.is_empty() => Ok(list(elements, tail)),
                    _ => Err(self.error(value, "at least one element and a tail are expected")),
                }
            }
            "$map" => {
                self.map(self.parse(value, "an array of [key, value] pairs is expected")?, depth)
            }
            "$tuple" => Ok(Tuple::from(self.terms(value, depth)?).into()),
            _ => self.map(members, depth),
        }
    }

    fn map(&self, pairs: Vec<(&'a RawValue, &'a RawValue)>, depth: usize) -> Result<Term> {
        let mut map = HashMap::new();
        for (key, value) in pairs {
            if map.insert(self.term(key, depth + 1)?, self.term(value, depth + 1)?).is_some() {
                return Err(self.error(key, "a key is repeated"));
            }
        }
        Ok(Map::from(map).into())
    }

    fn parse<T: Deserialize<'a>>(&self, value: &'a RawValue, problem: &str) -> Result<T> {
        serde_json::from_str(value.get()).map_err(|_| self.error(value, problem))
    }

    /// Gives the position as serde_json does, and quotes nothing, as the arguments may be secret.
    fn error(&self, value: &RawValue, problem: &str) -> Failure {
        let before = &self.0[..value.get().as_ptr().addr() - self.0.as_ptr().addr()];
        let line = 1 + before.iter().filter(|&&byte| byte == b'\n').count();
        let column = 1 + before.iter().rev().take_while(|&&byte| byte != b'\n').count();
        bad_json(format!("{problem} at line {line} column {column}"))
    }
}

/// Builds a list. eetf 0.12 writes a `List` of integers below 256 as bytes, even negative ones, so
/// that [-1] would arrive as [255]. An `ImproperList` whose tail is [] is written correctly.
fn list(elements: Vec<Term>, tail: Term) -> Term {
    let is_byte = |term: &Term| matches!(term, Term::FixInteger(FixInteger { value: 0..=255 }));
    if tail == List::nil().into() && elements.iter().all(is_byte) {
        List::from(elements).into()
    } else {
        ImproperList::from((elements, tail)).into()
    }
}

fn bad_json(cause: String) -> Failure {
    Status::Usage.because("bad_json", cause)
}

fn refused(fault: Fault) -> Failure {
    Failure::of_data(Status::BadArguments, fault as u8, 0)
}

/// All members of an object, including those with a repeated key.
struct Members<'a>(Vec<(&'a RawValue, &'a RawValue)>);

impl<'a> Deserialize<'a> for Members<'a> {
    fn deserialize<D: Deserializer<'a>>(input: D) -> std::result::Result<Self, D::Error> {
        input.deserialize_map(Self(Vec::new()))
    }
}

impl<'a> Visitor<'a> for Members<'a> {
    type Value = Self;

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("an object")
    }

    fn visit_map<A: MapAccess<'a>>(mut self, mut map: A) -> std::result::Result<Self, A::Error> {
        while let Some(member) = map.next_entry()? {
            self.0.push(member);
        }
        Ok(self)
    }
}
