//! The `ca` commands, which run a certificate authority (CA) out of a folder.

mod advice;
mod agent;
mod bundle;
mod certify;
mod folder;
mod history;
mod key;
mod list;
mod log;
mod output;
mod register;
mod renew;
mod revoke;
mod rotate;
mod subject;

use std::path::Path;

use barrel_quic_identity::Result;
use barrel_quic_identity::ca::Authority;
use barrel_quic_identity::store::setting;

use crate::args::CaCommand;
use crate::report::{self, Report};
use folder::CaFolder;
use key::CaKey;
pub use log::CaLog;
use register::Register;

pub fn run(command: CaCommand) -> Result<Report> {
    match command {
        CaCommand::Init { ca_dir, agent, options } => {
            let key = agent.as_deref().map_or_else(|| Ok(CaKey::generate()), CaKey::in_agent)?;
            let ca = CaFolder::create(&ca_dir, &key, options.agent_timeout)?;
            let mut report = Report::facts(report::key(&ca.key.public()));
            report.add("public_file", ca.folder.join("ca.pub").to_string_lossy().into());
            Ok(report)
        }
        CaCommand::Sign { key, terms, options } => certify::sign(&options, &key, terms),
        CaCommand::Issue { terms, options } => certify::issue(&options, terms),
        CaCommand::Renew { key, expires, out_dir, options } => {
            renew::run(&options, key.as_deref(), expires, out_dir.as_deref())
        }
        CaCommand::Revoke { name: Some(name), options, .. } => revoke::by_name(&options, &name),
        CaCommand::Revoke { key, options, .. } => {
            revoke::by_key(&options, &key.unwrap_or_default())
        }
        CaCommand::Rotate { rotation, options } => rotate::run(&options, &rotation),
        CaCommand::Bundle { ca_dir, out } => {
            bundle::run(&setting::folder(&ca_dir, "ca.pub")?, out.as_deref())
        }
        CaCommand::List { ca_dir } => list::run(&setting::folder(&ca_dir, "ca.pub")?),
    }
}

/// Loads the CA's public key and statements from `folder`. If the folder has a ca.log, the
/// revocations recorded in that log are included.
pub fn authority(folder: &Path) -> Result<Authority> {
    let Register { mut authority, revocations, .. } = Register::read(folder)?;
    authority.learn(&revocations);
    Ok(authority)
}
