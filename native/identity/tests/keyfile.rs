//! Key files as people and their tools make them.

use barrel_quic_identity::keyfile::{parse_private, parse_public};
use barrel_quic_identity::{ErrorKind, PublicKey};
use base64ct::{Base64, Base64UrlUnpadded, Encoding};
use proptest::prelude::*;

mod support;

/// The public keys of the fixtures, as their tools print them.
const OPENSSL: &str = "3e86ddce73122600cb8382c168c153ec5f56fe3741f31d84834e2b691062b0e1";
const OPENSSH: &str = "605e5f1d916fbf85183646129646f4763c8e8cac2d3e78e32932e8c07b00f7d4";

fn fixture(name: &str) -> String {
    std::fs::read_to_string(format!("{}/tests/keys/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

fn key(hex: &str) -> PublicKey {
    PublicKey(hex::decode(hex).unwrap().try_into().unwrap())
}

#[test]
fn openssl_and_openssh_files_read_however_they_are_saved() {
    for (tool, expected) in [("openssl", OPENSSL), ("openssh", OPENSSH)] {
        for bytes in support::as_saved(&fixture(&format!("{tool}.pub"))) {
            assert_eq!(parse_public(&bytes), Ok(key(expected)), "{bytes:?}");
        }
        for bytes in support::as_saved(&fixture(&format!("{tool}.key"))) {
            assert_eq!(parse_private(&bytes).unwrap().public(), key(expected));
        }
    }
}

#[test]
fn each_bad_file_names_its_cause() {
    let pem = fixture("openssl.pub");
    let public = [
        (String::new(), "empty"),
        ("\u{feff}\r\n \r\n".into(), "empty"),
        (OPENSSL[..32].into(), "cut short: 32 hex digits"),
        (format!("{}\n", &OPENSSL[..32]), "cut short: 32 hex digits"),
        (format!("{OPENSSL}00"), "too long"),
        (Base64::encode_string(&key(OPENSSL).0)[..32].into(), "cut short: 24 bytes"),
        (pem[..60].into(), "PEM key is cut short"),
        (fixture("openssh.pub")[..60].into(), "OpenSSH key is cut short"),
        (fixture("openssh.pub").repeat(2), "several keys"),
        (pem.repeat(2), "several keys"),
        (fixture("ecdsa.pub"), "another algorithm"),
        (fixture("x25519.pub"), "another algorithm"),
        (fixture("openssl.key"), "private key"),
        (fixture("openssh.key"), "private key"),
        ("to be filled in!".into(), "known form"),
    ];
    let private = [
        (pem, "public key"),
        (fixture("p256.key"), "another algorithm"),
        (fixture("ecdsa.key"), "another algorithm"),
        (fixture("openssl-encrypted.key"), "encrypted"),
        (fixture("openssh-encrypted.key"), "encrypted"),
    ];
    let public = public.map(|(text, cause)| (parse_public(text.as_bytes()).unwrap_err(), cause));
    let private = private.map(|(text, cause)| (parse_private(text.as_bytes()).unwrap_err(), cause));
    for (error, cause) in public.into_iter().chain(private) {
        assert_eq!(error.kind, ErrorKind::BadKey);
        assert!(error.message.contains(cause), "{cause}: {error}");
    }
}

#[test]
fn a_raw_key_is_raw_even_if_it_begins_like_utf16_or_ends_like_a_line() {
    for (head, tail) in [
        ([0xff, 0xfe, 0x41, 0], b'\n'),
        ([0x41, 0, 0x42, 0], b'\r'),
        ([0xef, 0xbb, 0xbf, 0x41], b' '),
    ] {
        let mut raw = key(OPENSSL).0;
        raw[..4].copy_from_slice(&head);
        raw[31] = tail;
        for end in ["", "\n", "\r\n"] {
            assert_eq!(parse_public(&[&raw, end.as_bytes()].concat()), Ok(PublicKey(raw)));
        }
    }
}

proptest! {
    #![proptest_config(support::seeded())]

    #[test]
    fn every_form_of_a_key_is_the_same_key(raw: [u8; 32]) {
        let (key, hex) = (PublicKey(raw), hex::encode(raw));
        let wrapped = format!("{}\n{}\n", &hex[..60], &hex[60..]);
        let texts = [hex.to_uppercase(), wrapped, hex, Base64::encode_string(&raw), Base64UrlUnpadded::encode_string(&raw), key.to_text()];
        let raws = ["", "\n", "\r\n"].map(|end| [&raw, end.as_bytes()].concat());
        for bytes in texts.iter().flat_map(|text| support::as_saved(text)).chain(raws) {
            prop_assert_eq!(parse_public(&bytes), Ok(key));
        }
    }

    #[test]
    fn a_cut_file_is_never_another_key(raw: [u8; 32], cut in 0usize..200) {
        let key = PublicKey(raw);
        for text in [hex::encode(raw), Base64::encode_string(&raw), key.to_text()] {
            for bytes in support::as_saved(&text) {
                let read = parse_public(&bytes[..cut.min(bytes.len())]);
                prop_assert!(read.is_err() || read == Ok(key), "{:?}", &bytes[..cut]);
            }
        }
    }
}
