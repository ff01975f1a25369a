//! Works out which key a `ca` command is asked to certify or revoke.

use barrel_quic_identity::{ErrorKind, KeyName, PublicKey, Result, Warnings};

use super::folder::CaFolder;
use crate::input::Input;

/// Reads a command-line argument as a key, a fingerprint or a node ID.
pub fn key_name(argument: &str) -> Result<KeyName> {
    Input::read(argument)?.key_name()
}

/// Resolves `name` to a full public key, looking up a fingerprint or node ID in the CA's log. The
/// CA's own keys are refused, because no node uses them.
pub fn subject(ca: &CaFolder, name: KeyName) -> Result<(PublicKey, Warnings)> {
    let (key, warnings) = name.resolve(ca.register.keys(), "in ca.log")?;
    if ca.register.authority.lineage().is_some_and(|lineage| lineage.generation(&key).is_ok()) {
        let cause = "that is the CA's own key, which no node proves. `ca rotate` replaces it";
        return Err(ErrorKind::BadKey.because(cause));
    }
    Ok((key, warnings))
}
