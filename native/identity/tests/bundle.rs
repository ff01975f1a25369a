//! The trust bundle as text, and what a node learns from it.

use barrel_quic_identity::admission::{Mode, Policy};
use barrel_quic_identity::ca::{Bundle, Certificate, Document, Sender};
use barrel_quic_identity::{ErrorKind, Home, Identity, KeyFolder, Pattern, Reason, Result, Trust};
use base64ct::{Base64, Encoding};
use sha2::{Digest, Sha256};
use support::NOW;

mod support;

const OWN: u8 = 1;
const PEER: u8 = 2;
const CA: u8 = 3;
const NEXT_CA: u8 = 4;
const STRANGER: u8 = 5;

fn key(seed: u8) -> Identity {
    Identity::from_seed(&[seed; 32])
}

/// A certificate that holds for a second from its time of issue.
fn certify(ca: u8, holder: u8, issued: u64, role: &str, guest: bool) -> Document {
    let (names, metadata) = (Pattern::parse("a@*").unwrap(), [("role".into(), role.into())].into());
    let terms = Certificate { expires: issued + 1000, names, metadata, guest };
    Document::certify(&key(ca), key(holder).public(), issued, terms).unwrap()
}

fn revoke(ca: u8, holder: u8, time: u64) -> Document {
    Document::revoke(&key(ca), key(holder).public(), time).unwrap()
}

fn endorsement() -> Document {
    Document::endorse(&key(CA), &key(NEXT_CA), NOW, NOW + 5000).unwrap()
}

fn bundle(ca: u8, documents: &[Document]) -> String {
    Bundle::encode(key(ca).public(), documents).unwrap()
}

/// Wraps any contents as a bundle with a right checksum, as a forger would.
fn with_checksum(contents: &[u8]) -> String {
    let body = Base64::encode_string(&[contents, &Sha256::digest(contents)].concat());
    format!("-----BEGIN BARREL QUIC BUNDLE-----\n{body}\n-----END BARREL QUIC BUNDLE-----\n")
}

struct Node {
    trust: Trust,
    folder: tempfile::TempDir,
}

impl Node {
    fn new(own: Option<Document>) -> Self {
        let folder = tempfile::tempdir().unwrap();
        let write = |name, bytes: &[u8]| std::fs::write(folder.path().join(name), bytes).unwrap();
        write("node.key", &[OWN; 32]);
        write("ca.pub", &key(CA).public().0);
        write("bundle.pem", bundle(CA, &[]).as_bytes());
        own.iter().for_each(|own| write("node.cert", own.bytes()));
        let home = Home::from(KeyFolder::new(folder.path()).unwrap());
        let home = home.with_bundle(&folder.path().join("bundle.pem")).unwrap();
        let trust = Trust::new(home, Policy { mode: Mode::Ca, ..Policy::default() });
        trust.open().unwrap();
        Self { trust, folder }
    }

    fn give(&self, text: &str) -> Result<()> {
        std::fs::write(self.folder.path().join("bundle.pem"), text).unwrap();
        self.trust.reload()
    }

    /// The role by which the peer is judged at a time, on a dist link and on a guest link.
    fn roles(&self, shown: &[u8], now: u64) -> [std::result::Result<String, Reason>; 2] {
        let (authority, keys) = (self.trust.authority().unwrap(), [key(PEER).public()]);
        [authority.vet(&keys, shown, now), authority.vet_guest(&keys, shown, now)].map(|verdict| {
            verdict.flatten().map(|it| it.terms.metadata["role"].clone()).map_err(|it| it.reason)
        })
    }

    fn is_outdated(&self) -> bool {
        self.trust.faulty_files().iter().any(|warning| warning.contains("is older than a bundle"))
    }
}

fn both(role: &str) -> [std::result::Result<String, Reason>; 2] {
    [Ok(role.into()), Ok(role.into())]
}

#[test]
fn the_documented_vector_is_what_is_written() {
    let text = bundle(CA, &[revoke(CA, OWN, NOW)]);
    assert!(support::doc("protocol.md").contains(&text), "{text}");
}

