//! The identity line, as it is written and as secret stores leave it.

use barrel_quic_identity::ca::{Certificate, Document};
use barrel_quic_identity::store::IdentityLine;
use barrel_quic_identity::{ErrorKind, Identity, Pattern, keyfile, secret};
use base64ct::{Base64, Encoding};
use support::NOW;

mod support;

fn line() -> String {
    let [identity, other, ca] = [1, 2, 3].map(|seed| Identity::from_seed(&[seed; 32]));
    let terms = Certificate {
        guest: false,
        expires: NOW + 1000,
        names: Pattern::parse("a@*").unwrap(),
        metadata: [].into(),
    };
    let certificate = Document::certify(&ca, identity.public(), NOW, terms).unwrap();
    let statements = vec![Document::revoke(&ca, other.public(), NOW).unwrap()];
    IdentityLine { identity, ca: ca.public(), certificate, statements }.encode().to_string()
}

fn wrapped(text: &str, end: &str) -> String {
    text.as_bytes().chunks(76).map(|part| [str::from_utf8(part).unwrap(), end].concat()).collect()
}

#[test]
fn the_documented_vector_is_what_is_written() {
    let text = wrapped(&line(), "\n");
    assert!(support::doc("protocol.md").contains(&text), "{text}");
}

#[test]
fn a_line_survives_what_secret_stores_do_to_it() {
    let line = line();
    let forms = [
        format!("\"{line}\""),
        format!("'{line}'\n"),
        format!("\"{line}\\r\\n\""),
        format!("export BARREL_QUIC_AUTH_IDENTITY={line}"),
        wrapped(&line, "\n"),
        wrapped(&line, " "),
        wrapped(&line, "\\\n  "),
        wrapped(&line, "\\n"),
        format!("line: \u{201c}{line}\u{201d}"),
        Base64::encode_string(line.as_bytes()),
        line.clone(),
    ];
    for bytes in forms.iter().flat_map(|text| support::as_saved(text)) {
        assert_eq!(*IdentityLine::parse(&bytes).unwrap().encode(), line);
    }
}

#[test]
fn a_line_that_is_cut_or_changed_says_so_and_shows_none_of_itself() {
    let line = line();
    let refusal = |text: &str| {
        let error = IdentityLine::parse(text.as_bytes()).unwrap_err();
        assert_eq!(error.kind, ErrorKind::BadIdentity);
        assert!(
            !(6..line.len() - 6).any(|at| error.message.contains(&line[at..at + 6])),
            "{error}"
        );
        error.message
    };
    for at in 6..line.len() {
        let other = if &line[at..=at] == "A" { "B" } else { "A" };
        for text in [&line[..at], &[&line[..at], other, &line[at + 1..]].concat()] {
            assert!(refusal(text).contains("cut short or has been changed"), "{at}");
        }
    }
    assert!(refusal(&line[3..]).contains("its beginning is lost"));
    assert!(refusal(&line.replace("bqid1", "bqid2")).contains("from a later release"));
    assert!(refusal(&format!("{line}\n{line}")).contains("several identity lines"));
}

#[test]
fn a_line_is_no_key_file_and_no_message_repeats_it() {
    let line = line();
    for error in [
        keyfile::parse_public(line.as_bytes()).unwrap_err(),
        keyfile::parse_private(line.as_bytes()).unwrap_err(),
    ] {
        assert!(error.message.contains("this is an identity line"), "{error}");
    }
    let redacted = secret::redact(format!("cannot read /tmp/{}: gone", wrapped(&line, "\n")));
    assert!(
        redacted.starts_with("cannot read /tmp/[an identity line")
            && !redacted.contains(&line[80..90])
    );
}
