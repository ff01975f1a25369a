//! A node learns from a bundle only what its CA has signed, learns nothing from a bundle that it
//! refuses, and never forgets. No error holds a control byte.
//!
//! Random bytes never pass the checksum, so the input is also read as a recipe for a series of
//! bundles, each of which is given a correct checksum.
#![no_main]

use std::sync::LazyLock;

use barrel_quic_identity::ca::{Authority, Bundle, Certificate, Document};
use barrel_quic_identity::store::Store;
use barrel_quic_identity::{Identity, Pattern, PublicKey};
use base64ct::{Base64, Encoding};
use sha2::{Digest, Sha256};

struct World {
    /// A node that has only the first CA's ca.pub.
    fresh: Authority,
    /// The keys of that CA, of its successor, and of an unrelated CA.
    cas: [PublicKey; 3],
    /// Everything that the CA and its successor have signed.
    genuine: Vec<Document>,
    /// Correctly signed documents of the unrelated CA.
    foreign: Vec<Document>,
    /// A certificate for each key and kind, which is older than all the others. A peer that shows
    /// one reveals which certificate the node has learnt for it.
    oldest: Vec<Document>,
}

static WORLD: LazyLock<World> = LazyLock::new(|| {
    let [ca, next, stranger, a, b] = [1, 2, 3, 4, 5].map(|seed| Identity::from_seed(&[seed; 32]));
    let keys = [a.public(), b.public()];
    let certificates = |issuer: &Identity, issued| {
        let each = keys.into_iter().flat_map(|key| [(key, false), (key, true)]);
        let certify = |(key, guest)| {
            let metadata = [("role".into(), "hub".into())].into();
            let names = Pattern::parse("app@*").unwrap();
            let terms = Certificate { expires: 1000, names, metadata, guest };
            Document::certify(issuer, key, issued, terms).unwrap()
        };
        each.map(certify).collect::<Vec<_>>()
    };
    let signed_by = |issuer: &Identity| {
        let revocations = keys.map(|key| Document::revoke(issuer, key, 15).unwrap());
        [certificates(issuer, 10), certificates(issuer, 20), revocations.into()].concat()
    };
    let endorsement = |old, new| vec![Document::endorse(old, new, 30, 500).unwrap()];
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ca.pub"), ca.public().to_text()).unwrap();
    World {
        fresh: Authority::clone(&Store::new(folder.path()).get().unwrap()),
        cas: [&ca, &next, &stranger].map(Identity::public),
        genuine: [signed_by(&ca), signed_by(&next), endorsement(&ca, &next)].concat(),
        foreign: [signed_by(&stranger), endorsement(&stranger, &a)].concat(),
        oldest: certificates(&ca, 1),
    }
});

libfuzzer_sys::fuzz_target!(init: check_that_a_genuine_bundle_is_learnt(), |bytes: &[u8]| {
    let mut authority = WORLD.fresh.clone();
    apply(&mut authority, bytes);
    let all: Vec<_> = WORLD.genuine.iter().chain(&WORLD.foreign).collect();
    let header = |ca: u8| [&[1][..], &WORLD.cas[usize::from(ca) % 3].0].concat();
    let mut contents = header(0);
    for &[step, x, y, z] in bytes.as_chunks().0 {
        let offset = usize::from(u16::from_be_bytes([x, y])) % contents.len();
        match step % 8 {
            0 => {
                apply(&mut authority, &seal(&contents));
                contents = header(x);
            }
            1 => contents[offset] ^= z,
            2 => contents.truncate(offset + 1),
            3 => contents.insert(offset, z),
            _ => contents.extend(all[usize::from(x) % all.len()].bytes()),
        }
    }
    apply(&mut authority, &seal(&contents));
});

/// Fails at the start if the format has changed so that the recipes no longer get past the checksum.
fn check_that_a_genuine_bundle_is_learnt() {
    let mut authority = WORLD.fresh.clone();
    let contents = [&[1][..], &WORLD.cas[1].0, &Document::encode_all(&WORLD.genuine)].concat();
    apply(&mut authority, &seal(&contents));
    let (statements, certificates) = knowledge(&authority);
    assert_eq!((statements.len(), certificates.iter().flatten().count()), (5, 4));
}

fn seal(contents: &[u8]) -> Vec<u8> {
    let body = Base64::encode_string(&[contents, &Sha256::digest(contents)].concat());
    format!("-----BEGIN BARREL QUIC BUNDLE-----\n{body}\n-----END BARREL QUIC BUNDLE-----\n").into()
}

fn apply(authority: &mut Authority, text: &[u8]) {
    let before = knowledge(authority);
    let outcome = Bundle::parse(text).and_then(|bundle| authority.apply_bundle(bundle));
    let after = knowledge(authority);
    if let Err(error) = outcome {
        assert!(!error.message.contains(char::is_control));
        assert_eq!(before, after);
    }
    let (statements, certificates) = after;
    let mut learnt = statements.iter().chain(certificates.iter().flatten());
    assert!(learnt.all(|document| WORLD.genuine.contains(document)));
    assert!(before.0.iter().all(|statement| statements.contains(statement)));
    let age = |each: &Option<Document>| {
        each.as_ref().map(|document| (document.issuer() == WORLD.cas[1], document.issued()))
    };
    assert!(before.1.iter().zip(&certificates).all(|(old, new)| age(old) <= age(new)));
}

/// Returns a node's statements, and the certificate that it has learnt for each key and kind.
fn knowledge(authority: &Authority) -> (Vec<Document>, Vec<Option<Document>>) {
    let learnt = |shown: &Document| authority.successor(&[shown.subject()], shown.bytes()).cloned();
    (authority.statements().cloned().collect(), WORLD.oldest.iter().map(learnt).collect())
}