#[test]
fn a_bundle_reads_as_manifests_leave_it() {
    let text =
        bundle(NEXT_CA, &[endorsement(), revoke(CA, OWN, NOW), certify(CA, PEER, NOW, "a", true)]);
    let summary = Bundle::parse(text.as_bytes()).unwrap().summary();
    assert_eq!((summary.certificates, summary.revocations, summary.newest), (1, 1, NOW));
    let forms = [
        format!("data:\n  bundle.pem: |\n    {}\nkind: ConfigMap\n", text.replace('\n', "\n    ")),
        format!("# Made by the nightly job\n{text}"),
        text.replace('\n', " "),
        text.replace('\n', ""),
        format!("{:?}", text.replace('\n', "\r\n\t")).replace('/', "\\/"),
        format!("{:?}", format!("{text:?}")),
        text.replace("-----", "\u{2014}"),
        Base64::encode_string(text.as_bytes()),
        Base64::encode_string(text.trim_end().as_bytes()),
    ];
    for bytes in forms.map(String::into_bytes).into_iter().chain(support::as_saved(&text)) {
        let read = Bundle::parse(&bytes).map(|bundle| bundle.summary());
        assert_eq!(read, Ok(summary.clone()), "{}", bytes.escape_ascii());
        assert!(Bundle::is_meant(&bytes));
    }
}

#[test]
fn no_cut_lost_line_or_changed_character_goes_unnoticed() {
    let text = bundle(CA, &[revoke(CA, OWN, NOW), revoke(CA, PEER, NOW)]);
    let cuts = (0..text.len() - "-----\n".len()).map(|length| text[..length].to_owned());
    let gaps = text.lines().map(|line| text.replacen(line, "", 1));
    let changes = text.match_indices(char::is_alphanumeric).map(|(at, old)| {
        format!("{}{}{}", &text[..at], if old == "A" { "w" } else { "A" }, &text[at + 1..])
    });
    for damaged in cuts.chain(gaps).chain(changes).chain([text.repeat(2)]) {
        let kind = Bundle::parse(damaged.as_bytes()).err().map(|error| error.kind);
        assert_eq!(kind, Some(ErrorKind::BadDocument), "{damaged}");
    }
}

#[test]
fn a_faulty_bundle_is_named_and_nothing_in_it_is_learnt() {
    let (node, good) = (Node::new(None), revoke(CA, STRANGER, NOW));
    let newer = certify(CA, PEER, NOW + 1, "admin", false);
    let header = [&[1][..], &key(CA).public().0].concat();
    let mut forged = [&header, good.bytes(), newer.bytes()].concat();
    *forged.last_chunk_mut::<40>().unwrap().first_mut().unwrap() ^= 1;
    let foreign = certify(STRANGER, PEER, NOW + 1, "admin", false);
    for (text, kind, words) in [
        (with_checksum(&forged), ErrorKind::BadDocument, "forged"),
        (with_checksum(&[&[2], &header[1..]].concat()), ErrorKind::BadDocument, "later release"),
        (bundle(CA, &[good.clone(), foreign]), ErrorKind::UnknownCa, "the CA here is"),
        (bundle(STRANGER, &[]), ErrorKind::UnknownCa, "the CA here is"),
        (bundle(STRANGER, &[endorsement(), good]), ErrorKind::UnknownCa, "the CA here is"),
        (String::new(), ErrorKind::BadDocument, "it is empty"),
    ] {
        let error = node.give(&text).unwrap_err();
        assert!(error.kind == kind && error.message.contains(words), "{error}");
        assert!(error.message.contains("bundle.pem"), "{error}");
        assert_eq!(node.trust.authority().unwrap().statements().count(), 0);
        assert_eq!(
            node.roles(certify(CA, PEER, NOW, "viewer", false).bytes(), NOW),
            both("viewer")
        );
    }
}

