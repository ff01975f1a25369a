//! Sends and receives renewals. A renewal is a signed message with which a node proves its current
//! keys and certificate over an open link, so that the link survives a key rotation or a new
//! certificate. See "The renewal" in docs/protocol.md.

use std::sync::Arc;

use barrel_quic_identity::admission::Ground;
use barrel_quic_identity::{Reason, Result, Trust, clock};

use super::carrier::Carrier;
use super::review::OnRefusal;
use super::table::{LinkId, PeerEntry, TrustState};

impl Carrier {
    /// Builds the renewal to send to a link's peer. Returns `None` if no renewal is needed: this
    /// node has no CA or certificate, and its keys have not changed since the link's handshake. The
    /// renewal is empty on a link that was authenticated by the cookie alone.
    pub fn renewal(&self, entry: &PeerEntry) -> Result<Option<Vec<u8>>> {
        // Take the lock before reading the keys, so that a renewal with a later timestamp never
        // carries older keys.
        let mut trust_state = entry.trust_state.lock();
        let (authority, keyring) = (self.trust.authority()?, self.trust.keyring()?);
        let (credentials, link) =
            (authority.credentials(&keyring.public_keys()), &entry.authenticated);
        let has_ca = authority.lineage().is_some() || !credentials.is_empty();
        if !has_ca && !link.predates(&keyring) && trust_state.sent_at.is_none() {
            return Ok(None);
        }
        let time = clock::now().max(trust_state.sent_at.map_or(0, |last| last + 1));
        trust_state.sent_at = Some(time);
        Ok(Some(link.renewal(&keyring, &credentials, time).unwrap_or_default()))
    }

    /// Processes a renewal that the peer of link `id` has sent. An invalid or outdated renewal is
    /// ignored. The link keeps using the peer's previous keys and certificate until the new ones
    /// would be admitted.
    pub fn renew(self: &Arc<Self>, id: LinkId, renewal: &[u8]) {
        let Some(entry) = self.entry(id) else { return };
        let Some((time, shown)) = entry.authenticated.renewed_peer(renewal) else { return };
        let mut trust_state = entry.trust_state.lock();
        if Some(time) <= trust_state.received_at {
            return;
        }
        trust_state.received_at = Some(time);
        trust_state.offered = Some(shown).filter(|shown| shown != trust_state.peer(&entry));
        if trust_state.offered.is_some() {
            drop(trust_state);
            self.review_link(&entry, Trust::review, OnRefusal::Hold);
        }
    }

    /// Switches the link to the keys and certificate in the peer's latest renewal, if they should
    /// take effect. They take effect in these cases:
    ///
    /// - The renewal has a valid certificate.
    /// - The renewal has new keys that a pin admits, and the link has no valid certificate that it
    ///   would lose by switching.
    /// - The renewal has different keys, of which one is revoked. The review then ends the link.
    pub(crate) fn apply_offer(&self, entry: &PeerEntry, trust_state: &mut TrustState) {
        let Some(offered) = &trust_state.offered else { return };
        let (position, current) = (entry.authenticated.position(), trust_state.peer(entry));
        let has_other_keys = offered.keys() != current.keys();
        let is_certified =
            || self.trust.review(position, current).is_ok_and(|a| a.certificate.is_ok());
        let decision = self.trust.review(position, offered);
        let takes_effect = match &decision {
            Ok(admission) if admission.certificate.is_ok() => true,
            Ok(admission) if admission.ground.is_tool() && admission.until.is_some() => true,
            Ok(admission) => {
                let is_pinned = matches!(
                    admission.ground,
                    Ground::Pinned | Ground::Rotated(_) | Ground::PinnedTool(_)
                );
                is_pinned && has_other_keys && !is_certified()
            }
            Err(refusal) => refusal.reason == Reason::Revoked && has_other_keys,
        };
        if !takes_effect {
            return;
        }
        if decision.is_ok_and(|admission| matches!(admission.ground, Ground::Rotated(_))) {
            match self.trust.decide_and_pin(position, offered) {
                Ok(admission) => self.report_pin(entry, admission.ground),
                // The pin could not be moved to the new key. This link stays up, because its peer
                // also proved the old key, but a later link without the old key will be refused.
                Err(refusal) => self.record(entry.record(refusal)),
            }
        }
        trust_state.accepted = trust_state.offered.take();
    }
}
