//! Tests of which terms the data check accepts, and which fault it reports for the others.
//! `data_SUITE` also tests the check against terms that the VM itself has encoded.

use barrel_quic_data::atoms::replace_unknown;
use barrel_quic_data::keys::{MAX_NESTING, check_keys};
use barrel_quic_data::{Fault, MAX_DEPTH, MAX_INTEGER, MAX_KEYS, check};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;

fn verdict(term: &[u8]) -> Result<usize, Fault> {
    check(&[&[131], term].concat(), usize::MAX, |_| true).map_err(|(fault, _)| fault)
}

fn counted(tag: u8, count: usize, rest: &[u8]) -> Vec<u8> {
    [&[tag][..], &(count as u32).to_be_bytes(), rest].concat()
}

#[test]
fn no_tag_but_those_of_data_is_taken() {
    let is_taken = |tag: &u8| {
        let fillings = [0, 1].into_iter().flat_map(|last| (0..10).map(move |zeros| (zeros, last)));
        fillings
            .flat_map(|(zeros, last)| [&[][..], &[106], &[0, 1]].map(|end| (zeros, last, end)))
            .any(|(zeros, last, end)| {
                verdict(&[&[*tag][..], &vec![0; zeros], &[last], end].concat()).is_ok()
            })
            || verdict(&[*tag]).is_ok()
    };
    let taken: Vec<u8> = (0..=255).filter(is_taken).collect();
    assert_eq!(
        taken,
        [70, 97, 98, 100, 104, 105, 106, 107, 108, 109, 110, 111, 115, 116, 118, 119]
    );
}

#[test]
fn each_limit_takes_its_last_and_refuses_the_next() {
    let nested = |depth| [[104, 1].repeat(depth), vec![106]].concat();
    let integer = |size| counted(111, size, &vec![1; size + 1]);
    let map = |keys| counted(116, keys, &vec![106; 2 * keys]);
    assert!(
        [nested(MAX_DEPTH), integer(MAX_INTEGER), map(MAX_KEYS)]
            .iter()
            .all(|term| verdict(term).is_ok())
    );
    assert_eq!(verdict(&nested(MAX_DEPTH + 1)), Err(Fault::TooDeep));
    assert_eq!(verdict(&integer(MAX_INTEGER + 1)), Err(Fault::LargeInteger));
    assert_eq!(verdict(&map(MAX_KEYS + 1)), Err(Fault::LargeMap));
    // When the tail of a list is encoded as another list, each tail adds one level of nesting.
    let tails = [counted(108, 1, &[106]).repeat(MAX_DEPTH + 1), vec![106]].concat();
    assert_eq!(verdict(&tails), Err(Fault::TooDeep));
}

#[test]
fn a_length_that_lies_is_refused() {
    for tag in [105, 108, 109, 111, 116] {
        assert_eq!(verdict(&counted(tag, u32::MAX as usize, &[106; 8])), Err(Fault::Malformed));
    }
    assert_eq!(verdict(&[104, 2, 106]), Err(Fault::Malformed));
    assert_eq!(verdict(&[104, 1, 106, 106]), Err(Fault::Malformed));
}

#[test]
fn a_finding_points_at_its_tag() {
    let term = [131, 104, 2, 119, 1, b'a', 119, 1, b'b'];
    assert_eq!(check(&term, 100, |atom| atom == [119, 1, b'a']), Err((Fault::NewAtom, 6)));
    assert_eq!(check(&term, 23, |_| true), Err((Fault::LargeTerm, 1)));
}

#[test]
fn keys_collide_if_their_hashes_match_with_the_first_salt_and_any_other() {
    let pair = [&[131][..], &counted(116, 2, &[97, 1, 106, 104, 0, 106])].concat();
    let verdict =
        |other| check_keys(&pair, |key| if key == [97, 1] { Some([1; 4]) } else { other });
    assert_eq!(verdict(Some([1, 2, 2, 2])), Ok(()));
    assert_eq!(verdict(Some([2, 1, 1, 1])), Ok(()));
    for collision in [[1, 1, 2, 2], [1, 2, 1, 2], [1, 2, 2, 1]] {
        assert_eq!(verdict(Some(collision)), Err((Fault::Keys, 1)));
    }
    assert_eq!(verdict(None), Err((Fault::Malformed, 1)));
}

