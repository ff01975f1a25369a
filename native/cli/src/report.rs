//! Builds and prints the output of a command, either as text for people or as JSON.

use std::io::{self, Write};
use std::process::ExitCode;

use barrel_quic_identity::ca::{Bundle, Document, Terms};
use barrel_quic_identity::{PublicKey, Result, Warnings, clock};
use serde_json::{Value, json};

/// The names of the output fields whose values are key fingerprints.
const FINGERPRINTS: [&str; 3] = ["fingerprint", "if_public", "if_private"];

/// The output of a command, in both its text form and its JSON form.
pub struct Report {
    pub text: String,
    pub json: Value,
    /// False if a check has failed, which makes the command exit with status 1.
    pub passed: bool,
    /// Warnings for the user. Warnings are printed to standard error, and are also added to the
    /// JSON output if that output is an object.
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

    /// Builds a report from pairs of field name and value, which appear in both the text and the
    /// JSON. A null or empty value is left out of the text.
    pub fn facts<'a>(facts: impl IntoIterator<Item = (&'a str, Value)>) -> Self {
        let mut report = Self::new("", json!({}));
        facts.into_iter().for_each(|(name, value)| report.add(name, value));
        report
    }

    /// Adds one field to both the text and the JSON. In the text, an array or object takes one line
    /// for each item.
    pub fn add(&mut self, name: &str, value: Value) {
        let plain = |value: &Value| value.as_str().map_or_else(|| value.to_string(), Into::into);
        let lines = match &value {
            Value::Null => Vec::new(),
            Value::Array(items) => items.iter().map(plain).collect(),
            Value::Object(map) => map.iter().map(|(k, v)| format!("{k}={}", plain(v))).collect(),
            // Print a fingerprint with a `sha256:` prefix, because people mistake bare hex for the
            // key itself.
            Value::String(hex) if FINGERPRINTS.contains(&name) => vec![format!("sha256:{hex}")],
            other => vec![plain(other)],
        };
        for line in lines {
            let start = if self.text.is_empty() { "" } else { "\n" };
            self.text += &format!("{start}{:13}{line}", name.replace('_', " "));
        }
        self.json[name] = value;
    }

    /// Combines reports into one: the texts are joined by `separator`, and the JSON values form an
    /// array. The combined report passes only if every part passed.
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

/// Returns the output fields that describe a public key.
pub fn key(key: &PublicKey) -> [(&'static str, Value); 3] {
    let (id, fingerprint) = (key.node_id().into(), key.fingerprint().into());
    [("node_id", id), ("fingerprint", fingerprint), ("key", key.to_text().into())]
}

/// Describes a certificate, a revocation or an endorsement.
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

/// Describes a trust bundle.
pub fn bundle(bundle: &Bundle) -> Report {
    let summary = bundle.summary();
    Report::facts([
        ("kind", "trust bundle".into()),
        ("id", summary.id.into()),
        ("ca", bundle.ca().node_id().into()),
        ("newest", (summary.newest > 0).then(|| clock::text(summary.newest)).into()),
        ("certificates", summary.certificates.into()),
        ("revocations", summary.revocations.into()),
    ])
}

/// Prints the report or the error of a command, and returns the exit status.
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
    // Print the warnings last, where a person at a terminal is most likely to see them.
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
