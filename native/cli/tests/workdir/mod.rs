//! A temporary working directory in which a test runs the `barrel-quic` command.
#![allow(dead_code, reason = "each test file uses a part")]

use std::fs;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use serde_json::Value;

pub struct Workdir(tempfile::TempDir);

impl Workdir {
    /// Creates a directory that has an identity in `data/keys` and a CA in `ca`.
    pub fn new() -> Self {
        let workdir = Self(tempfile::tempdir().unwrap());
        workdir.json("keygen");
        workdir.json("ca init --ca-dir ca");
        workdir
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    pub fn bytes(&self, name: &str) -> Vec<u8> {
        fs::read(self.path(name)).unwrap()
    }

    /// Runs a command line in a shell, as if a user had pasted it.
    pub fn paste(&self, line: &str) -> Output {
        let binary = Path::new(env!("CARGO_BIN_EXE_barrel-quic"));
        let path =
            format!("{}:{}", binary.parent().unwrap().display(), std::env::var("PATH").unwrap());
        let mut shell = Command::new("sh");
        shell
            .args(["-fc", line])
            .env_clear()
            .env("PATH", path)
            .env("SSH_AUTH_SOCK", self.path("agent.sock"))
            .current_dir(&self.0)
            .output()
            .unwrap()
    }

    /// Runs `barrel-quic` with the arguments in `line`. Returns the exit status, and standard
    /// output followed by standard error.
    pub fn run(&self, line: &str) -> (i32, String) {
        let Output { status, stdout, stderr } = self.paste(&format!("barrel-quic {line}"));
        (status.code().unwrap(), String::from_utf8([stdout, stderr].concat()).unwrap())
    }

    pub fn json(&self, line: &str) -> Value {
        let output = self.paste(&format!("barrel-quic {line} --json"));
        assert!(output.status.success(), "{line}: {output:?}");
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Runs `barrel-quic` with the arguments in `line`, and then runs the command that its output
    /// suggests. The suggestion reaches from the last occurrence of `start` to the end of that
    /// line.
    pub fn follow(&self, line: &str, start: &str) {
        let (_, output) = self.run(line);
        let advice = &output[output.rfind(start).unwrap_or_else(|| panic!("{output}"))..];
        let outcome = self.paste(advice.lines().next().unwrap());
        assert!(outcome.status.success(), "{advice}: {outcome:?}");
    }

    pub fn says(&self, line: &str, status: i32, words: &str) {
        let (actual, output) = self.run(line);
        assert!(actual == status && output.contains(words), "{line}: {actual}: {output}");
    }

    pub fn sign(&self, more: &str) -> Value {
        self.json(&format!("ca sign data/keys/node.pub --ca-dir ca --name a@* {more}"))
    }
}
