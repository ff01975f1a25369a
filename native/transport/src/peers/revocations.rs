//! Explains to an operator why a valid revocation has failed to shut its key out.

use std::collections::BTreeMap;

use barrel_quic_identity::ca::{Document, Kind};
use barrel_quic_identity::{ErrorKind, Result, Warnings, clock};

use super::carrier::Carrier;

impl Carrier {
    /// Returns a warning for each revocation in `statements` that does not shut its key out, as far
    /// as this node can tell. A revocation is ineffective if the key was certified again later, or
    /// if the revocation was signed with a CA key that has since been replaced.
    ///
    /// If a revocation by a replaced CA key leaves an open link up, the result is an error instead
    /// of a warning.
    pub fn ineffective_revocations(&self, statements: &[Document]) -> Result<Warnings> {
        let authority = self.trust.authority()?;
        let Some(lineage) = authority.lineage() else { return Ok(Vec::new()) };
        let mut linked = BTreeMap::new();
        for entry in self.peers.all().into_iter().filter(|entry| !entry.is_held()) {
            if let (peer, Some(certified)) = entry.peer() {
                linked.insert(certified.key, (peer.profile().name.to_string(), certified));
            }
        }
        for entry in self.guests.all().into_iter().filter(|entry| !entry.is_refused()) {
            if let Some(certified) = entry.rights().certificate.clone() {
                linked.entry(certified.key).or_insert((entry.describe(), certified));
            }
        }
        let mut warnings = Vec::new();
        for revocation in statements.iter().filter(|each| each.kind() == Kind::Revocation) {
            let (id, issuer) = (revocation.subject().node_id(), revocation.issuer());
            let stale = || {
                format!(
                    "the revocation of node ID {id} is signed by the CA's earlier key, {}, and covers \
                     no certificate of the present one, {}. Sign it again in the CA's present folder",
                    issuer.node_id(),
                    lineage.current().node_id()
                )
            };
            let successor = lineage.endorsements().iter().find(|each| each.issuer() == issuer);
            match linked.get(&revocation.subject()) {
                Some((name, later)) if later.issued <= revocation.issued() => {
                    return Err(ErrorKind::Superseded.because(format!("{name} stays in: {}", stale())));
                }
                Some((name, later)) => warnings.push(format!(
                    "{name} stays in: the CA has certified its key at {}, after that revocation. Have \
                     the CA sign a new revocation",
                    clock::text(later.issued)
                )),
                None if successor.is_some_and(|next| next.issued() < revocation.issued()) => {
                    warnings.push(stale());
                }
                None => warnings.extend(authority.readmission(revocation, clock::now()).map(|later| {
                    format!(
                        "node ID {id} can still get in: the CA has certified it at {}, and that revocation \
                         does not cover the certificate. Have the CA sign a new revocation",
                        clock::text(later.issued())
                    )
                })),
            }
        }
        Ok(warnings)
    }
}
