//! Documents as bytes and as text, and what an authority makes of them.

use std::collections::BTreeSet;

use barrel_quic_identity::ca::{Certificate, Document, Kind, Lineage, Metadata, armour};
use barrel_quic_identity::store::Store;
use barrel_quic_identity::{
    ErrorKind, Identity, Pattern, PublicKey, Reason, envelope::announcement, envelope::signed,
};
use proptest::prelude::*;
use support::{NOW, Node};

mod support;

fn key(seed: u8) -> Identity {
    Identity::from_seed(&[seed; 32])
}

fn certify(ca: u8, issued: u64, metadata: Metadata) -> barrel_quic_identity::Result<Document> {
    let terms =
        Certificate { expires: NOW + 1000, names: Pattern::parse("a@*")?, metadata, guest: false };
    Document::certify(&key(ca), key(1).public(), issued, terms)
}

fn samples() -> [Document; 3] {
    [
        certify(3, NOW, [("role".into(), "worker".into())].into()).unwrap(),
        Document::revoke(&key(3), key(1).public(), NOW).unwrap(),
        Document::endorse(&key(3), &key(4), NOW, NOW + 1000).unwrap(),
    ]
}

fn store() -> (Store, tempfile::TempDir) {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ca.pub"), key(3).public().0).unwrap();
    (Store::new(folder.path()), folder)
}

fn read(text: &[u8]) -> barrel_quic_identity::Result<Vec<Document>> {
    Document::decode_all(&armour::unwrap(text)?)
}

#[test]
fn the_documented_vectors_are_what_is_signed() {
    let text = armour::wrap(&samples());
    assert!(support::doc("protocol.md").contains(&text), "{text}");
}

#[test]
fn no_altered_or_missing_byte_goes_unnoticed() {
    for document in samples() {
        for offset in 0..document.bytes().len() {
            let mut bytes = document.bytes().to_vec();
            bytes[offset] ^= 1;
            for damaged in [&bytes, &document.bytes()[..offset]] {
                assert_eq!(read(damaged).unwrap_err().kind, ErrorKind::BadDocument, "{offset}");
            }
        }
    }
}

#[test]
fn text_survives_chats_and_editors() {
    let (documents, text) = (samples(), armour::wrap(&samples()));
    let pasted = [
        text.replace('\n', " "),
        text.replace('\n', "\n> "),
        text.replace("--", "\u{2014}").replace(' ', "\u{a0}"),
        text.replace("QUIC ", "QUIC\n"),
        format!("Here you go:\n```\n{text}```\nthanks!"),
    ];
    for bytes in [text.clone()].iter().chain(&pasted).flat_map(|text| support::as_saved(text)) {
        assert_eq!(read(&bytes).unwrap(), documents);
    }
    let legacy: Vec<_> = text.bytes().map(|c| if c == b'-' { 0x96 } else { c }).collect();
    assert_eq!(read(&legacy).unwrap(), documents);
    let bare: String = text.lines().skip(1).take_while(|line| !line.starts_with('-')).collect();
    assert_eq!(read(bare.as_bytes()).unwrap(), documents[..1]);
    let cut = read(&text.as_bytes()[..text.len() - 60]).unwrap_err();
    assert_eq!(cut.message, "it is cut short or damaged");
}

#[test]
fn metadata_that_could_harm_a_terminal_or_a_hello_is_refused() {
    let many = (0..10).map(|n| (n.to_string(), "x".repeat(255))).collect();
    let one = |key: &str, value: &str| Metadata::from([(key.into(), value.into())]);
    for metadata in [one("a", "\u{1b}[2J"), one("", "b"), one("a b", "c"), many] {
        assert_eq!(certify(3, NOW, metadata).unwrap_err().kind, ErrorKind::BadOption);
    }
}

