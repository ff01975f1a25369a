//! The `ca list` command.

use std::path::Path;

use barrel_quic_identity::{PublicKey, Result, clock};
use serde_json::json;

use super::advice;
use super::register::{Record, Register};
use crate::report::{self, Report};

/// Lists every key in the CA's log, with its standing and its newest certificate's terms. Listing does not need the
/// CA's private key.
pub fn run(folder: &Path) -> Result<Report> {
    let register = Register::read(folder)?;
    register.ca(folder)?;
    let row = |(key, record): (PublicKey, &Record)| {
        let (last, standing) = (record.certificates.last(), record.standing().name());
        let expires = record.newest_valid_until().map(clock::text);
        let mut row = Report::facts(report::key(&key));
        row.add("names", last.map(|last| last.terms().names.as_str()).into());
        row.add("expires", expires.clone().into());
        row.add("metadata", json!(last.map(|last| &last.terms().metadata)));
        row.add("guest", record.is_guest().into());
        row.add("no_renew", record.no_renew().into());
        row.add("standing", standing.into());
        row.add("revoked", record.revoked_at.map(clock::text).into());
        let older =
            last.and_then(|last| record.beyond(last.terms()).max_by_key(|old| old.valid_until));
        row.json["older"] = json!(older.map(|old| {
            let (terms, expires) = (old.terms(), clock::text(old.valid_until));
            let (names, metadata) = (terms.names.as_str(), &terms.metadata);
            json!({ "expires": expires, "names": names, "metadata": metadata, "guest": terms.guest })
        }));
        let older =
            older.map(|old| format!("  (an older certificate holds {})", advice::describe(old)));
        let expires = expires.unwrap_or("-".into());
        let guest = if record.is_guest() { " (guest)" } else { "" };
        let no_renew = if record.no_renew() { " (no renewal)" } else { "" };
        let metadata = last.map(|last| advice::pairs(&last.terms().metadata)).unwrap_or_default();
        Report {
            text: format!(
                "{}  {standing:10}  {expires:20}  {}{guest}{no_renew}{metadata}{}",
                key.node_id(),
                record.names(),
                older.unwrap_or_default()
            ),
            ..row
        }
    };
    let mut report = Report::list(register.all().into_iter().map(row).collect(), "\n");
    report.text =
        format!("{:32}  {:10}  {:20}  names\n{}", "node ID", "standing", "expires", report.text)
            .trim_end()
            .into();
    Ok(report.warn(register.warning()))
}
