//! Checks that bytes in Erlang's external term format hold only plain data, before the VM decodes
//! them. Plain data means numbers, atoms, binaries, tuples, lists and maps.
//!
//! The check reads each byte once, allocates nothing, and accepts only the tags that are listed in
//! this file. The `safe` option of `binary_to_term/2` is not enough for input from a guest: that
//! option still accepts funs and pids, and decompresses compressed terms. The format is specified
//! in the chapter "External Term Format" of the ERTS User's Guide.
#![forbid(unsafe_code)]

pub mod atoms;
pub mod keys;

/// The maximum nesting depth of a term. Depth is limited because the VM hashes a map key again for
/// each map that encloses the key.
pub const MAX_DEPTH: usize = 128;
/// The maximum size of an integer, in bytes. Printing or multiplying an integer takes time
/// quadratic in its size, and the VM does not yield to other processes meanwhile.
pub const MAX_INTEGER: usize = 1024;
/// The maximum number of keys in one map. The limit bounds the time that the VM can spend on keys
/// whose hashes collide.
pub const MAX_KEYS: usize = 16_384;

/// The version byte with which an encoded term begins.
pub const VERSION: u8 = 131;

// The tags that the check accepts.
const FLOAT: u8 = 70;
const SMALL_INTEGER: u8 = 97;
const INTEGER: u8 = 98;
const LATIN1_ATOM: u8 = 100;
const SMALL_TUPLE: u8 = 104;
const LARGE_TUPLE: u8 = 105;
const NIL: u8 = 106;
const STRING: u8 = 107;
const LIST: u8 = 108;
const BINARY: u8 = 109;
const SMALL_BIG: u8 = 110;
const LARGE_BIG: u8 = 111;
const SMALL_LATIN1_ATOM: u8 = 115;
const MAP: u8 = 116;
const ATOM: u8 = 118;
const SMALL_ATOM: u8 = 119;

/// The size of a heap word on a 64-bit VM, in bytes.
const WORD: usize = 8;

/// The reason why an encoded term is refused. The numbers are part of the wire protocol: a peer
/// receives them in the answer to its request (see "Data alone" in docs/protocol.md).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fault {
    /// The bytes are not exactly one well-formed term.
    Malformed = 1,
    /// The term contains a fun.
    Fun = 2,
    /// The term contains a pid, a port or a reference.
    Identifier = 3,
    /// The term is compressed.
    Compressed = 4,
    /// The term contains a bitstring, or has another tag that is not accepted.
    OtherType = 5,
    /// The term contains an atom that does not exist in this VM.
    NewAtom = 6,
    /// The term is nested more deeply than [`MAX_DEPTH`].
    TooDeep = 7,
    /// The term contains an integer of more than [`MAX_INTEGER`] bytes.
    LargeInteger = 8,
    /// The term contains a map with more than [`MAX_KEYS`] keys.
    LargeMap = 9,
    /// The decoded term would take more memory than the caller's limit.
    LargeTerm = 10,
    /// A map has two keys that the VM's hash function cannot tell apart, or lies within more than
    /// [`keys::MAX_NESTING`] keys of other maps.
    Keys = 13,
}

/// A fault, and the byte offset of the tag at which the fault was found.
pub type Finding = (Fault, usize);

/// Checks that `bytes` encode exactly one term of plain data. Returns an upper bound on the bytes
/// of memory that the decoded term takes, or a fault if that bound exceeds `limit`.
///
/// `is_known` is called with the encoding of each atom, including its tag and length, and returns
/// whether that atom exists.
pub fn check(
    bytes: &[u8],
    limit: usize,
    mut is_known: impl FnMut(&[u8]) -> bool,
) -> Result<usize, Finding> {
    let mut input = Input(bytes.strip_prefix(&[VERSION]).ok_or((Fault::Malformed, 0))?);
    // `open[depth]` counts the elements still to be read of the tuple, list or map at that depth.
    let (mut open, mut depth, mut size) = ([0; MAX_DEPTH + 1], 0, 0usize);
    open[0] = 1;
    loop {
        let offset = bytes.len() - input.0.len();
        while open[depth] == 0 {
            if depth == 0 {
                return if input.0.is_empty() { Ok(size) } else { Err((Fault::Malformed, offset)) };
            }
            depth -= 1;
        }
        open[depth] -= 1;
        let item = input.item().map_err(|fault| (fault, offset))?;
        size = size.saturating_add(item.size);
        if size > limit {
            return Err((Fault::LargeTerm, offset));
        }
        if item.is_atom && !is_known(&bytes[offset..bytes.len() - input.0.len()]) {
            return Err((Fault::NewAtom, offset));
        }
        if item.parts > 0 {
            depth += 1;
            *open.get_mut(depth).ok_or((Fault::TooDeep, offset))? = item.parts;
        }
    }
}