#[test]
fn a_revocation_covers_certificates_up_to_its_time_and_of_earlier_cas() {
    let ((store, _folder), [_, revocation, endorsement]) = (store(), samples());
    let verdict = |ca, issued| {
        let certificate = certify(ca, issued, Metadata::new()).unwrap();
        let vetting = store.get().unwrap().vet(&[key(1).public()], certificate.bytes(), NOW);
        vetting.and_then(|vetting| vetting).err().map(|refusal| refusal.reason)
    };
    store
        .accept_from_peer(&Document::encode_all([&revocation, &endorsement]), &Default::default())
        .unwrap();
    let revoked = Some(Reason::Revoked);
    assert_eq!(
        [verdict(3, NOW - 1), verdict(3, NOW), verdict(3, NOW + 1)],
        [revoked, revoked, None]
    );
    // A thief of the old CA's key can write any time, and still cannot outdo the new one.
    store
        .accept_from_peer(
            Document::revoke(&key(4), key(1).public(), NOW).unwrap().bytes(),
            &Default::default(),
        )
        .unwrap();
    assert_eq!([verdict(3, u64::MAX), verdict(4, NOW + 1)], [revoked, None]);
}

#[test]
fn a_placed_revocation_counts_though_its_ca_is_not_known() {
    let (store, folder) = store();
    let revocation = Document::revoke(&key(4), key(1).public(), NOW + 1).unwrap();
    std::fs::create_dir(folder.path().join("revoked")).unwrap();
    std::fs::write(folder.path().join("revoked/placed"), armour::wrap([&revocation])).unwrap();
    let vetting = store.get().unwrap().vet(&[key(1).public()], samples()[0].bytes(), NOW);
    assert_eq!(vetting.unwrap_err().reason, Reason::Revoked);
}

#[test]
fn an_endorsement_outlives_the_certificate_that_brought_it() {
    let node = Node::new("a@host", 1);
    let (folder, [_, _, endorsement]) = (node.folder.path(), samples());
    let text = armour::wrap([&certify(4, NOW, Metadata::new()).unwrap(), &endorsement]);
    std::fs::write(folder.join("ca.pub"), key(3).public().0).unwrap();
    std::fs::write(folder.join("node.cert"), text).unwrap();
    node.trust.open().unwrap();
    std::fs::remove_file(folder.join("node.cert")).unwrap();
    assert_eq!(Store::new(folder).get().unwrap().endorsements(), [endorsement]);
}

#[test]
fn a_line_of_cas_is_the_same_from_any_anchor_and_never_bends_back() {
    let endorse = |old, new, end| Document::endorse(&key(old), &key(new), NOW, end).unwrap();
    let line = [endorse(3, 4, 900), endorse(4, 5, 500), endorse(5, 6, 700)];
    for anchor in 3..=6 {
        let mut lineage = Lineage::new(key(anchor).public());
        lineage.extend(&[2, 0, 1].map(|index| line[index].clone()));
        assert_eq!(lineage.extend(&[endorse(6, 3, 1), endorse(4, 9, 1), endorse(3, 4, 1)]), []);
        assert_eq!(lineage.endorsements(), line);
        assert_eq!([1, 2, 3, 4].map(|n| lineage.deadline(n)), [500, 500, 700, u64::MAX]);
    }
}

#[test]
fn ten_thousand_revocations_are_stored_and_read_again() {
    let ((store, folder), ca) = (store(), key(3));
    let keys: Vec<PublicKey> = (0..100).map(|seed| key(seed).public()).collect();
    let revoke = |n: usize| Document::revoke(&ca, keys[n % 100], n as u64).unwrap();
    let all: Vec<_> = (0..10_000).map(revoke).collect();
    let intake = store.accept(&Document::encode_all(&all), Kind::Revocation).unwrap();
    assert_eq!((intake.fresh.len(), intake.saved), (10_000, Ok(())));
    let again = Store::new(folder.path()).get().unwrap();
    assert_eq!(again.digest(), store.get().unwrap().digest());
    assert_eq!(again.revocations().map(Document::issued).collect::<BTreeSet<_>>().len(), 10_000);

    // They are verified in batches, in which one that is damaged must still be found.
    let mut damaged = Document::encode_all(&all[..100]);
    damaged[50 * all[0].bytes().len() + 70] ^= 1;
    std::fs::write(folder.path().join("revoked/placed.pem"), damaged).unwrap();
    let error = Store::new(folder.path()).get().unwrap_err();
    assert!(error.message.contains("placed.pem: the revocation's signature is wrong"), "{error}");
}

