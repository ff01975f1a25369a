//! The commands that manage a node's identity and pins: `keygen`, `show`, `pin`, `unpin` and
//! `pins`.

use barrel_quic_identity::admission::Policy;
use barrel_quic_identity::store::misplaced;
use barrel_quic_identity::{
    ErrorKind, Home, KeyFolder, NodeName, Pin, Result, Trust, clock, disk, shell,
};
use serde_json::json;

use crate::input::Input;
use crate::report::{self, Report};

/// Formats a `barrel-quic` command line for this key folder, which the user can paste into a shell.
pub fn command(folder: &KeyFolder, words: &str) -> String {
    format!("barrel-quic --dir {} {words}", shell::path(folder.path()))
}

pub fn check_exists(folder: &KeyFolder) -> Result<()> {
    if folder.path().is_dir() {
        return Ok(());
    }
    let cause = format!("there is no such folder: {}; check --dir", folder.path().display());
    Err(ErrorKind::File.because(cause))
}

pub fn keygen(folder: KeyFolder) -> Result<Report> {
    let private = folder.path().join("node.key");
    if disk::exists(&private) {
        let cause = format!(
            "{} exists, and stays. To see it: {}",
            private.display(),
            command(&folder, "show")
        );
        return Err(ErrorKind::File.because(cause));
    }
    folder.open_or_create()?;
    show(folder.into())
}

pub fn show(home: Home) -> Result<Report> {
    let trust = Trust::new(home, Policy::default());
    let (keyring, authority) = (trust.home().stored_keyring()?, trust.authority()?);
    let mut report = Report::facts(report::key(&keyring.current.public()));
    report.add("created", clock::text(keyring.created_at).into());
    report
        .add("folder", trust.home().folder().map(|folder| folder.path().to_string_lossy()).into());
    report.add("old_keys", keyring.old.iter().map(|old| old.public().to_text()).collect());
    report.add("ca", authority.lineage().map(|lineage| lineage.current().node_id()).into());
    if let Ok(own) = authority.own(&keyring.public_keys(), clock::now()) {
        report.add("guest", own.terms.guest.then_some(true).into());
        report.add("names", own.terms.names.as_str().into());
        report.add("expires", clock::text(own.terms.expires).into());
        report.add("metadata", json!(own.terms.metadata));
    }
    report.add("bundle", authority.bundle().map(|bundle| bundle.id.clone()).into());
    report.add("warning", authority.warning(None, &keyring.public_keys(), clock::now()).into());
    Ok(report)
}

pub fn pin(folder: KeyFolder, name: &NodeName, key: &str) -> Result<Report> {
    let (key, warnings) = Trust::new(folder, Policy::default()).pin(
        None,
        name,
        Input::read(key)?.key_name()?,
        false,
    )?;
    let facts = [("node", name.as_str().into())].into_iter().chain(report::key(&key));
    Ok(Report::facts(facts).warn(warnings))
}

pub fn unpin(folder: KeyFolder, name: &NodeName) -> Result<Report> {
    check_exists(&folder)?;
    let trust = Trust::new(folder.clone(), Policy::default());
    let no_pin = trust.unpin(name)?;
    let what = if no_pin.is_none() { "is unpinned" } else { "had no pin" };
    let text = format!("{name} {what} in {}", folder.path().display());
    let json = json!({ "node": name.as_str(), "was_pinned": no_pin.is_none() });
    // Warn if the unpinned node could still be admitted some other way. The command cannot know the
    // trust mode that this node runs with, so it assumes `strict`.
    let way_in = trust.outlook(None, name, &[]).warning(name);
    Ok(Report::new(text, json).warn(trust.folder_warning()).warn(no_pin.or(way_in)))
}

pub fn pins(folder: KeyFolder) -> Result<Report> {
    check_exists(&folder)?;
    let row = |Pin { name, key, added_at }| {
        let facts = [("node", name.as_str().into()), ("added", clock::text(added_at).into())];
        let mut row = Report::facts(facts.into_iter().chain(key.iter().flat_map(report::key)));
        row.add("error", key.as_ref().err().map(ToString::to_string).into());
        row.text = format!("{name} {}", key.map_or_else(|e| e.message, |key| key.to_text()));
        row
    };
    let report = Report::list(folder.pins().list()?.into_iter().map(row).collect(), "\n");
    Ok(report
        .warn(misplaced::warnings(&folder))
        .warn(Trust::new(folder, Policy::default()).folder_warning()))
}