#[test]
fn the_newest_certificate_of_the_same_kind_is_judged() {
    let (node, shown) = (Node::new(None), certify(CA, PEER, NOW, "admin", false));
    node.give(&bundle(CA, &[certify(CA, PEER, NOW + 9, "guest", true)])).unwrap();
    assert_eq!(node.roles(shown.bytes(), NOW), both("admin"));
    let as_guest = node.roles(certify(CA, PEER, NOW, "old", true).bytes(), NOW);
    assert_eq!(as_guest, [Err(Reason::BadCertificate), Ok("guest".into())]);

    node.give(&bundle(CA, &[certify(CA, PEER, NOW + 500, "viewer", false)])).unwrap();
    assert_eq!(node.roles(shown.bytes(), NOW), both("viewer"));
    assert_eq!(node.roles(shown.bytes(), NOW + 1200), both("viewer"));
    assert_eq!(node.roles(shown.bytes(), NOW + 1500), [Err(Reason::Expired), Err(Reason::Expired)]);
    assert_eq!(
        node.roles(certify(CA, PEER, NOW + 501, "newer", false).bytes(), NOW),
        both("newer")
    );
    assert_eq!(node.roles(&[], NOW), [Err(Reason::NoCertificate), Err(Reason::NoCertificate)]);
    let self_signed = certify(PEER, PEER, NOW, "admin", false);
    assert_eq!(node.roles(self_signed.bytes(), NOW)[0], Err(Reason::BadCertificate));
    let of_another = certify(CA, STRANGER, NOW, "admin", false);
    assert_eq!(node.roles(of_another.bytes(), NOW)[0], Err(Reason::BadCertificate));
}

#[test]
fn the_thief_of_a_replaced_ca_key_cannot_outdo_the_present_ca() {
    let node = Node::new(None);
    node.give(&bundle(NEXT_CA, &[endorsement(), certify(NEXT_CA, PEER, NOW, "viewer", false)]))
        .unwrap();
    let stolen = certify(CA, PEER, NOW + 99, "admin", false);
    assert_eq!(node.roles(stolen.bytes(), NOW), both("viewer"));
    node.give(&bundle(CA, std::slice::from_ref(&stolen))).unwrap();
    assert_eq!(node.roles(stolen.bytes(), NOW), both("viewer"));
}

#[test]
fn an_old_bundle_brings_back_neither_a_key_nor_a_certificate() {
    let (node, admin) = (Node::new(None), certify(CA, PEER, NOW, "admin", false));
    let old = bundle(CA, std::slice::from_ref(&admin));
    node.give(&bundle(CA, &[certify(CA, PEER, NOW + 1, "viewer", false)])).unwrap();
    assert!(!node.is_outdated());
    node.give(&old).unwrap();
    assert_eq!((node.roles(admin.bytes(), NOW), node.is_outdated()), (both("viewer"), true));

    node.give(&bundle(CA, &[revoke(CA, PEER, NOW + 2)])).unwrap();
    assert!(!node.is_outdated());
    node.give(&old).unwrap();
    let revoked = [Err(Reason::Revoked), Err(Reason::Revoked)];
    assert_eq!((node.roles(admin.bytes(), NOW), node.is_outdated()), (revoked.clone(), true));

    let restarted = Trust::new(KeyFolder::new(node.folder.path()).unwrap(), Policy::default());
    assert_eq!(Node { trust: restarted, folder: node.folder }.roles(admin.bytes(), NOW), revoked);
}

#[test]
fn a_node_shows_its_newest_certificate_with_the_endorsements_that_it_needs() {
    let stored = certify(CA, OWN, NOW, "a", true);
    let node = Node::new(Some(stored.clone()));
    node.give(&bundle(CA, &[certify(CA, OWN, NOW + 1, "of the other kind", false)])).unwrap();
    assert_eq!(node.trust.credentials().unwrap(), stored.bytes());
    let renewed = certify(NEXT_CA, OWN, NOW + 2, "a", true);
    node.give(&bundle(NEXT_CA, &[renewed.clone(), endorsement()])).unwrap();
    assert_eq!(node.trust.credentials().unwrap(), Document::encode_all([&renewed, &endorsement()]));

    let without = Node::new(None);
    without.give(&bundle(CA, std::slice::from_ref(&stored))).unwrap();
    assert_eq!(without.trust.credentials().unwrap(), stored.bytes());
}

#[test]
fn a_bundle_is_read_while_the_key_folder_is_gone() {
    let node = Node::new(None);
    std::fs::remove_file(node.folder.path().join("node.key")).unwrap();
    let error = node.give(&bundle(CA, &[revoke(CA, PEER, NOW)])).unwrap_err();
    assert!(error.message.contains("the key folder is gone"), "{error}");
    assert_eq!(node.trust.authority().unwrap().revocations().count(), 1);
}