/// Returns the bytes of memory that a decoded binary takes. The VM stores a binary of more than 64
/// bytes outside the process heap, which costs one header on the heap and another outside it.
fn binary_size(length: usize) -> usize {
    WORD * if length > 64 { 12 } else { 3 } + length
}

/// A summary of one encoded term, not counting the terms nested inside it.
#[derive(Default)]
struct Item {
    /// The bytes of memory that the decoded term takes on a 64-bit VM, without its nested terms.
    size: usize,
    /// The number of directly nested terms that follow in the encoding.
    parts: usize,
    is_atom: bool,
}

/// The part of the encoded term that has not been read yet.
struct Input<'a>(&'a [u8]);

impl<'a> Input<'a> {
    /// Reads the next tag and its own data, and stops before any nested terms.
    fn item(&mut self) -> Result<Item, Fault> {
        let sized = |size| Item { size, ..Item::default() };
        let tag = self.take(1)?[0];
        let length = match tag {
            SMALL_TUPLE | SMALL_BIG | SMALL_LATIN1_ATOM | SMALL_ATOM => self.length(1)?,
            STRING | LATIN1_ATOM | ATOM => self.length(2)?,
            LARGE_TUPLE | LIST | BINARY | LARGE_BIG | MAP => self.length(4)?,
            _ => 0,
        };
        let words = |count: usize| count.saturating_mul(WORD);
        match tag {
            NIL => Ok(sized(0)),
            SMALL_INTEGER => self.take(1).map(|_| sized(0)),
            INTEGER => self.take(4).map(|_| sized(0)),
            FLOAT => self.float().map(|()| sized(words(2))),
            SMALL_BIG | LARGE_BIG if length > MAX_INTEGER => Err(Fault::LargeInteger),
            SMALL_BIG | LARGE_BIG => self.integer(length).map(|()| sized(words(2) + length)),
            LATIN1_ATOM | SMALL_LATIN1_ATOM | ATOM | SMALL_ATOM => {
                self.take(length).map(|_| Item { is_atom: true, ..sized(0) })
            }
            STRING => self.take(length).map(|_| sized(words(2 * length))),
            BINARY => self.take(length).map(|_| sized(binary_size(length))),
            SMALL_TUPLE | LARGE_TUPLE => Ok(Item { parts: length, ..sized(words(length + 1)) }),
            // A list is encoded as its elements followed by its tail, hence the extra part.
            LIST => Ok(Item { parts: length + 1, ..sized(words(2 * length)) }),
            MAP if length > MAX_KEYS => Err(Fault::LargeMap),
            // The VM stores a map of more than 32 keys as a hash trie, which takes more memory per
            // key.
            MAP => Ok(Item {
                parts: 2 * length,
                ..sized(words(4 + length * if length > 32 { 6 } else { 2 }))
            }),
            // NEW_FUN_EXT, EXPORT_EXT and FUN_EXT.
            112 | 113 | 117 => Err(Fault::Fun),
            // The old and new encodings of pids, ports and references.
            88..=90 | 101..=103 | 114 | 120 => Err(Fault::Identifier),
            80 => Err(Fault::Compressed),
            _ => Err(Fault::OtherType),
        }
    }

    /// Reads a big-endian length field of `width` bytes. The field counts bytes or terms, and every
    /// term takes at least one byte, so a length greater than the rest of the input is malformed.
    fn length(&mut self, width: usize) -> Result<usize, Fault> {
        let length = self.take(width)?.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte));
        if length <= self.0.len() { Ok(length) } else { Err(Fault::Malformed) }
    }

    /// Reads an IEEE 754 double, and refuses infinities and NaN, which Erlang does not have.
    fn float(&mut self) -> Result<(), Fault> {
        let number = self.take(8)?.try_into().map(f64::from_be_bytes);
        if number.is_ok_and(f64::is_finite) { Ok(()) } else { Err(Fault::Malformed) }
    }

    /// Reads the sign and digits of a big integer. Only the canonical form that the VM itself
    /// writes is accepted, because the VM assumes that the most significant digit is not zero.
    fn integer(&mut self, length: usize) -> Result<(), Fault> {
        match self.take(length + 1)? {
            [0 | 1, .., 1..=255] => Ok(()),
            _ => Err(Fault::Malformed),
        }
    }

    fn take(&mut self, length: usize) -> Result<&'a [u8], Fault> {
        self.0.split_off(..length).ok_or(Fault::Malformed)
    }
}
