//! The commands on a node's identity and pins.

use std::path::Path;

use barrel_quic_identity::admission::Policy;
use barrel_quic_identity::store::Store;
use barrel_quic_identity::{
    ErrorKind, KeyFolder, NodeName, Pin, PublicKey, Result, Trust, clock, disk, keyfile,
};
use serde_json::json;

use crate::report::{self, Report};

/// An argument that is a file, or a key as text.
pub fn read(argument: &str) -> Result<PublicKey> {
    if names_a_file(argument) {
        return keyfile::read_public(Path::new(argument));
    }
    // The argument is not repeated, as it may be a private key.
    keyfile::parse_public(argument.as_bytes()).map_err(|error| {
        error.kind.because(format!("there is no such file, and as text: {}", error.message))
    })
}

pub fn names_a_file(argument: &str) -> bool {
    Path::new(argument).symlink_metadata().is_ok()
}

pub fn keygen(folder: &KeyFolder) -> Result<Report> {
    let private = folder.path().join("node.key");
    if disk::exists(&private) {
        let cause = format!("{} exists, and stays; `show` prints it", private.display());
        return Err(ErrorKind::File.because(cause));
    }
    folder.open_or_create()?;
    show(folder)
}

pub fn show(folder: &KeyFolder) -> Result<Report> {
    let (keyring, authority) = (folder.open()?, Store::new(folder.path()).get()?);
    let mut report = Report::facts(report::key(&keyring.current.public()));
    report.add("created", clock::text(keyring.created_at).into());
    report.add("folder", folder.path().to_string_lossy().into());
    report.add("old_keys", keyring.old.iter().map(|old| old.public().to_text()).collect());
    report.add("ca", authority.lineage().map(|lineage| lineage.current().node_id()).into());
    if let Ok(own) = authority.own(&keyring.public_keys(), clock::now()) {
        report.add("names", own.terms.names.as_str().into());
        report.add("expires", clock::text(own.terms.expires).into());
        report.add("metadata", json!(own.terms.metadata));
    }
    report.add("warning", authority.warning(&keyring.public_keys(), clock::now()).into());
    Ok(report)
}

pub fn pin(folder: KeyFolder, name: &NodeName, key: &str) -> Result<Report> {
    let (key, has_identity) = (read(key)?, folder.open().is_ok());
    let trust = Trust::new(folder, Policy::default());
    // With its own keys loaded, it can tell their private halves from a public key.
    if has_identity {
        trust.keyring()?;
    }
    trust.pin(name, &key, false)?;
    Ok(Report::facts([("node", name.as_str().into())].into_iter().chain(report::key(&key))))
}

pub fn unpin(folder: &KeyFolder, name: &NodeName) -> Result<Report> {
    let was_pinned = folder.pins().get(name) != Ok(None);
    Trust::new(folder.clone(), Policy::default()).unpin(name)?;
    let what = if was_pinned { "is unpinned" } else { "had no pin" };
    let text = format!("{name} {what} in {}", folder.path().display());
    Ok(Report::new(text, json!({ "node": name.as_str(), "was_pinned": was_pinned })))
}

pub fn pins(folder: &KeyFolder) -> Result<Report> {
    let row = |Pin { name, key, added_at }| {
        let facts = [("node", name.as_str().into()), ("added", clock::text(added_at).into())];
        let mut row = Report::facts(facts.into_iter().chain(key.iter().flat_map(report::key)));
        row.add("error", key.as_ref().err().map(ToString::to_string).into());
        row.text = format!("{name} {}", key.map_or_else(|e| e.message, |key| key.to_text()));
        row
    };
    Ok(Report::list(folder.pins().list()?.into_iter().map(row).collect(), "\n"))
}
