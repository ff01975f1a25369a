//! Rewrites an encoded term so that each atom that the VM lacks becomes a binary. The result is an
//! ordinary encoded term, which is then checked and decoded like any other.

use std::borrow::Cow;

use crate::{BINARY, Fault, Finding, Input, binary_size, check};
use crate::{LATIN1_ATOM, SMALL_ATOM, SMALL_LATIN1_ATOM};

/// The maximum number of characters in an atom.
const MAX_CHARACTERS: usize = 255;

/// Replaces each unknown atom in `bytes` with a binary that holds the atom's name in UTF-8. The
/// bytes are copied only if there is such an atom.
///
/// `limit` and `is_known` are as for [`check`], and the new binaries count towards `limit`. The
/// offset of a fault refers to `bytes`. A map in the result may have the same key twice, which the
/// VM refuses to decode.
pub fn replace_unknown(
    bytes: &[u8],
    limit: usize,
    mut is_known: impl FnMut(&[u8]) -> bool,
) -> Result<Cow<'_, [u8]>, Finding> {
    let mut size = check(bytes, limit, |_| true)?;
    let (mut input, mut output, mut copied) = (Input(&bytes[1..]), Vec::new(), 0);
    // Tuples, lists and maps count their elements and not their bytes, so nesting does not matter.
    while !input.0.is_empty() {
        let start = bytes.len() - input.0.len();
        let item = input.item().map_err(|fault| (fault, start))?;
        let end = bytes.len() - input.0.len();
        if !item.is_atom || is_known(&bytes[start..end]) {
            continue;
        }
        let name = name(&bytes[start..end]).ok_or((Fault::Malformed, start))?;
        size = size.saturating_add(binary_size(name.len()));
        if size > limit {
            return Err((Fault::LargeTerm, start));
        }
        output.extend_from_slice(&bytes[copied..start]);
        output.push(BINARY);
        output.extend_from_slice(&(name.len() as u32).to_be_bytes());
        output.extend_from_slice(name.as_bytes());
        copied = end;
    }
    if copied == 0 {
        return Ok(Cow::Borrowed(bytes));
    }
    output.extend_from_slice(&bytes[copied..]);
    Ok(Cow::Owned(output))
}

/// Returns the name of an encoded atom, or `None` if no VM could have an atom with that name.
fn name(atom: &[u8]) -> Option<Cow<'_, str>> {
    let tag = atom[0];
    let text = &atom[if matches!(tag, SMALL_ATOM | SMALL_LATIN1_ATOM) { 2 } else { 3 }..];
    let name = match tag {
        LATIN1_ATOM | SMALL_LATIN1_ATOM => text.iter().copied().map(char::from).collect(),
        _ => Cow::Borrowed(std::str::from_utf8(text).ok()?),
    };
    (name.chars().count() <= MAX_CHARACTERS).then_some(name)
}
