//! Tests of `ca bundle`, and of the commands that read a bundle.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt, chown, symlink};

use barrel_quic_identity::ca::{Bundle, Document};
use serde_json::Value;
use workdir::Workdir;

mod workdir;

/// Runs `ca bundle`, and returns the documents in the bundle, sorted.
fn bundled(workdir: &Workdir) -> Vec<Vec<u8>> {
    workdir.json("ca bundle --out bundle.pem");
    let documents = Bundle::read(&workdir.path("bundle.pem")).unwrap().into_documents().unwrap();
    sorted(documents.iter().map(|each| each.bytes().to_vec()).collect())
}

/// Returns the first document in each of the commands' outputs, sorted.
fn signed(outputs: &[&Value]) -> Vec<Vec<u8>> {
    let first = |output: &&Value| {
        let text = output["document"].as_str().unwrap();
        let bytes = barrel_quic_identity::ca::armour::unwrap(text.as_bytes()).unwrap();
        Document::decode_all(&bytes).unwrap()[0].bytes().to_vec()
    };
    sorted(outputs.iter().map(first).collect())
}

fn sorted(mut documents: Vec<Vec<u8>>) -> Vec<Vec<u8>> {
    documents.sort();
    documents
}

#[test]
fn a_bundle_has_the_statements_and_the_newest_certificate_of_each_kind() {
    let workdir = Workdir::new();
    assert_eq!(bundled(&workdir), signed(&[]));
    workdir.sign("--expires 1d --meta role=admin");
    let node = workdir.sign("--expires 1d --meta role=worker");
    let guest = workdir.sign("--expires 1d --guest");
    workdir.json("ca issue --name expired@* --expires 1ms");
    workdir.json("ca issue --name revoked@* --expires 1d --out revoked");
    let (revocation, endorsement) = (workdir.json("ca revoke revoked"), workdir.json("ca rotate"));
    fs::remove_file(workdir.path("ca/ca.key")).unwrap();
    assert_eq!(bundled(&workdir), signed(&[&node, &guest, &revocation, &endorsement]));
    assert_eq!(workdir.paste("barrel-quic ca bundle").stdout, workdir.bytes("bundle.pem"));
}

#[test]
fn an_expired_certificate_stays_while_an_older_one_would_count_in_its_place() {
    let workdir = Workdir::new();
    workdir.sign("--expires 1d --meta role=admin");
    let demoted = workdir.sign("--expires 1ms --meta role=worker");
    assert_eq!(bundled(&workdir), signed(&[&demoted]));
    let revocation = workdir.json("ca revoke data/keys/node.pub");
    assert_eq!(bundled(&workdir), signed(&[&revocation]));
    let readmitted = workdir.sign("--expires 1d");
    assert_eq!(bundled(&workdir), signed(&[&revocation, &readmitted]));
    workdir.says("ca bundle", 0, "was revoked, and this bundle lets it back in");
}

#[test]
fn no_bundle_is_made_from_a_log_that_may_have_lost_a_revocation() {
    let workdir = Workdir::new();
    workdir.json("ca revoke data/keys/node.pub");
    let log = String::from_utf8(workdir.bytes("ca/ca.log")).unwrap();
    for damaged in [&log[..log.len() - 9], &log.replace("\"document\"", "\"dokument\"")] {
        fs::write(workdir.path("ca/ca.log"), damaged).unwrap();
        workdir.says("ca bundle --out bundle.pem", 1, "line 2 of ca.log cannot be read");
    }
    fs::remove_file(workdir.path("ca/ca.log")).unwrap();
    workdir.says("ca bundle --out bundle.pem", 1, "ca.log is missing");
    assert!(!workdir.path("bundle.pem").exists());
    workdir.sign("--expires 1d");
    workdir.says("ca bundle", 0, "If its beginning is lost");
    workdir.says("ca bundle --ca-dir data", 1, "there is no ca.pub");
}

