//! Tests of `ca issue`, and of the commands that accept the identity line that it prints.

use std::fs;
use std::os::unix::fs::PermissionsExt;

use workdir::Workdir;

mod workdir;

fn issue(workdir: &Workdir) -> String {
    let output = workdir.paste("barrel-quic ca issue --name app@* --expires 365d");
    assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
    let line = String::from_utf8(output.stdout).unwrap();
    assert_eq!(line.split_whitespace().count(), 1);
    line.trim().into()
}

#[test]
fn every_command_takes_a_line_and_none_shows_it() {
    let workdir = Workdir::new();
    let line = issue(&workdir);
    fs::write(workdir.path("line"), format!("{line}\r\n")).unwrap();
    let id = workdir.json("ca list")[0]["node_id"].as_str().unwrap().to_owned();
    let run = |script: &str| {
        let output = workdir.paste(&format!("L={line}; {script} 2>&1"));
        let text = String::from_utf8(output.stdout).unwrap();
        assert!(!text.contains(&line[6..20]), "{script}: {text}");
        (output.status.code().unwrap(), text)
    };
    let (by_variable, by_file) = (
        "BARREL_QUIC_AUTH_IDENTITY=$L barrel-quic",
        "BARREL_QUIC_AUTH_IDENTITY_FILE=line barrel-quic",
    );
    let mut scripts = vec![
        format!("{by_variable} show"),
        format!("{by_variable} doctor"),
        format!("{by_file} show"),
        format!("{by_file} doctor"),
    ];
    for command in ["show", "inspect", "inspect --ca-dir ca", "ca revoke --out r.pem"] {
        scripts
            .extend(["$L", "line", "- <line"].map(|form| format!("barrel-quic {command} {form}")));
    }
    for script in scripts {
        let (status, text) = run(&script);
        assert!(status == 0 && text.contains(&id), "{script}: {text}");
    }
    assert!(!run(&format!("{by_variable} --dir data/keys show")).1.contains(&id));
    let mistakes = [
        ("--dir $L show", 1, "does not belong there"),
        ("--identity-file $L show", 1, "does not belong there"),
        ("doctor $L", 1, "does not belong there"),
        ("--identity-file ${L#bqid1} show", 1, "does not belong there"),
        ("--dir \"\n$L\" show", 1, "does not belong there"),
        ("pins $L", 2, "does not belong there"),
        ("pin $L line", 2, "does not belong there"),
        ("show ${L%??}", 1, "cut short"),
        ("inspect line --ca-dir ca", 1, "revoked"),
    ];
    for (words, status, said) in mistakes {
        let (actual, text) = run(&format!("barrel-quic {words}"));
        assert!(actual == status && text.contains(said), "{words}: {text}");
    }
    assert!(!String::from_utf8(workdir.bytes("ca/ca.log")).unwrap().contains(&line[6..20]));
}

#[test]
fn a_line_carries_what_the_ca_has_said() {
    let workdir = Workdir::new();
    let first = issue(&workdir);
    issue(&workdir);
    assert!(workdir.json(&format!("ca revoke {first}"))["warnings"].is_null());
    workdir.json("ca rotate");
    workdir.json("ca issue --name app@* --expires 99d --out second");
    assert_eq!(workdir.path("second").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    assert_eq!(workdir.json("inspect second")[0]["revocations"], 1);
    workdir.says(
        "ca issue --name app@* --expires 1d --out ca/ca.key",
        1,
        "replaces only an identity line",
    );
    fs::write(workdir.path("prod.env"), format!("OTHER=1\nBARREL_QUIC_AUTH_IDENTITY={first}\n"))
        .unwrap();
    workdir.says(
        "ca issue --name app@* --expires 1d --out prod.env",
        1,
        "replaces only an identity line",
    );
    workdir.json("ca init --ca-dir other");
    workdir.says("inspect second --ca-dir other", 1, "unknown_ca");
}

#[test]
fn a_line_is_renewed_under_the_same_key() {
    let workdir = Workdir::new();
    let line = issue(&workdir);
    fs::write(workdir.path("line"), &line).unwrap();
    let id = workdir.json("show line")["node_id"].clone();
    workdir.json("ca issue --name other@* --expires 1d --out other");
    workdir.json("ca revoke other");
    let ca = workdir.json("ca rotate")["node_id"].clone();
    for form in [&line, "line", "- <line"] {
        let output = workdir.paste(&format!("barrel-quic ca renew {form} >new"));
        assert!(output.status.success() && output.stderr.is_empty(), "{output:?}");
        assert!(workdir.bytes("new").starts_with(b"bqid1_"));
        let new = &workdir.json("inspect new --ca-dir ca")[0];
        assert_eq!((&new["node_id"], &new["ca"], &new["revocations"]), (&id, &ca, &1.into()));
    }
    workdir.json("ca renew line --out line");
    assert_ne!(workdir.bytes("line").trim_ascii(), line.as_bytes());
    assert_eq!(workdir.path("line").metadata().unwrap().permissions().mode() & 0o777, 0o600);
    for line in ["ca renew", &format!("ca renew {}", id.as_str().unwrap())] {
        let renewed = &workdir.json(line)[0];
        assert_eq!((&renewed["node_id"], &renewed["kind"]), (&id, &"certificate".into()));
        assert!(renewed["line"].is_null());
    }
    workdir.says("ca renew line --out other", 1, "the line of another key");
    workdir.says("ca renew line --out-dir renewed", 1, "--out-dir takes certificates");
    workdir.says("ca renew other", 1, "is never renewed");
    assert!(!String::from_utf8(workdir.bytes("ca/ca.log")).unwrap().contains("bqid"));
}
