//! Tests of how the command handles an operator's mistakes: mistyped folders, misplaced files and
//! oversized input.

use std::fs::{self, File, Permissions};
use std::os::unix::fs::PermissionsExt;

use workdir::Workdir;

mod workdir;

#[test]
fn a_folder_is_found_through_stray_characters_or_refused() {
    let workdir = Workdir::new();
    let key = workdir.json("show")["key"].clone();
    for slip in [
        "data/keys\r",
        " data/keys ",
        "\"data/keys\"",
        "\u{feff}data/keys\r\n",
        "\u{201c}data/keys\u{201d}",
    ] {
        assert_eq!(workdir.json(&format!("--dir '{slip}' show"))["key"], key, "{slip:?}");
    }
    let refused = [
        ("nil", "unset variable"),
        ("undefined/keys", "unset variable"),
        ("\"\"", "unset variable"),
        ("~/keys", "nothing has expanded"),
        ("$HOME/keys", "nothing has expanded"),
        ("keys # ours", "nothing has expanded"),
        ("data\r/keys", "stray character"),
        ("data/keys/node.key", "is a file"),
        (&"a/".repeat(3000), "at most 4096 bytes"),
    ];
    refused
        .iter()
        .for_each(|(slip, words)| workdir.says(&format!("--dir '{slip}' keygen"), 1, words));
    assert_eq!(fs::read_dir(workdir.path("")).unwrap().count(), 2);
    workdir.json("ca list --ca-dir 'ca\r'");
}

/// Release 0.1.0 used every folder name literally, so an existing key folder may have a name that
/// looks like a mistake.
#[test]
fn a_folder_that_is_in_use_keeps_its_odd_name() {
    for odd in ["nil", "keys\r", "$HOME"] {
        let workdir = Workdir::new();
        let key = workdir.json("show")["key"].clone();
        fs::rename(workdir.path("data/keys"), workdir.path(odd)).unwrap();
        assert_eq!(workdir.json(&format!("--dir '{odd}' show"))["key"], key);
    }
    let workdir = Workdir::new();
    fs::rename(workdir.path("data/keys"), workdir.path("keys ")).unwrap();
    workdir.json("--dir keys keygen");
    workdir.says("--dir 'keys ' show", 1, "each have a node.key");
}

#[test]
fn a_mistyped_folder_or_name_does_not_pass_in_silence() {
    let workdir = Workdir::new();
    for command in ["pins", "unpin b@host", "doctor"] {
        workdir.says(&format!("--dir typo {command}"), 1, "no such folder");
    }
    workdir.json("--dir b keygen");
    workdir.says("--dir typo pin b@host b/node.pub", 0, "did not exist, and is made");
    workdir.says("--dir typo pins", 0, "there is no node.key");
    workdir.says("pin undefined@host b/node.pub", 1, "its pin would never be read");
    workdir.says("pin own@host data/keys/node.pub", 0, "this folder's own key");
    workdir.json("pin b@host b/node.pub");
    workdir.json("pin c@host b/node.pub");
    workdir.says("unpin B@localhost", 0, "the nearest pinned name is b@host");
    workdir.says("unpin b@host", 0, "its key is pinned for c@host");
    assert!(
        workdir.paste("barrel-quic --dir b show | barrel-quic pin piped@host -").status.success()
    );
}

#[test]
fn misnamed_files_are_pointed_out() {
    for name in ["node.pub", "b@host", "b@host.pub.txt", "b@host.PUB", "undefined@host.pub"] {
        let workdir = Workdir::new();
        fs::copy(workdir.path("ca/ca.pub"), workdir.path("data/keys/trusted").join(name)).unwrap();
        ["doctor", "pins"]
            .iter()
            .for_each(|command| workdir.says(command, 0, &format!("{name} is no pin")));
    }
}

#[test]
fn every_advised_command_works_as_pasted_whatever_the_folder_is_called() {
    let (workdir, dir) = (Workdir::new(), "--dir \"bob's keys\"");
    let (doctor, file) = (format!("{dir} doctor"), |name| workdir.path("bob's keys").join(name));
    fs::create_dir(file("")).unwrap();
    workdir.follow(&doctor, "barrel-quic --dir");
    workdir.follow(&format!("{dir} keygen"), "barrel-quic --dir");
    workdir.follow("ca rotate --ca-dir \"bob's ca\"", "barrel-quic ca init");
    for (name, mode) in [("node.key", 0o644), ("trusted", 0o777)] {
        fs::set_permissions(file(name), Permissions::from_mode(mode)).unwrap();
        workdir.follow(&doctor, "chmod");
    }
    fs::copy(workdir.path("data/keys/node.pub"), file("b@host.pub")).unwrap();
    workdir.follow(&doctor, "mkdir -p");
    fs::copy(workdir.path("ca/ca.pub"), file("ca.pub")).unwrap();
    workdir.json("ca revoke data/keys/node.pub --ca-dir ca --out \"bob's keys/r.pem\"");
    workdir.follow(&doctor, "mkdir -p");
    workdir.json("ca sign \"bob's keys/node.pub\" --ca-dir ca --name a@* --expires 99d --out \"bob's keys/node.crt\"");
    workdir.follow(&doctor, "mv ");
    let findings = workdir.json(&doctor);
    let is_sound = |each: &serde_json::Value| each["level"] == "ok" || each["check"] == "buffers";
    assert!(findings.as_array().unwrap().iter().all(is_sound), "{findings:#}");
    assert!(file("trusted/b@host.pub").exists() && file("revoked/r.pem").exists());
}

#[test]
fn what_is_too_large_is_refused_with_its_limit() {
    let limits = [
        ("big", "pin b@host big", "64 MiB"),
        ("big", "inspect big", "64 MiB"),
        ("data/keys/node.key", "show", "64 KiB"),
        ("data/keys/node.cert", "show", "1 MiB"),
        ("data/keys/trusted/b@host.pub", "doctor", "64 KiB"),
        ("ca/ca.log", "ca list --ca-dir ca", "1024 MiB"),
        ("big", "pin b@host - <big", "64 MiB"),
    ];
    for (name, line, limit) in limits {
        let workdir = Workdir::new();
        File::create(workdir.path(name)).unwrap().set_len(1 << 32).unwrap();
        workdir.says(line, 1, limit);
    }
}
