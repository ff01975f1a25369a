//! Text as editors, shells and chats leave it.

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE};
use zeroize::Zeroizing;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, into ASCII-spaced, trimmed lines
/// with no blank one among them. Returns `None` for bytes that are not text.
pub(crate) fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, 1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, 0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    let decoded = encoding.decode_without_bom_handling_and_without_replacement(&bytes[mark..])?;
    let decoded = Zeroizing::new(decoded.into_owned());
    let plain: Zeroizing<String> = Zeroizing::new(decoded.chars().filter_map(plain).collect());
    if plain.chars().any(|c| c.is_control() && c != '\n') {
        return None;
    }
    let lines: Vec<_> = plain.lines().map(str::trim).filter(|line| !line.is_empty()).collect();
    Some(Zeroizing::new(lines.join("\n")))
}

fn plain(c: char) -> Option<char> {
    match c {
        '\r' | '\n' => Some('\n'),
        // Zero-width marks, and the end-of-file byte of DOS tools.
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' | '\u{1a}' => None,
        _ if c.is_whitespace() => Some(' '),
        _ => Some(c),
    }
}

/// The text without any white space.
pub(crate) fn squeeze(text: &str) -> Zeroizing<String> {
    Zeroizing::new(text.split_whitespace().collect())
}

/// The label and the squeezed base64 of each `-----BEGIN label-----` block, however it is wrapped.
/// A block without its END line has no body.
pub(crate) fn armoured(text: &str) -> impl Iterator<Item = (&str, Option<Zeroizing<String>>)> {
    text.split("-----BEGIN ").skip(1).map(|block| {
        let (label, rest) = block.split_once("-----").unwrap_or((block, ""));
        (label, rest.split_once("-----END ").map(|(body, _)| squeeze(body)))
    })
}