/// The CA of 0.1.0 signs such revocations.
#[test]
fn a_revocation_of_a_fingerprint_is_one_of_its_key() {
    let (store, _folder) = store();
    let mut keys = (10..).map(|seed| key(seed).public());
    let victim = keys.find(|key| PublicKey(key.digest()).is_sound()).unwrap();
    let revocation = Document::revoke(&key(3), PublicKey(victim.digest()), NOW).unwrap();
    store.accept_from_peer(revocation.bytes(), &Default::default()).unwrap();
    assert_eq!(store.get().unwrap().vet(&[victim], &[], NOW).unwrap_err().reason, Reason::Revoked);
}

#[test]
fn one_file_that_cannot_be_read_holds_up_no_other_and_undoes_nothing() {
    let ((store, folder), [certificate, revocation, _]) = (store(), samples());
    let write = |name, text: &str| std::fs::write(folder.path().join(name), text).unwrap();
    write("node.cert", &armour::wrap([&certificate]));
    store.get().unwrap();
    std::fs::create_dir(folder.path().join("revoked")).unwrap();
    ["ca.pub", "node.cert", "revoked/a.pem"].into_iter().for_each(|name| write(name, "-----BEGIN"));
    write("revoked/b.pem", &armour::wrap([&revocation]));
    assert!(store.reload(true).unwrap_err().message.contains("ca.pub"));
    let known = store.get().unwrap();
    assert_eq!(known.lineage().map(Lineage::current), Some(key(3).public()));
    assert_eq!(known.credentials(&[key(1).public()]), certificate.bytes());
    assert_eq!(known.revocations().collect::<Vec<_>>(), [&revocation]);
}

#[test]
fn a_signature_for_one_purpose_passes_for_no_other() {
    let (node, cluster, ip) = (Node::new("a@host", 1), [9; 8], [10, 0, 0, 1]);
    let address = std::net::SocketAddrV4::new(ip.into(), 1);
    let datagram =
        announcement::announce(&node.trust, &cluster, node.profile.clone(), address, NOW).unwrap();
    let (prefix, sealed) = datagram.split_at(12);
    let error = signed::verify(&node.trust, sealed, None, NOW).unwrap_err();
    assert_eq!(error.kind, ErrorKind::Refused(Reason::BadSignature));

    // The same bytes but for the signature, as an application could have them signed.
    let payload = [&cluster[..], &ip, &[0, 1, 0]].concat();
    let lookalike = signed::sign(&node.trust, node.profile.name.clone(), &payload, NOW).unwrap();
    assert_eq!(lookalike[..sealed.len() - 64], sealed[..sealed.len() - 64]);
    let read_it =
        |bytes: &[u8]| announcement::read(&node.trust, false, &cluster, ip.into(), bytes, NOW);
    assert!(read_it(&datagram).is_some() && read_it(&[prefix, &lookalike].concat()).is_none());
}

proptest! {
    #![proptest_config(support::seeded())]

    #[test]
    fn a_certificate_reads_as_it_was_written(
        metadata in prop::collection::btree_map("[a-z._-]{1,9}", "\\PC{0,20}", 0..9),
        issued: u64,
    ) {
        let certificate = certify(3, issued, metadata).unwrap();
        prop_assert_eq!(read(armour::wrap([&certificate]).as_bytes()).unwrap(), [certificate]);
    }
}
