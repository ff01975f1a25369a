//! The `ca rotate` command, which replaces the CA's key.

use std::path::Path;

use barrel_quic_identity::ca::{Document, Kind, armour};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::{ErrorKind, Result, disk, shell};

use super::folder::{self, CaFolder};
use super::key::CaKey;
use super::register::Register;
use super::{certify, output};
use crate::args::{Rotation, SigningOptions};
use crate::report::Report;

/// Replaces the CA's key, keeps the old key in retired/, and outputs the old key's endorsement of the
/// new one.
///
/// Writing the endorsement to endorsed/ commits the rotation: if the command is interrupted after
/// that point, the next command completes the rotation.
pub fn run(options: &SigningOptions, rotation: &Rotation) -> Result<Report> {
    let mut ca = output::open(options, Kind::Endorsement)?;
    let (next, leftover) = (successor(&ca, rotation)?, CaKey::read(&ca.folder, "next")?);
    // An interrupted rotation may have logged an endorsement of its key, so use that key again.
    let next = match (next, leftover) {
        (CaKey::File(_), Some(leftover @ CaKey::File(_))) => leftover,
        (next, _) => next,
    };
    let signer = next.signer(options.agent.agent_timeout)?;
    let (now, deadline) = (ca.register.log.next_time(), certify::time_after(rotation.grace));
    let endorsement = Document::endorse(&*ca.key, &*signer, now, deadline)?;
    let path = ca.folder.join("endorsed").join(format!("{}.pem", ca.key.public().node_id()));
    let superseded = || ErrorKind::Superseded.because("this key has a successor").within(&path);
    if disk::exists(&path) {
        return Err(superseded());
    }
    CaKey::remove(&ca.folder, "next")?;
    next.create(&ca.folder, "next")?;
    ca.record("rotate", std::slice::from_ref(&endorsement))?;
    if !disk::create(&path, armour::wrap([&endorsement]).as_bytes(), disk::PUBLIC)? {
        return Err(superseded());
    }
    folder::finish_rotation(&ca.folder)?;
    let cut_short = cut_short(&ca.register, deadline);
    let retired = matches!(next, CaKey::Agent(_)).then(|| private_keys_left(&ca.folder)).flatten();
    Ok(output::emit(&[endorsement], options.out.as_deref())?.warn(retired).warn(cut_short))
}

/// Warns of the certificates that end early at `deadline`, and that `ca renew` will not replace.
fn cut_short(register: &Register, deadline: Millis) -> Option<String> {
    let mut keys = register.all();
    keys.retain(|(_, record)| {
        (record.no_renew() || record.revoked_at.is_some()) && record.valid_until() > Some(deadline)
    });
    let (first, record) = keys.first()?;
    Some(format!(
        "keys that `ca renew` skips lose their access when the grace ends, at {}: {} in all, such as \
         {}, node ID {}. Sign again each one that is to stay",
        clock::text(deadline),
        keys.len(),
        record.names(),
        first.node_id()
    ))
}

/// Returns the new key that the flags ask for.
fn successor(ca: &CaFolder, rotation: &Rotation) -> Result<CaKey> {
    let Some(argument) = &rotation.agent else {
        if !rotation.key_file && matches!(CaKey::read(&ca.folder, "ca")?, Some(CaKey::Agent(_))) {
            return Err(ErrorKind::BadOption.because(
                "this CA's key is held by ssh-agent. Give --agent with the next key, or --key-file to \
                 put a new private key in the CA's folder",
            ));
        }
        return Ok(CaKey::generate());
    };
    let next = CaKey::in_agent(argument)?;
    let lineage = ca.register.authority.lineage();
    if lineage.is_some_and(|lineage| lineage.generation(&next.public()).is_ok()) {
        let cause =
            "this CA has had that key before, and nodes follow only an endorsement of a new one";
        return Err(ErrorKind::BadKey.because(cause));
    }
    if ca.register.get(&next.public()).is_some() {
        return Err(
            ErrorKind::BadKey.because("that is a node's key, and a CA needs one of its own")
        );
    }
    Ok(next)
}

/// Warns if the folder still has the private keys of earlier CAs.
fn private_keys_left(folder: &Path) -> Option<String> {
    let paths = disk::list_all(&folder.join("retired")).ok()?;
    let private = paths.iter().filter(|path| path.extension().is_some_and(|end| end == "key"));
    let private: Vec<_> = private.map(|path| shell::path(path).to_string()).collect();
    (!private.is_empty()).then(|| {
        format!(
            "the CA's folder still has an earlier private key, whose certificates count until its \
             grace has run out. No command needs it. To delete it: rm {}",
            private.join(" ")
        )
    })
}
