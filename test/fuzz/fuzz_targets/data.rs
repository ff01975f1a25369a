//! The check takes just what a plain, recursive reading of the protocol's table takes.
#![no_main]

use barrel_quic_data::atoms::replace_unknown;
use barrel_quic_data::keys::{MAX_NESTING, check_keys};
use barrel_quic_data::{Fault, MAX_DEPTH, check};

libfuzzer_sys::fuzz_target!(|term: &[u8]| {
    let (bytes, mut rest) = ([&[131], term].concat(), term);
    let is_data = read(&mut rest, 0).is_some() && rest.is_empty();
    match check(&bytes, usize::MAX, |_| true) {
        Ok(size) => {
            assert!(is_data && size <= 24 * bytes.len());
            assert_eq!(check(&bytes, size, |_| true), Ok(size));
            let within_less = check(&bytes, size.saturating_sub(1), |_| true);
            assert!(size == 0 || matches!(within_less, Err((Fault::LargeTerm, _))));
            hashes_whole_terms_within_a_bound(&bytes);
            replaces_the_unknown_atoms_and_counts_them(&bytes, size);
        }
        Err(finding) => {
            assert!(!is_data && finding.1 <= bytes.len());
            assert_eq!(replace_unknown(&bytes, usize::MAX, |_| false), Err(finding));
        }
    }
});

fn replaces_the_unknown_atoms_and_counts_them(bytes: &[u8], size: usize) {
    let is_known = |atom: &[u8]| atom[atom.len() - 1] & 1 == 0;
    assert_eq!(replace_unknown(bytes, size, |_| true).as_deref(), Ok(bytes));
    match replace_unknown(bytes, usize::MAX, is_known) {
        Ok(replaced) => {
            let mut rest = &replaced[1..];
            assert!(read(&mut rest, 0).is_some() && rest.is_empty());
            assert!(replaced.len() <= 3 * bytes.len());
            let grown = check(&replaced, usize::MAX, is_known).expect("no unknown atom is left");
            assert_eq!(grown == size, *replaced == *bytes);
            assert_eq!(replace_unknown(bytes, grown, is_known), Ok(replaced));
            let within_less = replace_unknown(bytes, grown.saturating_sub(1), is_known);
            assert!(grown == 0 || matches!(within_less, Err((Fault::LargeTerm, _))));
        }
        Err((fault, offset)) => {
            assert!(fault == Fault::Malformed && [100, 118, 119].contains(&bytes[offset]));
        }
    }
}

fn hashes_whole_terms_within_a_bound(bytes: &[u8]) {
    let mut hashed = 0;
    let verdict = check_keys(bytes, |mut key| {
        hashed += key.len();
        assert!(read(&mut key, 0).is_some() && key.is_empty());
        Some([hashed as u32; 4])
    });
    assert!(matches!(verdict, Ok(()) | Err((Fault::Keys, _))));
    assert!(hashed <= (MAX_NESTING + 1) * bytes.len());
}

/// The inputs are too short for the limit on keys.
fn read(input: &mut &[u8], depth: usize) -> Option<()> {
    (depth <= MAX_DEPTH).then_some(())?;
    let (bytes, parts) = match number(input, 1)? {
        106 => (0, 0),
        97 => (1, 0),
        98 => (4, 0),
        70 => return (number(input, 8)? >> 52 & 0x7ff != 0x7ff).then_some(()),
        tag @ (110 | 111) => {
            let length = number(input, if tag == 110 { 1 } else { 4 })?;
            let (sign, digits) = (number(input, 1)?, input.split_off(..length)?);
            return (length <= 1024 && sign < 2 && *digits.last()? != 0).then_some(());
        }
        115 | 119 => (number(input, 1)?, 0),
        100 | 107 | 118 => (number(input, 2)?, 0),
        109 => (number(input, 4)?, 0),
        104 => (0, number(input, 1)?),
        105 => (0, number(input, 4)?),
        108 => (0, number(input, 4)? + 1),
        116 => (0, number(input, 4)? * 2),
        _ => return None,
    };
    input.split_off(..bytes)?;
    (0..parts).try_for_each(|_| read(input, depth + 1))
}

fn number(input: &mut &[u8], width: usize) -> Option<usize> {
    Some(input.split_off(..width)?.iter().fold(0, |sum, &byte| sum << 8 | usize::from(byte)))
}
