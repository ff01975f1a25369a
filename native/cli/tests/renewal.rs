//! Tests of `ca renew` as a job that runs for years over many keys.

use std::fs;

use barrel_quic_identity::ca::{Certificate, Document, armour};
use barrel_quic_identity::{Identity, Pattern, clock, keyfile};
use serde_json::json;
use workdir::Workdir;

mod workdir;

/// Appends a certificate for each of `count` new keys to ca.log, as `ca sign` would.
fn enrol_many(workdir: &Workdir, count: usize, issued: u64) {
    let ca = keyfile::read_private(&workdir.path("ca/ca.key")).unwrap().unwrap();
    let terms = Certificate {
        expires: issued + 86_400_000,
        names: Pattern::parse("device@*").unwrap(),
        metadata: ["a", "b", "c"].map(|key| (key.into(), "x".repeat(250))).into(),
        guest: true,
    };
    let mut log = workdir.bytes("ca/ca.log");
    for _ in 0..count {
        let key = Identity::generate().public();
        let document = armour::wrap([&Document::certify(&ca, key, issued, terms.clone()).unwrap()]);
        let entry = json!({ "act": "sign", "time_ms": issued, "document": document });
        log.extend(format!("{entry}\n").bytes());
    }
    fs::write(workdir.path("ca/ca.log"), log).unwrap();
}

fn lines(bytes: Vec<u8>) -> Vec<String> {
    String::from_utf8(bytes).unwrap().lines().map(Into::into).collect()
}

#[test]
fn the_log_stops_growing_and_no_line_is_lost() {
    const KEYS: usize = 1000;
    let workdir = Workdir::new();
    workdir.json("ca issue --name app@* --expires 1d --out line");
    workdir.json("ca issue --name gone@* --expires 1d --out gone");
    workdir.json("ca revoke gone");
    workdir.sign("--expires 9d --meta role=admin");
    workdir.sign("--expires 1d --meta role=worker");
    enrol_many(&workdir, KEYS, clock::now());
    let first = lines(workdir.bytes("ca/ca.log"));
    for _ in 0..2 {
        assert_eq!(workdir.json("ca renew").as_array().unwrap().len(), KEYS + 2);
        // The line keeps its first certificate too.
        assert_eq!(lines(workdir.bytes("ca/ca.log")).len(), first.len() + 1);
    }
    let mut all = lines(workdir.bytes("ca/ca.log"));
    for file in fs::read_dir(workdir.path("ca/history")).unwrap() {
        all.extend(lines(fs::read(file.unwrap().path()).unwrap()));
    }
    assert_eq!(all.len(), first.len() + 2 * (KEYS + 2));
    assert!(first.iter().all(|line| all.contains(line)));

    fs::remove_dir_all(workdir.path("ca/history")).unwrap();
    workdir.says("ca list", 0, "for a@* role=admin");
    let bundle = workdir.json("ca bundle --out bundle.pem");
    assert_eq!((&bundle["certificates"], &bundle["revocations"]), (&json!(KEYS + 2), &json!(1)));
    assert!(bundle["warnings"][0].as_str().unwrap().contains("a ConfigMap holds 1 MiB"));

    fs::write(workdir.path("ca/history"), "").unwrap();
    workdir.says("ca renew --out-dir renewed", 0, "cannot be moved to history/");
    assert_eq!(fs::read_dir(workdir.path("renewed")).unwrap().count(), KEYS + 2);
}

#[test]
fn a_key_that_is_left_out_is_named_once() {
    let workdir = Workdir::new();
    workdir.sign("--expires 10m");
    let warnings = || String::from_utf8(workdir.paste("barrel-quic ca renew").stderr).unwrap();
    workdir.json("ca issue --name gone@* --expires 1d --out gone");
    assert_eq!(warnings(), "");
    workdir.json("ca revoke gone");
    workdir.json("ca renew data/keys/node.pub");
    assert!(warnings().contains("is not renewed: it is revoked"));
    assert_eq!(warnings(), "");
}

#[test]
fn renewals_stop_for_a_clock_that_has_gone_back() {
    let workdir = Workdir::new();
    workdir.sign("--expires 1d");
    enrol_many(&workdir, 1, clock::now() + 7 * 86_400_000);
    workdir.says("ca renew", 1, "which is in the future");
    workdir.json("ca renew --expires 1d");
}

#[test]
fn an_older_certificate_that_allows_more_is_named() {
    let cases = [
        ("--name a@* --expires 9d --meta role=worker", true),
        ("--name a@host --expires 9d --meta role=admin", true),
        ("--name a@* --expires 2h --meta role=admin", true),
        ("--name a@* --expires 9d --meta role=admin", false),
        ("--name *@* --expires 9d --meta role=admin --meta zone=eu", false),
    ];
    for (terms, is_lesser) in cases {
        let workdir = Workdir::new();
        let end = workdir.sign("--expires 1d --meta role=admin")["expires"].clone();
        let holds = format!("holds until {}, for a@* role=admin", end.as_str().unwrap());
        for line in [&format!("ca sign data/keys/node.pub {terms}"), "ca list"] {
            let (_, output) = workdir.run(line);
            assert_eq!(output.contains(&holds), is_lesser, "{terms}: {output}");
        }
        assert_eq!(workdir.json("ca list")[0]["older"]["expires"] == end, is_lesser);
        workdir.json("ca revoke data/keys/node.pub");
        assert!(workdir.json("ca list")[0]["older"].is_null());
    }
}

#[test]
fn a_certificate_that_is_to_run_out_is_renewed_only_by_name() {
    let workdir = Workdir::new();
    workdir.json("ca issue --name app@* --expires 1d");
    workdir.json("ca issue --name alice@* --expires 8h --no-renew --out alice");
    workdir.sign("--expires 1d --no-renew");
    let renewed = || workdir.json("ca renew").as_array().unwrap().len();
    assert_eq!(renewed(), 1);
    workdir.json("ca renew alice --out alice");
    assert_eq!(renewed(), 1);
    workdir.says("ca list", 0, "alice@* (no renewal)");
    workdir.says("ca sign data/keys/node.pub --name a@* --expires 1d", 0, "had --no-renew");
    assert_eq!(renewed(), 2);
}

#[test]
fn an_older_certificate_does_not_revive_a_key_whose_newest_has_expired() {
    let workdir = Workdir::new();
    workdir.sign("--expires 365d");
    workdir.sign("--expires 1ms");
    workdir.json("ca issue --name z@* --expires 1d");
    let row = &workdir.json("ca list")[0];
    assert_eq!((&row["standing"], &row["older"]["names"]), (&json!("expired"), &json!("a@*")));
    workdir.says("ca renew", 0, "is not renewed: it has expired");
    let (status, output) = workdir.run("ca renew");
    assert!(status == 0 && !output.contains("a@*"), "{output}");
}

#[test]
fn the_list_shows_the_terms_of_the_newest_certificate() {
    let workdir = Workdir::new();
    workdir.sign("--expires 365d --meta role=worker");
    let renewed = workdir.json("ca renew --expires 1d");
    assert_eq!(workdir.json("ca list")[0]["expires"], renewed[0]["expires"]);
    workdir.says("ca list", 0, " role=worker  (an older");
}

#[test]
fn a_rotation_names_the_keys_that_it_cuts_short() {
    let workdir = Workdir::new();
    workdir.json("ca issue --name app@* --expires 90d");
    workdir.json("ca issue --name ann@* --expires 8h --no-renew");
    workdir.json("ca issue --name bob@* --expires 90d --no-renew");
    workdir.says("ca rotate --grace 1d", 0, "1 in all, such as bob@*");
}
