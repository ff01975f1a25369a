//! Chooses the certificate that a node shows to its peers, and warns when it needs renewing.

use super::vetting::MAX_SHOWN_ENDORSEMENTS;
use super::{Authority, Certified, Document, Lineage, Vetting};
use crate::clock::{self, Millis};
use crate::{NodeName, PublicKey, Reason};

impl Authority {
    /// Returns the certificate that this node shows. `keys` are its keys, newest first. The first key that
    /// has a certificate decides, and its newest certificate is used. If node.cert or the identity line
    /// has a certificate, only those of the same kind are considered.
    pub fn own_certificate(&self, keys: &[PublicKey]) -> Option<&Document> {
        let stored = self.own.first();
        let Some(lineage) = &self.lineage else { return stored };
        let kinds = stored.map_or([true, false], |stored| [stored.is_for_guest(); 2]);
        let newest_of = |key: &PublicKey| {
            let supplied = kinds.into_iter().filter_map(|kind| self.newest(*key, kind));
            let all = supplied.chain(stored.filter(|stored| stored.subject() == *key));
            all.max_by_key(|each| lineage.rank(each.issuer(), each.issued()))
        };
        keys.iter().find_map(newest_of).or(stored)
    }

    /// Returns true if a peer has proved one of this node's own keys. A guest's key does not count, because a
    /// whole fleet of devices may share that key, and any one of them may be stolen.
    pub fn is_own_key(&self, own_keys: &[PublicKey], proved: &[PublicKey]) -> bool {
        proved.iter().any(|key| own_keys.contains(key))
            && !self.own_certificate(own_keys).is_some_and(Document::is_for_guest)
    }

    /// Encodes the credentials of the node that has these keys: its certificate, followed by the newest
    /// endorsements. The result is empty if the node has no certificate.
    pub fn credentials(&self, keys: &[PublicKey]) -> Vec<u8> {
        let Some(certificate) = self.own_certificate(keys) else { return Vec::new() };
        let endorsements = match self.check(certificate) {
            Ok(()) => self.endorsements(),
            Err(_) => self.own.get(1..).unwrap_or_default(),
        };
        let newest = &endorsements[endorsements.len().saturating_sub(MAX_SHOWN_ENDORSEMENTS)..];
        Document::encode_all([certificate].into_iter().chain(newest))
    }

    /// Checks this node's own certificate as a peer would, except that the node name is not
    /// checked.
    pub fn own(&self, keys: &[PublicKey], now: Millis) -> Vetting {
        self.vet_guest(keys, &self.credentials(keys), now)?
    }

    /// Returns a warning if this node's own certificate is missing, would be refused, or expires
    /// soon. If `name` is given, the certificate is also checked against that node name.
    pub fn warning(
        &self,
        name: Option<&NodeName>,
        keys: &[PublicKey],
        now: Millis,
    ) -> Option<String> {
        // This node has a certificate but no ca.pub. Its peers may have one, so check the
        // certificate against its own issuer.
        if let (None, Some(own)) = (&self.lineage, self.own.first()) {
            let mut as_peers = self.clone();
            as_peers.lineage = Some(Lineage::new(own.issuer()));
            return as_peers.warning(name, keys, now);
        }
        let check_name =
            |own: Certified| if let Some(name) = name { own.check_name(name) } else { Ok(own) };
        match self.own(keys, now).and_then(check_name) {
            Ok(own) if now < own.renew_at() => None,
            Ok(own) => Some(format!(
                "this node's certificate expires at {}; {}",
                clock::text(own.terms.expires),
                self.renewal_advice()
            )),
            Err(refusal) if refusal.reason == Reason::Expired => Some(format!(
                "peers will refuse this node: expired: {}. Only a peer whose bundle has a newer \
                 certificate still admits it. To renew the certificate, {}",
                refusal.detail,
                self.renewal_advice()
            )),
            Err(refusal) if refusal.reason == Reason::NoCertificate => {
                let lone =
                    "there is a ca.pub and no node.cert, so peers in ca mode refuse this node";
                self.lineage.as_ref().map(|_| lone.into())
            }
            Err(refusal) => Some(format!("peers will refuse this node: {refusal}")),
        }
    }

    /// Says how the operator gives this node a new certificate.
    fn renewal_advice(&self) -> &'static str {
        match (self.bundle(), self.has_line) {
            (Some(_), _) => {
                "run `barrel-quic ca renew` and `ca bundle`, and check that the new bundle reaches this node"
            }
            (None, true) => {
                "run `barrel-quic ca renew` and give this node or its peers a bundle (auth_bundle_file), \
                 or deploy the identity line that `barrel-quic ca renew LINE` prints"
            }
            (None, false) => "have the CA sign a new node.cert",
        }
    }
}