#[test]
fn a_stale_copy_of_the_folder_does_not_replace_a_later_bundle() {
    let acts = [
        ("ca revoke data/keys/node.pub", "drop its revocation"),
        ("ca rotate", "drop its endorsement"),
        ("ca sign data/keys/node.pub --name b@* --expires 1d", "drop its certificate"),
    ];
    for (act, words) in acts {
        let workdir = Workdir::new();
        workdir.sign("--expires 1d");
        assert!(workdir.paste("cp -R ca stale").status.success());
        workdir.json(act);
        workdir.json("ca bundle --out bundle.pem");
        let before = workdir.bytes("bundle.pem");
        workdir.json("ca renew --ca-dir stale --expires 2d");
        workdir.says("ca bundle --ca-dir stale --out bundle.pem", 1, words);
        assert_eq!(workdir.bytes("bundle.pem"), before);
    }
}

#[test]
fn only_a_bundle_or_an_empty_file_is_replaced() {
    let workdir = Workdir::new();
    workdir.sign("--expires 1d --out a.cert");
    let text = workdir.json("ca bundle")["document"].as_str().unwrap().to_owned();
    fs::write(workdir.path("map.yaml"), format!("data:\n  bundle: |\n{text}")).unwrap();
    for file in ["a.cert", "ca/ca.log", "map.yaml"] {
        let before = workdir.bytes(file);
        workdir.says(&format!("ca bundle --out {file}"), 1, "replaces only an empty file");
        assert_eq!(workdir.bytes(file), before);
    }
    workdir.says("ca bundle --out ca/next.key", 1, "that name is for a key");
    for (before, words) in [("", "file"), (&text[..90], "It has been replaced")] {
        fs::write(workdir.path("bundle.pem"), before).unwrap();
        workdir.says("ca bundle --out bundle.pem", 0, words);
        assert_eq!(workdir.bytes("bundle.pem"), text.as_bytes());
    }
    workdir.says("ca revoke a.cert --out bundle.pem", 1, "replaces only a certificate");
}

#[test]
fn a_file_is_updated_through_its_link_and_keeps_its_mode() {
    let workdir = Workdir::new();
    workdir.json("ca issue --name app@* --expires 1d --out line");
    let commands =
        ["ca renew line", "ca sign data/keys/node.pub --name a@* --expires 1d", "ca bundle"];
    for (number, command) in commands.iter().enumerate() {
        let (file, link) = (format!("file{number}"), format!("link{number}"));
        workdir.json(&format!("{command} --out {file}"));
        fs::set_permissions(workdir.path(&file), Permissions::from_mode(0o440)).unwrap();
        symlink(&file, workdir.path(&link)).unwrap();
        let before = workdir.bytes(&file);
        workdir.json("ca renew");
        workdir.json(&format!("{command} --out {link}"));
        assert_ne!(workdir.bytes(&file), before, "{command}");
        assert_eq!(workdir.path(&file).metadata().unwrap().permissions().mode() & 0o777, 0o440);
    }
    workdir.says("ca issue --name app@* --expires 1d --out link0", 0, "held the line of node ID");
    assert_eq!(workdir.path("file0").metadata().unwrap().permissions().mode() & 0o777, 0o600);
}

#[test]
fn a_folder_of_renewals_keeps_its_links_modes_and_owners() {
    let workdir = Workdir::new();
    workdir.json("ca sign data/keys/node.pub --name a@* --expires 1d");
    workdir.json("ca renew --out-dir renewed");
    let link = fs::read_dir(workdir.path("renewed")).unwrap().next().unwrap().unwrap().path();
    let file = workdir.path("deployed");
    fs::rename(&link, &file).unwrap();
    symlink(&file, &link).unwrap();
    fs::set_permissions(&file, Permissions::from_mode(0o440)).unwrap();
    // Only root can give a file away. For any other user, the owner to keep is that user.
    let _ = chown(&file, Some(4321), Some(4321));
    let access = || file.metadata().map(|it| (it.uid(), it.gid(), it.mode())).unwrap();
    let (bytes, before) = (workdir.bytes("deployed"), access());
    workdir.json("ca renew --out-dir renewed");
    assert_ne!(workdir.bytes("deployed"), bytes);
    assert_eq!(access(), before);
}

#[test]
fn a_revocation_that_is_appended_to_a_bundle_is_reported() {
    let workdir = Workdir::new();
    workdir.json("ca bundle --out bundle.pem");
    assert!(
        workdir.paste("barrel-quic ca revoke data/keys/node.pub >>bundle.pem").status.success()
    );
    workdir.says("inspect bundle.pem --ca-dir ca", 1, "a document beside the trust bundle");
}

