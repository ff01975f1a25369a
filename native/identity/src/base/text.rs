//! Decodes text that has passed through editors, shells or chat programs, which change its
//! encoding, line endings and spacing.

use std::borrow::Cow;

use encoding_rs::{Encoding, UTF_8, UTF_16BE, UTF_16LE, WINDOWS_1252};
use zeroize::Zeroizing;

/// Decodes UTF-8 or UTF-16, with or without a byte-order mark, and normalises the text: every kind
/// of space becomes an ASCII space, each line is trimmed, and blank lines are dropped. Returns
/// `None` if the bytes are not text.
pub(crate) fn decode(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let (encoding, mark) = Encoding::for_bom(bytes).unwrap_or(match bytes {
        [1..=255, 0, 1..=255, 0, ..] => (UTF_16LE, 0),
        [0, 1..=255, 0, 1..=255, ..] => (UTF_16BE, 0),
        _ => (UTF_8, 0),
    });
    decode_as(encoding, &bytes[mark..])
}

/// Decodes Latin-1 (strictly, Windows-1252) and normalises the text as [`decode`] does. Much binary
/// data is also valid Latin-1, so success does not prove that the bytes are text.
pub(crate) fn decode_latin1(bytes: &[u8]) -> Option<Zeroizing<String>> {
    decode_as(WINDOWS_1252, bytes)
}

fn decode_as(encoding: &'static Encoding, bytes: &[u8]) -> Option<Zeroizing<String>> {
    match encoding.decode_without_bom_handling_and_without_replacement(bytes)? {
        Cow::Borrowed(text) => normalise(text),
        Cow::Owned(text) => normalise(&Zeroizing::new(text)),
    }
}

/// Normalises the text in one pass, into a buffer that never grows. The input may be large, and a
/// buffer that grew would leave copies of a secret behind.
fn normalise(text: &str) -> Option<Zeroizing<String>> {
    let mut normal = Zeroizing::new(String::with_capacity(text.len()));
    let (kept, mut spaces, mut is_new_line) = (&mut *normal, 0, false);
    for c in without_colours(text).filter_map(plain) {
        match c {
            '\n' => is_new_line = true,
            ' ' => spaces += 1,
            _ if c.is_control() => return None,
            _ => {
                if is_new_line && !kept.is_empty() {
                    kept.push('\n');
                } else if spaces > 0 && !kept.is_empty() {
                    kept.extend(std::iter::repeat_n(' ', spaces));
                }
                kept.push(c);
                (spaces, is_new_line) = (0, false);
            }
        }
    }
    Some(normal)
}

/// Iterates over the characters of the text, skipping ANSI colour and erase-line sequences.
fn without_colours(text: &str) -> impl Iterator<Item = char> {
    text.split("\x1b[").enumerate().flat_map(|(index, piece)| {
        let code_end = piece.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';');
        code_end.strip_prefix(['m', 'K']).filter(|_| index > 0).unwrap_or(piece).chars()
    })
}

/// Normalises one character, or returns `None` if the character should be dropped.
fn plain(c: char) -> Option<char> {
    match c {
        '\r' | '\n' => Some('\n'),
        // Drop zero-width characters, and the end-of-file byte (Ctrl-Z) that DOS tools append.
        '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}' | '\u{1a}' => None,
        _ if c.is_whitespace() => Some(' '),
        _ => Some(c),
    }
}

/// Returns the text with all white space removed.
pub(crate) fn without_whitespace(text: &str) -> Zeroizing<String> {
    let mut compact = Zeroizing::new(String::with_capacity(text.len()));
    compact.extend(text.split_whitespace());
    compact
}

/// True if these 32 bytes look like the start of a text in UTF-8, Latin-1 or UTF-16, and so are not
/// a raw key. Fewer than one in 10^9 random keys is mistaken for text.
pub(crate) fn begins_text(bytes: &[u8; 32]) -> bool {
    let is_plain = |byte: &u8| byte.is_ascii_graphic() || b" \t\r\n\x1b".contains(byte);
    let is_utf8 = str::from_utf8(bytes).err().is_none_or(|error| error.error_len().is_none());
    let is_narrow = bytes.iter().all(|byte| is_plain(byte) || !byte.is_ascii())
        && (is_utf8 || bytes.iter().filter(|byte| !byte.is_ascii()).count() <= 3);
    let is_wide = |low: usize| {
        bytes.chunks(2).filter(|unit| is_plain(&unit[low]) && unit[1 - low] == 0).count() >= 10
    };
    is_narrow || is_wide(0) || is_wide(1)
}
