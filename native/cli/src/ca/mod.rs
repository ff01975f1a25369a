//! The `ca` commands.

mod certify;
mod folder;
mod log;
mod output;
mod register;
mod revoke;

use std::path::Path;
use std::time::Duration;

use barrel_quic_identity::ca::{Authority, Kind};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::store::{Store, slips};
use barrel_quic_identity::{ErrorKind, KeyName, PublicKey, Result, Warnings};
use serde_json::json;

use crate::args::CaCommand;
use crate::input::Input;
use crate::report::{self, Report};
use folder::CaFolder;
pub use log::CaLog;
use register::{Record, Register};

pub fn run(command: CaCommand) -> Result<Report> {
    match command {
        CaCommand::Init { ca_dir } => {
            let ca = CaFolder::create(&ca_dir)?;
            let mut report = Report::facts(report::key(&ca.key.public()));
            report.add("public_file", ca.folder.join("ca.pub").to_string_lossy().into());
            Ok(report)
        }
        CaCommand::Sign { key, terms, act } => certify::sign(&act, &key, terms),
        CaCommand::Issue { terms, act } => certify::issue(&act, terms),
        CaCommand::Renew { key, expires, out_dir, act } => {
            certify::renew(&act, key.as_deref(), expires, out_dir.as_deref())
        }
        CaCommand::Revoke { name: Some(name), act, .. } => revoke::by_name(&act, &name),
        CaCommand::Revoke { key, act, .. } => revoke::by_key(&act, &key.unwrap_or_default()),
        CaCommand::Rotate { grace, act } => {
            let ca = output::open(&act, Kind::Endorsement)?;
            let now = ca.log.next_time();
            output::give(&[ca.rotate(now, after(grace))?], act.out.as_deref())
        }
        CaCommand::List { ca_dir } => list(&slips::folder(&ca_dir, "ca.pub")?),
    }
}

/// What a folder's CA has said, with the revocations in its log if it has one.
pub fn authority(folder: &Path) -> Result<Authority> {
    let mut authority = Authority::clone(&*Store::new(folder).get()?);
    let register = Register::new(&CaLog::read(&folder.join("ca.log"))?, &authority);
    authority.learn(&register.revocations);
    Ok(authority)
}

/// It needs no ca.key.
fn list(folder: &Path) -> Result<Report> {
    let authority = Store::new(folder).get()?;
    let no_ca = || {
        ErrorKind::NoCa
            .because(format!("there is no ca.pub in {}; check --ca-dir", folder.display()))
    };
    authority.lineage().ok_or_else(no_ca)?;
    let register = Register::new(&CaLog::read(&folder.join("ca.log"))?, &authority);
    let row = |(key, record): (PublicKey, &Record)| {
        let (last, standing) = (record.certificates.last(), record.standing().name());
        let expires = record.ends().or(last.map(|last| last.ends)).map(clock::text);
        let mut row = Report::facts(report::key(&key));
        row.add("names", last.map(|last| last.terms.names.as_str()).into());
        row.add("expires", expires.clone().into());
        row.add("metadata", json!(last.map(|last| &last.terms.metadata)));
        row.add("guest", record.is_guest().into());
        row.add("standing", standing.into());
        row.add("revoked", record.revoked_at.map(clock::text).into());
        let expires = expires.unwrap_or("-".into());
        let guest = if record.is_guest() { " (guest)" } else { "" };
        Report {
            text: format!(
                "{}  {standing:10}  {expires:20}  {}{guest}",
                key.node_id(),
                record.names()
            ),
            ..row
        }
    };
    let mut report = Report::list(register.all().into_iter().map(row).collect(), "\n");
    report.text =
        format!("{:32}  {:10}  {:20}  names\n{}", "node ID", "standing", "expires", report.text)
            .trim_end()
            .into();
    Ok(report.warn(register.warnings))
}

fn key_name(argument: &str) -> Result<KeyName> {
    Input::read(argument)?.key_name()
}

/// The node's key that is meant.
fn subject(ca: &CaFolder, name: KeyName) -> Result<(PublicKey, Warnings)> {
    let (key, warnings) = name.resolve(ca.log.keys(), "in ca.log")?;
    if ca.authority()?.lineage().is_some_and(|lineage| lineage.generation(&key).is_ok()) {
        let cause = "that is the CA's own key, which no node proves. `ca rotate` replaces it";
        return Err(ErrorKind::BadKey.because(cause));
    }
    Ok((key, warnings))
}

fn after(duration: Duration) -> Millis {
    clock::now() + duration.as_millis() as Millis
}
