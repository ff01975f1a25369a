//! The exchange of statements between the two ends of a guest link.

use std::sync::LazyLock;

use barrel_quic_identity::Identity;
use barrel_quic_identity::ca::Document;
use barrel_quic_identity::ca::reconcile::{Exchange, Message};
use barrel_quic_identity::store::Store;
use proptest::prelude::*;
use support::NOW;

mod support;

/// The size of a message that has no documents.
const SUMMARY: usize = 72;

fn key(seed: u8) -> Identity {
    Identity::from_seed(&[seed; 32])
}

/// The history of a CA, oldest first: 20 revocations, a rotation, and 1,000 more, which is over a page.
/// Times repeat, so that they cannot serve to tell revocations apart.
static HISTORY: LazyLock<Vec<Document>> = LazyLock::new(|| {
    let revoke = |ca, index: u64| {
        let holder = Identity::from_seed(&[index.to_be_bytes(); 4].concat().try_into().unwrap());
        Document::revoke(&key(ca), holder.public(), NOW + index.min(30)).unwrap()
    };
    let rotation = Document::endorse(&key(3), &key(4), NOW + 20, NOW + 99).unwrap();
    (0..20)
        .map(|n| revoke(3, n))
        .chain([rotation])
        .chain((20..1020).map(|n| revoke(4, n)))
        .collect()
});

struct End {
    store: Store,
    _folder: tempfile::TempDir,
}

fn end<'a>(ca: u8, statements: impl IntoIterator<Item = &'a Document>) -> End {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ca.pub"), key(ca).public().0).unwrap();
    let store = Store::new(folder.path());
    store.accept_from_peer(&Document::encode_all(statements), &Default::default()).unwrap();
    End { store, _folder: folder }
}

impl End {
    fn read<'a>(&self, bytes: &'a [u8]) -> Message<'a> {
        let message = Message::decode(bytes).unwrap();
        self.store.accept_from_peer(message.documents, &Default::default()).unwrap();
        message
    }

    fn statements(&self) -> Vec<Document> {
        self.store.get().unwrap().statements().cloned().collect()
    }
}

/// Runs an exchange to its end, and returns the size of each request and answer.
fn exchange(asker: &End, answerer: &End) -> Vec<usize> {
    let (mut exchange, mut sizes) = (Exchange::default(), Vec::new());
    let mut next = exchange.start(&asker.store.get().unwrap(), &[]);
    while let Some(request) = next {
        let answer = answerer.read(&request).answer(&answerer.store.get().unwrap(), &[]);
        sizes.extend([request.len(), answer.len()]);
        let answer = asker.read(&answer);
        next = exchange.next(&asker.store.get().unwrap(), &answer);
    }
    sizes
}

#[test]
fn ends_that_are_up_to_date_spend_only_a_digest_each() {
    assert_eq!(exchange(&end(3, &HISTORY[..25]), &end(4, &HISTORY[..25])), [SUMMARY; 2]);
}

#[test]
fn an_end_that_is_behind_is_sent_only_what_it_lacks() {
    // The endorsement goes with every page, and an asker that is ahead first gets an empty one.
    for (asker, answerer, pages) in [(25, 27, 1), (27, 25, 2)] {
        let cost = pages * HISTORY[20].bytes().len() + 2 * HISTORY[0].bytes().len();
        let (asker, answerer) = (end(3, &HISTORY[..asker]), end(3, &HISTORY[..answerer]));
        let sizes = exchange(&asker, &answerer);
        assert_eq!(sizes.iter().map(|size| size - SUMMARY).sum::<usize>(), cost, "{sizes:?}");
        assert_eq!([asker.statements().len(), answerer.statements().len()], [27, 27]);
    }
}

#[test]
fn a_long_history_crosses_in_pages_in_either_direction() {
    let full = end(3, &*HISTORY);
    let [puller, pushed_to] = [end(3, []), end(4, [])];
    for sizes in [exchange(&puller, &full), exchange(&full, &pushed_to)] {
        assert_eq!(sizes.iter().filter(|&&size| size > SUMMARY).count(), 2, "{sizes:?}");
        assert!(sizes.iter().all(|&size| size < 128 << 10), "{sizes:?}");
    }
    assert_eq!(
        [puller.statements(), pushed_to.statements()],
        [full.statements(), full.statements()]
    );
}

#[test]
fn ends_with_unrelated_cas_send_each_other_no_statement() {
    let foreign = Document::revoke(&key(9), key(1).public(), NOW).unwrap();
    let (ours, theirs) = (end(3, &HISTORY[..25]), end(9, [&foreign]));
    assert_eq!([exchange(&ours, &theirs), exchange(&theirs, &ours)], [[SUMMARY; 4]; 2]);
}

#[test]
fn an_answerer_that_always_has_another_page_cannot_keep_the_exchange_going() {
    let (authority, mut exchange) = (end(3, []).store.get().unwrap(), Exchange::default());
    let answer = [&key(3).public().0[..], &[7; 32], &[0; 8]].concat();
    let next = || exchange.next(&authority, &Message::decode(&answer).unwrap());
    assert_eq!(std::iter::from_fn(next).take(5000).count(), 1023);
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 48, ..support::seeded() })]

    #[test]
    fn any_two_ends_finish_with_all_that_either_had(has in any::<[[bool; 32]; 2]>()) {
        let ends = has.map(|has| end(3, HISTORY.iter().zip(has).filter(|(_, has)| *has).map(|(it, _)| it)));
        let before = [ends[0].statements(), ends[1].statements()].concat();
        exchange(&ends[0], &ends[1]);
        prop_assert_eq!(ends[0].statements(), ends[1].statements());
        prop_assert!(before.iter().all(|each| ends[0].statements().contains(each)));
    }
}