#[test]
fn a_revocation_from_another_ca_is_left_out() {
    let workdir = Workdir::new();
    workdir.json("ca init --ca-dir other");
    workdir.json("ca revoke data/keys/node.pub --ca-dir other --out ca/revoked/r.pem");
    workdir.says("ca bundle", 0, "nodes cannot verify them: 1 in all");
    assert_eq!(bundled(&workdir), signed(&[]));
}

#[test]
fn a_line_that_has_expired_is_healthy_if_the_bundle_renews_it() {
    let workdir = Workdir::new();
    let id = workdir.json("ca issue --name app@* --expires 1ms --out line")["node_id"].clone();
    let end = workdir.json(&format!("ca renew {id} --expires 365d"))[0]["expires"].clone();
    workdir.json("ca bundle --out bundle.pem");
    let run = |bundle: &str, command: &str| {
        let output = workdir.paste(&format!(
            "BARREL_QUIC_AUTH_IDENTITY_FILE=line BARREL_QUIC_AUTH_BUNDLE_FILE={bundle} barrel-quic {command} 2>&1"
        ));
        (output.status.code().unwrap(), String::from_utf8(output.stdout).unwrap())
    };
    let commands = ["show", "show line", "doctor", "inspect line"];
    for command in commands {
        let (status, text) = run("bundle.pem", command);
        let is_healthy = text.contains(end.as_str().unwrap()) && !text.contains("expired");
        assert!(status == 0 && is_healthy, "{command}: {text}");
        let (_, text) = run("", command);
        assert!(text.contains("expired") && !text.contains("node.cert"), "{command}: {text}");
        assert!(run("missing.pem", command).1.contains("missing.pem"), "{command}");
    }
    assert_eq!(run("", "inspect bundle.pem").0, 0);
    workdir.json("ca revoke line");
    workdir.json("ca bundle --out bundle.pem");
    for command in commands {
        assert!(run("bundle.pem", command).1.contains("revoked"), "{command}");
    }
}

#[test]
fn inspect_says_whether_a_node_would_take_a_bundle() {
    let workdir = Workdir::new();
    workdir.sign("--expires 1d");
    let id = workdir.json("ca bundle --out bundle.pem")["id"].clone();
    for form in ["bundle.pem", "- <bundle.pem"] {
        let seen = &workdir.json(&format!("inspect --ca-dir ca {form}"))[0];
        assert_eq!((&seen["id"], &seen["certificates"]), (&id, &1.into()));
    }
    workdir.says("inspect bundle.pem", 1, "no_ca");
    workdir.json("ca init --ca-dir other");
    workdir.says("inspect bundle.pem --ca-dir other", 1, "unknown_ca");
    fs::write(workdir.path("cut.pem"), &workdir.bytes("bundle.pem")[..150]).unwrap();
    workdir.says("inspect cut.pem --ca-dir ca", 1, "cut.pem: the trust bundle is cut short");
    workdir.says("ca revoke bundle.pem", 1, "that is a trust bundle");
    workdir.json("ca revoke data/keys/node.pub");
    workdir.says("inspect bundle.pem --ca-dir ca", 0, "lacks 1 of the revocations");
    fs::copy(workdir.path("bundle.pem"), workdir.path("data/keys/node.cert")).unwrap();
    workdir.says("show", 1, "belongs in auth_bundle_file");
}

#[test]
fn a_key_that_spells_the_end_of_a_bundle_is_not_signed() {
    // In base64, these bytes are ENDBARRELQUICBUNDLEA.
    const MARKER: &[u8] = b"\x10\xd0\xc1\x01\x14\x44\x2d\x05\x08\x08\x15\x0d\x0c\xb1\x00";
    let workdir = Workdir::new();
    for offset in 1..=3 {
        let with_first_byte = |byte| {
            let mut key = [byte; 32];
            key[offset..][..MARKER.len()].copy_from_slice(MARKER);
            barrel_quic_identity::PublicKey(key)
        };
        let key = (0..=255).map(with_first_byte).find(|key| key.is_sound()).unwrap().to_text();
        for command in ["ca sign --name a@* --expires 1d", "ca revoke"] {
            workdir.says(&format!("{command} '{key}'"), 1, "spells BARRELQUIC in base64");
        }
    }
    assert_eq!(bundled(&workdir), signed(&[]));
}
