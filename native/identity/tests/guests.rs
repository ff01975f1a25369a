//! Guest certificates and grant files, as bytes and as text.

use barrel_quic_identity::ca::{Certificate, Document, Metadata, armour};
use barrel_quic_identity::store::{Grant, Store};
use barrel_quic_identity::{ErrorKind, Identity, Pattern, Reason};

const NOW: u64 = 1_700_000_000_000;

fn key(seed: u8) -> Identity {
    Identity::from_seed(&[seed; 32])
}

fn certify(issued: u64, guest: bool) -> Document {
    let names = Pattern::parse("a@*").unwrap();
    let terms = Certificate { expires: NOW + 1000, names, metadata: Metadata::new(), guest };
    Document::certify(&key(3), key(1).public(), issued, terms).unwrap()
}

#[test]
fn no_change_of_its_kind_makes_a_guests_certificate_a_nodes() {
    let guest = certify(NOW, true);
    let text = armour::wrap([&guest]);
    assert!(text.starts_with("-----BEGIN BARREL QUIC GUEST CERTIFICATE-----\n"));
    let relabelled = armour::unwrap(text.replace("GUEST ", "").as_bytes()).unwrap();
    assert_eq!(Document::decode_all(&relabelled).unwrap(), std::slice::from_ref(&guest));
    let forged = [&[1], &guest.bytes()[1..]].concat();
    assert!(Document::decode_all(&forged).unwrap_err().message.contains("signature is wrong"));
}

#[test]
fn a_guests_certificate_counts_and_outdoes_a_revocation_on_guest_links_alone() {
    let folder = tempfile::tempdir().unwrap();
    std::fs::write(folder.path().join("ca.pub"), key(3).public().0).unwrap();
    let (store, keys) = (Store::new(folder.path()), [key(1).public()]);
    let verdicts = |guest| {
        let (authority, shown) = (store.get().unwrap(), certify(NOW, guest));
        [authority.vet(&keys, shown.bytes(), NOW), authority.vet_guest(&keys, shown.bytes(), NOW)]
            .map(|verdict| verdict.flatten().err().map(|refusal| refusal.reason))
    };
    assert_eq!(
        [verdicts(true), verdicts(false)],
        [[Some(Reason::BadCertificate), None], [None, None]]
    );
    store
        .accept_from_peer(
            Document::revoke(&key(3), keys[0], NOW - 1).unwrap().bytes(),
            &Default::default(),
        )
        .unwrap();
    assert_eq!([verdicts(true), verdicts(false)], [[Some(Reason::Revoked), None], [None, None]]);
}

fn documented_grant() -> String {
    let page = include_str!("../../../docs/protocol.md");
    page.split("```\n").find(|block| block.starts_with("barrel_quic grant")).unwrap().into()
}

#[test]
fn a_grant_reads_as_editors_leave_it() {
    let text = documented_grant();
    let grant = Grant::parse(text.as_bytes()).unwrap();
    assert_eq!(grant.key, key(2).public());
    assert_eq!(
        grant.names.iter().map(ToString::to_string).collect::<Vec<_>>(),
        ["firmware", "report"]
    );
    let wide: Vec<u8> =
        format!("\u{feff}{text}").encode_utf16().flat_map(u16::to_le_bytes).collect();
    let edited = [
        format!("\u{feff}{}", text.replace('\n', " \r\n\r\n")),
        format!("# The pump in hall 2\n{}", text.replace("name ", "  name\t").trim_end()),
        format!("{text}name report\n"),
    ];
    for bytes in edited.map(String::into_bytes).into_iter().chain([wide]) {
        assert_eq!(Grant::parse(&bytes).as_ref(), Ok(&grant));
    }
}

#[test]
fn a_grant_with_a_mistake_grants_nothing() {
    let text = documented_grant();
    let key_line = text.lines().nth(1).unwrap();
    for (mistake, kind, words) in [
        (text.replace("grant 1", "grant 2"), ErrorKind::BadGrant, "later release"),
        (text.replace("barrel_quic grant 1\n", ""), ErrorKind::BadGrant, "does not begin"),
        (text.replace("name report", "report"), ErrorKind::BadGrant, "each line"),
        (text.replace(key_line, ""), ErrorKind::BadGrant, "no line"),
        (format!("{text}{key_line}"), ErrorKind::BadGrant, "each line"),
        (text.replace("report", "report, admin"), ErrorKind::BadName, "not a handler's name"),
        (text.replace("report", "*"), ErrorKind::BadName, "no pattern"),
    ] {
        let error = Grant::parse(mistake.as_bytes()).unwrap_err();
        assert!(error.kind == kind && error.message.contains(words), "{mistake}: {error}");
    }
}
