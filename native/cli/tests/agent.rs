//! Tests of a CA whose key is held by OpenSSH's ssh-agent.

use std::fs;
use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::process::{Child, Command, Stdio};

use serde_json::Value;
use workdir::Workdir;

mod workdir;

const SIGN: &str = "ca sign data/keys/node.pub --ca-dir held --name a@* --expires 1d";

/// An ssh-agent that listens in the working directory, and is ended on drop.
struct Agent(Child);

impl Agent {
    fn start(workdir: &Workdir) -> Self {
        let mut command = Command::new("ssh-agent");
        command.env_clear().env("PATH", std::env::var("PATH").unwrap());
        command.env("SSH_ASKPASS", "false").env("SSH_ASKPASS_REQUIRE", "force");
        command.arg("-D").arg("-a").arg(workdir.path("agent.sock"));
        let child = command.stdout(Stdio::piped()).stderr(Stdio::null()).spawn();
        let mut agent =
            Self(child.expect("ssh-agent is missing; run scripts/install-tools.sh test"));
        // The agent prints its variables once it listens.
        BufReader::new(agent.0.stdout.as_mut().unwrap()).read_line(&mut String::new()).unwrap();
        agent
    }
}

impl Drop for Agent {
    fn drop(&mut self) {
        self.0.kill().unwrap();
        self.0.wait().unwrap();
    }
}

fn shell(workdir: &Workdir, line: &str) -> String {
    let output = workdir.paste(line);
    assert!(output.status.success(), "{line}: {output:?}");
    String::from_utf8(output.stdout).unwrap()
}

fn add_key(workdir: &Workdir, name: &str, kind: &str) {
    shell(workdir, &format!("ssh-keygen -q -t {kind} -N '' -f {name} && ssh-add {name}"));
}

/// Starts an agent with an ECDSA key and the Ed25519 key `first`, and makes the CA `held` with that.
fn setup() -> (Workdir, Agent) {
    let workdir = Workdir::new();
    let agent = Agent::start(&workdir);
    add_key(&workdir, "ecdsa", "ecdsa");
    add_key(&workdir, "first", "ed25519");
    workdir.json("ca init --ca-dir held --agent first.pub");
    (workdir, agent)
}

fn private_keys(workdir: &Workdir, folder: &str) -> String {
    shell(workdir, &format!("find {folder} -name '*.key'"))
}

/// Checks that each command fails with these words, and changes no file of the CA.
fn refused(workdir: &Workdir, lines: &[&str], words: &str) {
    let state = || shell(workdir, "find held -type f -exec cksum {} + | sort");
    let before = state();
    lines.iter().for_each(|line| workdir.says(line, 1, words));
    assert_eq!(state(), before);
}

fn verifies(workdir: &Workdir, file: &str, folder: &str) -> Value {
    workdir.json(&format!("inspect {file} --ca-dir {folder}"))[0].clone()
}

#[test]
fn every_command_signs_through_the_agent() {
    let (workdir, _agent) = setup();
    // This folder stands for a node, which has only the first ca.pub.
    shell(&workdir, "mkdir node && cp held/ca.pub node");
    add_key(&workdir, "second", "ed25519");
    for (line, file) in [
        (SIGN, "a.cert"),
        ("ca issue --ca-dir held --name b@* --expires 1d", "line"),
        ("ca revoke line --ca-dir held", "r.pem"),
        ("ca rotate --ca-dir held --agent - <second.pub", "e.pem"),
        ("ca renew --ca-dir held", "a.cert"),
        ("ca bundle --ca-dir held", "bundle.pem"),
    ] {
        workdir.json(&format!("{line} --out {file}"));
        assert_eq!(verifies(&workdir, file, "node")["verifies"], true);
    }
    let second = &workdir.json("inspect second.pub")[0]["node_id"];
    assert_eq!(&verifies(&workdir, "a.cert", "node")["ca"], second);
    assert_eq!(private_keys(&workdir, "held"), "");
    refused(&workdir, &["ca init --ca-dir held"], "has a CA already");
}