#[test]
fn a_peer_can_bring_only_signed_certificates_for_the_keys_of_its_link() {
    let node = Node::new(Some(certify(CA, OWN, NOW - 1, "a", true)));
    let sender = Sender { keys: vec![key(PEER).public()], ..Sender::default() };
    let [own, peers, others] =
        [OWN, PEER, STRANGER].map(|holder| certify(CA, holder, NOW, "a", true));
    let mut forged = certify(CA, PEER, NOW + 1, "admin", true).bytes().to_vec();
    *forged.last_chunk_mut::<40>().unwrap().first_mut().unwrap() ^= 1;
    let foreign = certify(STRANGER, PEER, NOW + 1, "admin", true);
    let sent = [forged, Document::encode_all([&foreign, &others, &own, &peers])].concat();
    let accepted = node.trust.accept_from_peer(&sent, sender).unwrap();
    assert_eq!(accepted.certificates, [own, peers]);
}

#[test]
fn a_renewal_that_overlooks_a_revocation_lets_nobody_back_in() {
    let (node, revocation) = (Node::new(None), revoke(CA, PEER, NOW + 1));
    let [shown, renewed] = [NOW, NOW + 2].map(|time| certify(CA, PEER, time, "a", false));
    let warns = || node.trust.faulty_files().iter().any(|warning| warning.contains("stale copy"));
    node.trust.accept_from_peer(revocation.bytes(), Sender::default()).unwrap();
    node.give(&bundle(CA, std::slice::from_ref(&shown))).unwrap();
    assert!(!warns());
    node.give(&bundle(CA, std::slice::from_ref(&renewed))).unwrap();
    assert_eq!((&node.roles(shown.bytes(), NOW)[0], warns()), (&Err(Reason::Revoked), true));
    node.give(&bundle(CA, &[revocation, renewed])).unwrap();
    assert_eq!((node.roles(shown.bytes(), NOW), warns()), (both("a"), false));
}

#[test]
fn revocations_by_a_stolen_earlier_key_do_not_block_renewals() {
    let (node, shown) = (Node::new(None), certify(CA, PEER, NOW, "a", false));
    node.trust.accept_from_peer(revoke(CA, PEER, NOW + 1).bytes(), Sender::default()).unwrap();
    let renewed = certify(NEXT_CA, PEER, NOW + 2, "b", false);
    node.give(&bundle(NEXT_CA, &[endorsement(), renewed])).unwrap();
    assert_eq!(node.roles(shown.bytes(), NOW), both("b"));
}

#[test]
fn a_guest_that_dials_in_brings_nothing_from_a_ca_whose_grace_is_over() {
    let node = Node::new(None);
    node.give(&bundle(NEXT_CA, &[endorsement()])).unwrap();
    let invented = Document::endorse(&key(STRANGER), &key(CA), NOW, u64::MAX).unwrap();
    let [stolen, present] = [CA, NEXT_CA].map(|ca| revoke(ca, PEER, NOW));
    let sent = Document::encode_all([&invented, &stolen, &present]);
    let learnt = |has_dialled_in| {
        node.trust
            .accept_from_peer(&sent, Sender { keys: Vec::new(), has_dialled_in })
            .unwrap()
            .fresh
    };
    assert_eq!([learnt(true), learnt(false)], [vec![present], vec![invented, stolen]]);
}

#[test]
fn repeats_of_a_revocation_count_once() {
    let text = bundle(CA, &[revoke(CA, PEER, NOW), revoke(CA, OWN, NOW), revoke(CA, PEER, NOW)]);
    assert_eq!(Bundle::parse(text.as_bytes()).unwrap().summary().revocations, 2);
}

#[test]
fn an_inherited_revocation_is_saved_once_there_is_a_folder() {
    let (earlier, later) = (Node::new(None), Node::new(None));
    earlier.give(&bundle(CA, &[revoke(CA, PEER, NOW)])).unwrap();
    later.trust.inherit(earlier.trust.authority().unwrap());
    later.trust.reload().unwrap();
    let restarted = Trust::new(KeyFolder::new(later.folder.path()).unwrap(), Policy::default());
    assert_eq!(restarted.authority().unwrap().revocations().count(), 1);
}
