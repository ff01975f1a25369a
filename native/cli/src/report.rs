//! What a command prints: text for people, or JSON.

use std::io::{self, Write};
use std::process::ExitCode;

use barrel_quic_identity::ca::{Document, Terms};
use barrel_quic_identity::{PublicKey, Result, Warnings, clock};
use serde_json::{Value, json};

const FINGERPRINTS: [&str; 3] = ["fingerprint", "if_public", "if_private"];

pub struct Report {
    pub text: String,
    pub json: Value,
    /// False when a check has failed.
    pub passed: bool,
    /// They go to standard error, and into the JSON if that is an object.
    pub warnings: Warnings,
}

impl Report {
    pub fn new(text: impl Into<String>, json: Value) -> Self {
        Self { text: text.into(), json, passed: true, warnings: Vec::new() }
    }

    pub fn warn(mut self, warnings: impl IntoIterator<Item = String>) -> Self {
        self.warnings.extend(warnings);
        self
    }

    /// Facts that are the same in both forms. An empty one is left out of the text.
    pub fn facts<'a>(facts: impl IntoIterator<Item = (&'a str, Value)>) -> Self {
        let mut report = Self::new("", json!({}));
        facts.into_iter().for_each(|(name, value)| report.add(name, value));
        report
    }

    pub fn add(&mut self, name: &str, value: Value) {
        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        let lines = match &value {
            Value::Null => Vec::new(),
            Value::Array(items) => items.iter().map(plain).collect(),
            Value::Object(map) => map.iter().map(|(k, v)| format!("{k}={}", plain(v))).collect(),
            // In bare hex, people take it for the key.
            Value::String(hex) if FINGERPRINTS.contains(&name) => vec![format!("sha256:{hex}")],
            other => vec![plain(other)],
        };
        for line in lines {
            let start = if self.text.is_empty() { "" } else { "\n" };
            self.text += &format!("{start}{:13}{line}", name.replace('_', " "));
        }
        self.json[name] = value;
    }

    pub fn list(reports: Vec<Self>, separator: &str) -> Self {
        let texts: Vec<_> = reports.iter().map(|report| report.text.as_str()).collect();
        let (text, passed) = (texts.join(separator), reports.iter().all(|report| report.passed));
        let warnings = reports.iter().flat_map(|report| report.warnings.clone()).collect();
        Self {
            text,
            json: reports.into_iter().map(|report| report.json).collect(),
            passed,
            warnings,
        }
    }
}

pub fn key(key: &PublicKey) -> [(&'static str, Value); 3] {
    let (id, fingerprint) = (key.node_id().into(), key.fingerprint().into());
    [("node_id", id), ("fingerprint", fingerprint), ("key", key.to_text().into())]
}

pub fn document(document: &Document) -> Report {
    let kind = ("kind", document.name().into());
    let mut report = Report::facts([kind].into_iter().chain(key(&document.subject())));
    report.add("ca", document.issuer().node_id().into());
    report.add("issued", clock::text(document.issued()).into());
    match document.terms() {
        Terms::Certificate(terms) => {
            report.add("expires", clock::text(terms.expires).into());
            report.add("names", terms.names.as_str().into());
            report.add("metadata", json!(terms.metadata));
        }
        Terms::Revocation => {}
        Terms::Endorsement(deadline) => report.add("deadline", clock::text(*deadline).into()),
    }
    report
}

pub fn print(outcome: Result<Report>, json: bool) -> ExitCode {
    let mut report = outcome.unwrap_or_else(|error| {
        if !json {
            eprintln!("barrel-quic: {}: {error}", error.kind.name());
        }
        let json = json!({ "error": error.kind.name(), "message": error.message });
        Report { passed: false, ..Report::new("", json) }
    });
    if report.json.is_object() && !report.warnings.is_empty() {
        report.json["warnings"] = json!(report.warnings);
    }
    let output = if json { format!("{:#}", report.json) } else { report.text };
    let written = if output.is_empty() { Ok(()) } else { writeln!(io::stdout(), "{output}") };
    // Last, where a person looks.
    report.warnings.iter().for_each(|text| eprintln!("barrel-quic: WARNING: {text}"));
    match written {
        Err(error) if error.kind() != io::ErrorKind::BrokenPipe => {
            eprintln!("barrel-quic: cannot write the output: {error}");
            ExitCode::FAILURE
        }
        _ if report.passed => ExitCode::SUCCESS,
        _ => ExitCode::FAILURE,
    }
}