#[test]
fn a_byte_is_hashed_a_bounded_number_of_times() {
    let wrap = |inner: Vec<u8>, _| counted(116, 2, &[&inner[..], &[106, 97, 1, 106]].concat());
    let nested = |maps| [vec![131], (0..maps).fold(vec![106], wrap)].concat();
    let hash = |key: &[u8]| Some([key.len() as u32; 4]);
    assert_eq!(check_keys(&nested(MAX_NESTING + 1), hash), Ok(()));
    assert!(matches!(check_keys(&nested(MAX_NESTING + 2), hash), Err((Fault::Keys, _))));
}

#[test]
fn an_atom_that_no_vm_could_have_is_not_replaced() {
    let long =
        |tag, text: &[u8]| [&[131, tag][..], &(text.len() as u16).to_be_bytes(), text].concat();
    let fault = |term: Vec<u8>| replace_unknown(&term, usize::MAX, |_| false).err();
    for (tag, character) in [(100, &[0xe9][..]), (118, "日".as_bytes())] {
        assert_eq!(fault(long(tag, &character.repeat(255))), None);
        assert_eq!(fault(long(tag, &character.repeat(256))), Some((Fault::Malformed, 1)));
    }
    for not_utf8 in [&[0xe9][..], &[0xc0, 0x80], &[0xed, 0xa0, 0x80]] {
        assert_eq!(fault(long(118, not_utf8)), Some((Fault::Malformed, 1)));
    }
}

/// Generates an encoded term, and the same term with binaries for the atoms that end in `x`.
fn term_and_replaced() -> impl Strategy<Value = (Vec<u8>, Vec<u8>)> {
    let atom = ("[a-c\u{e0}-\u{ff}]{0,40}[kx]", proptest::sample::select(&[100, 115, 118, 119]));
    let atom = atom.prop_map(|(name, tag): (String, u8)| {
        let text =
            if tag < 118 { name.chars().map(|c| c as u8).collect() } else { Vec::from(&*name) };
        let head: &[u8] = if tag & 1 == 0 { &[tag, 0] } else { &[tag] };
        let atom = [head, &[text.len() as u8], &text].concat();
        let binary = counted(109, name.len(), name.as_bytes());
        (atom.clone(), if name.ends_with('x') { binary } else { atom })
    });
    // The contents of this binary look like an unknown atom.
    let decoy = counted(109, 3, &[119, 1, b'x']);
    prop_oneof![4 => atom, 1 => Just((decoy.clone(), decoy))].prop_recursive(4, 24, 4, |part| {
        let pairs = proptest::collection::vec([part.clone(), part], 1..3);
        (pairs, 0..3usize).prop_map(|(pairs, kind)| {
            let (tag, count) =
                [(105, 2 * pairs.len()), (108, 2 * pairs.len() - 1), (116, pairs.len())][kind];
            let (before, after): (Vec<_>, Vec<_>) = pairs.into_iter().flatten().unzip();
            (counted(tag, count, &before.concat()), counted(tag, count, &after.concat()))
        })
    })
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(1000) })]

    #[test]
    fn only_unknown_atoms_are_replaced_and_they_count_towards_the_limit((term, expected) in term_and_replaced()) {
        let (term, expected) = ([vec![131], term].concat(), [vec![131], expected].concat());
        let is_known = |atom: &[u8]| !atom.ends_with(b"x");
        let size = check(&expected, usize::MAX, is_known).unwrap();
        prop_assert_eq!(replace_unknown(&term, size, is_known), Ok(expected.into()));
        let within_less = replace_unknown(&term, size.saturating_sub(1), is_known);
        prop_assert!(size == 0 || matches!(within_less, Err((Fault::LargeTerm, _))));
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..ProptestConfig::with_cases(20_000) })]

    #[test]
    fn no_term_is_the_beginning_of_another(
        term in proptest::collection::vec(proptest::sample::select(&[0, 0, 1, 2, 97, 104, 106, 107, 108, 116, 119]), 1..12),
    ) {
        let whole = (1..=term.len()).filter(|&end| verdict(&term[..end]).is_ok()).count();
        prop_assert!(whole <= 1);
    }
}
