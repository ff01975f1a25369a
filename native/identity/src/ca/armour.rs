//! Converts CA documents to and from a PEM-like text form that survives editors, email and chat
//! programs.

use base64ct::{Base64, Encoding};

use super::document::{Document, GUEST_CODE, GUEST_NAME, Kind, Unverified, bad};
use crate::base::{base64, text};
use crate::{Result, disk};

/// The maximum size in bytes of documents that are read at once, which is enough for 200,000
/// revocations.
pub const MAX_TEXT: u64 = 64 << 20;

/// Encodes each document as base64 between a `BEGIN` line and an `END` line.
pub fn wrap<'a>(documents: impl IntoIterator<Item = &'a Document>) -> String {
    let block = |document: &Document| {
        let label = format!("BARREL QUIC {}", document.name().to_uppercase());
        let lines = document.bytes().chunks(48).map(|line| Base64::encode_string(line) + "\n");
        format!("-----BEGIN {label}-----\n{}-----END {label}-----\n", lines.collect::<String>())
    };
    documents.into_iter().map(block).collect()
}

/// Returns the binary encoding of the documents in the input. The input may be blocks from
/// [`wrap`], bare base64, or already binary.
///
/// All characters outside the base64 alphabet are ignored, so it does not matter what has happened
/// to dashes, quoting or line wrapping. This leniency is safe, because a document that is decoded
/// wrongly fails its signature check.
pub fn unwrap(bytes: &[u8]) -> Result<Vec<u8>> {
    if bytes.len() as u64 > MAX_TEXT {
        return Err(bad(disk::too_large(MAX_TEXT)));
    }
    if let [1..=GUEST_CODE, ..] = bytes {
        return Ok(bytes.to_vec());
    }
    let kept = match text::decode(bytes) {
        Some(text) => base64_characters(text.as_bytes()),
        None => base64_characters(bytes),
    };
    if kept.is_empty() {
        return Err(bad("it is empty"));
    }
    if kept.contains("BEGINBARRELQUICBUNDLE") {
        return Err(bad("it is a trust bundle, which belongs in auth_bundle_file"));
    }
    let mut blocks = kept.split("BEGINBARRELQUIC").skip(1).peekable();
    if blocks.peek().is_none() {
        let is_document =
            |bytes: &Vec<u8>| matches!(bytes[..], [1..=GUEST_CODE, _, ..]) && bytes.len() > 64;
        let bare = base64::decode(&kept).map(|bytes| bytes.to_vec()).filter(is_document);
        return bare.ok_or_else(|| bad("it is not a certificate, a revocation or an endorsement"));
    }
    let body = |block: &str| {
        let label = |name: &str| block.strip_prefix(&name.to_uppercase().replace(' ', ""));
        let mut names = Kind::ALL.into_iter().map(Kind::name).chain([GUEST_NAME]);
        let (body, _) = names.find_map(label)?.split_once("ENDBARRELQUIC")?;
        base64::decode(body).filter(|bytes| !bytes.is_empty())
    };
    let mut documents = Vec::new();
    for block in blocks {
        documents.extend_from_slice(&body(block).ok_or_else(|| bad("it is cut short or damaged"))?);
    }
    Ok(documents)
}

fn base64_characters(bytes: &[u8]) -> String {
    let mut kept = String::with_capacity(bytes.len());
    for &byte in bytes {
        if matches!(byte, b'A'..=b'Z' | b'a'..=b'z' | b'0'..=b'9' | b'+' | b'/') {
            kept.push(char::from(byte));
        }
    }
    kept
}

/// Decodes and verifies the first document in each text, with `None` for a text that is damaged.
/// The signatures are verified in batches, so this function is only for text from local files.
pub fn read_each(texts: &[&str]) -> Vec<Option<Document>> {
    let first =
        |text: &&str| Unverified::split(&unwrap(text.as_bytes()).ok()?).ok()?.into_iter().next();
    let read: Vec<_> = texts.iter().map(first).collect();
    let are_read: Vec<_> = read.iter().map(Option::is_some).collect();
    let mut verdicts = Unverified::verify_stored(read.into_iter().flatten().collect()).into_iter();
    are_read.into_iter().map(|is_read| is_read.then(|| verdicts.next()?.ok())?).collect()
}