#[test]
fn a_private_key_enters_or_stays_in_the_folder_only_with_notice() {
    let (workdir, _agent) = setup();
    refused(
        &workdir,
        &["ca rotate --ca-dir held"],
        "Give --agent with the next key, or --key-file",
    );
    refused(&workdir, &["ca rotate --ca-dir held --agent first.pub"], "has had that key before");
    workdir.json("ca rotate --ca-dir held --key-file");
    assert_eq!(private_keys(&workdir, "held"), "held/ca.key\n");
    workdir.json(SIGN);

    // An interrupted rotation has left its key behind.
    fs::copy(workdir.path("ca/ca.key"), workdir.path("held/next.key")).unwrap();
    add_key(&workdir, "second", "ed25519");
    workdir.follow("ca rotate --ca-dir held --agent second.pub", "rm ");
    assert_eq!(private_keys(&workdir, "held"), "");
    workdir.json("ca renew --ca-dir held --out a.cert");
    assert_eq!(verifies(&workdir, "a.cert", "held")["verifies"], true);
}

#[test]
fn an_interrupted_rotation_to_the_agent_is_completed() {
    let (workdir, _agent) = setup();
    shell(&workdir, "cp -R ca cut");
    let next = workdir.json("ca rotate --agent first.pub")["node_id"].clone();
    shell(&workdir, "cp -R ca/endorsed ca/ca.log cut && cp ca/ca.agent cut/next.agent");
    assert_eq!(workdir.json(&SIGN.replace("held", "cut"))["ca"], next);
    assert!(!workdir.path("cut/ca.key").exists());
}

#[test]
fn a_key_that_the_agent_cannot_use_makes_no_ca() {
    let (workdir, _agent) = setup();
    for (key, words) in [
        ("ecdsa.pub", "another algorithm"),
        ("first", "this is a private key"),
        ("data/keys/node.pub", "does not have the CA's key"),
    ] {
        workdir.says(&format!("ca init --ca-dir new --agent {key}"), 1, words);
        assert!(!workdir.path("new").exists());
        refused(&workdir, &[&format!("ca rotate --ca-dir held --agent {key}")], words);
    }
}

#[test]
fn an_agent_that_does_not_sign_is_named_and_nothing_is_logged() {
    let (workdir, agent) = setup();
    workdir.json(SIGN);
    let all = [
        SIGN,
        "ca issue --ca-dir held --name b@* --expires 1d",
        "ca renew --ca-dir held",
        "ca revoke data/keys/node.pub --ca-dir held",
        "ca rotate --ca-dir held --key-file",
    ];
    shell(&workdir, "ssh-add -c first");
    refused(&workdir, &all, "has refused the request");
    shell(&workdir, "ssh-add -d first");
    refused(&workdir, &all, "does not have the CA's key");
    shell(&workdir, "printf '#!/bin/sh\\necho password\\n' >ask && chmod +x ask");
    shell(&workdir, "ssh-add first && SSH_ASKPASS=./ask SSH_ASKPASS_REQUIRE=force ssh-add -x");
    refused(&workdir, &all, "is locked or has no keys");
    shell(&workdir, &format!("kill -STOP {}", agent.0.id()));
    refused(&workdir, &[&format!("{SIGN} --agent-timeout 100ms")], "has not answered in 100ms");
    drop(agent);
    refused(&workdir, &all, "cannot use the ssh-agent at");
    let unset = workdir.paste(&format!("unset SSH_AUTH_SOCK; barrel-quic {SIGN}"));
    assert!(String::from_utf8(unset.stderr).unwrap().contains("SSH_AUTH_SOCK is not set"));
    assert_eq!(workdir.json("ca bundle --ca-dir held")["certificates"], 1);
}

#[test]
fn one_wrong_signature_fails_the_whole_renewal() {
    let (workdir, _agent) = setup();
    workdir.json(SIGN);
    workdir.json("ca issue --ca-dir held --name b@* --expires 1d");
    fs::rename(workdir.path("agent.sock"), workdir.path("real.sock")).unwrap();
    let listener = UnixListener::bind(workdir.path("agent.sock")).unwrap();
    let mut agent = UnixStream::connect(workdir.path("real.sock")).unwrap();
    let read = |from: &mut UnixStream| {
        let mut length = [0; 4];
        from.read_exact(&mut length).unwrap();
        let mut body = vec![0; u32::from_be_bytes(length) as usize];
        from.read_exact(&mut body).unwrap();
        [&length, &body[..]].concat()
    };
    // Relay the list of keys and the first signature, and damage the second signature.
    let relay = std::thread::spawn(move || {
        let mut client = listener.accept().unwrap().0;
        for damage in [0, 0, 1] {
            agent.write_all(&read(&mut client)).unwrap();
            let mut reply = read(&mut agent);
            *reply.last_mut().unwrap() ^= damage;
            client.write_all(&reply).unwrap();
        }
    });
    refused(&workdir, &["ca renew --ca-dir held"], "a signature that does not verify");
    relay.join().unwrap();
}
