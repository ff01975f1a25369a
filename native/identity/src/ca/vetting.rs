//! Checks a peer's keys and certificate against what the node knows from its CA.

use super::document::{Unverified, bad};
use super::{Authority, Certificate, Document, Kind, Lineage, Terms};
use crate::clock::{self, Millis};
use crate::{NodeName, PublicKey, Reason, Refusal, Result};

/// The maximum number of endorsements that a node presents with its certificate.
pub(super) const MAX_SHOWN_ENDORSEMENTS: usize = 6;
/// A node starts to warn this long before its certificate expires. For a short-lived certificate,
/// it warns only during the last third of the lifetime.
const RENEWAL_NOTICE: Millis = 30 * 24 * 3600 * 1000;

/// A verified certificate: a trusted CA signed it, and the peer has proved the key that it is for.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certified {
    /// The public key of the CA that signed the certificate.
    pub issuer: PublicKey,
    /// The public key that the certificate is for.
    pub key: PublicKey,
    /// The time at which the certificate was signed.
    pub issued: Millis,
    /// The certificate's conditions. If the issuer has been replaced with a deadline before the
    /// certificate's own expiry, `expires` is that deadline.
    pub terms: Certificate,
}

/// The result of checking the certificate of a peer that is not revoked: the verified certificate,
/// or the reason why the peer has no valid one.
pub type Vetting = std::result::Result<Certified, Refusal>;

impl Certified {
    /// Checks that the certificate lets its holder join distribution under this node name. A guest
    /// certificate never does.
    pub fn check_name(self, name: &NodeName) -> Vetting {
        if self.terms.names.matches(name) || self.terms.guest {
            return self.for_distribution();
        }
        let names = self.terms.names.as_str();
        Err(Reason::NameMismatch.because(format!("the certificate of {name} is for {names}")))
    }

    /// Refuses a guest certificate, which is not valid on a dist link.
    fn for_distribution(self) -> Vetting {
        let cause = "it is a guest's certificate, which counts on guest links alone";
        if self.terms.guest { Err(Reason::BadCertificate.because(cause)) } else { Ok(self) }
    }

    /// The time from which a node warns that this certificate needs to be renewed.
    pub fn renew_at(&self) -> Millis {
        let life = self.terms.expires.saturating_sub(self.issued);
        self.terms.expires - RENEWAL_NOTICE.min(life / 3)
    }
}

impl Authority {
    /// Checks the keys that a peer has proved and the certificate that it presented, for a dist
    /// link.
    ///
    /// The outer error means that a key is revoked, and the peer must be refused. The inner error
    /// means only that the peer has no valid certificate, so a pin may still admit it. The node
    /// name is not checked here: see [`Certified::check_name`].
    pub fn vet(
        &self,
        keys: &[PublicKey],
        credentials: &[u8],
        now: Millis,
    ) -> std::result::Result<Vetting, Refusal> {
        self.vet_where(Certified::for_distribution, keys, credentials, now)
    }

    /// Makes the checks of [`Self::vet`] for a guest link, on which both guest certificates and
    /// node certificates are valid.
    pub fn vet_guest(
        &self,
        keys: &[PublicKey],
        credentials: &[u8],
        now: Millis,
    ) -> std::result::Result<Vetting, Refusal> {
        self.vet_where(Ok, keys, credentials, now)
    }

    /// Checks a peer's certificate and then the revocations of its keys. `counts` rejects
    /// certificates that are not valid on this kind of link. A certificate that was issued after a
    /// revocation overrides that revocation, but only if the certificate is valid.
    fn vet_where(
        &self,
        counts: fn(Certified) -> Vetting,
        keys: &[PublicKey],
        credentials: &[u8],
        now: Millis,
    ) -> std::result::Result<Vetting, Refusal> {
        let mut lineage = self.lineage.clone();
        let shown = self.authenticate(lineage.as_mut(), keys, credentials).and_then(counts);
        let vetting = shown.and_then(|certified| {
            let expires = certified.terms.expires;
            let late = || Reason::Expired.because(format!("it ended at {}", clock::text(expires)));
            if now < expires { Ok(certified) } else { Err(late()) }
        });
        let generation = |ca: PublicKey| lineage.as_ref()?.generation(&ca).ok();
        let is_superseded = |key: &PublicKey, revocation: &Document| {
            vetting.as_ref().is_ok_and(|later| {
                // A certificate from a later CA wins, and within one CA the later time wins. If the
                // revoking CA is not in the lineage, the CAs cannot be ordered, so only the times
                // are compared.
                let ours = generation(later.issuer);
                let theirs = generation(revocation.issuer()).or(ours);
                later.key == *key && (ours, later.issued) > (theirs, revocation.issued())
            })
        };
        for key in keys {
            if let Some(revocation) =
                self.revocations_of(key).find(|each| !is_superseded(key, each))
            {
                let (id, time) = (key.node_id(), clock::text(revocation.issued()));
                let detail = format!("the key with node ID {id} was revoked at {time}");
                return Err(Reason::Revoked.because(detail));
            }
        }
        Ok(vetting)
    }

    /// Returns the certificate that is judged in place of the one in a peer's credentials, if this node
    /// knows a newer one of the same key and kind. The caller hands it to the peer.
    pub fn successor(&self, keys: &[PublicKey], credentials: &[u8]) -> Option<&Document> {
        self.successor_in(self.lineage.as_ref()?, keys, credentials)
    }

    fn successor_in(
        &self,
        lineage: &Lineage,
        keys: &[PublicKey],
        credentials: &[u8],
    ) -> Option<&Document> {
        let shown = Unverified::split(credentials).ok()?.into_iter().next()?;
        let is_replaceable = shown.kind() == Kind::Certificate
            && keys.contains(&shown.subject())
            && lineage.generation(&shown.issuer()).is_ok();
        self.newest(shown.subject(), shown.is_for_guest()).filter(|known| {
            is_replaceable
                && lineage.rank(known.issuer(), known.issued())
                    > lineage.rank(shown.issuer(), shown.issued())
        })
    }

    /// Verifies a peer's credentials: the signatures, that the certificate is for a key that the peer
    /// has proved, and that its issuer is in `lineage`. The peer's endorsements are added to `lineage`
    /// first, because the peer may know of a CA rotation that this node does not.
    ///
    /// If this node knows a newer certificate of the same key and kind, the result describes that one.
    fn authenticate(
        &self,
        lineage: Option<&mut Lineage>,
        keys: &[PublicKey],
        credentials: &[u8],
    ) -> Vetting {
        let Some(lineage) = lineage.filter(|_| !credentials.is_empty()) else {
            return Err(Reason::NoCertificate.into());
        };
        let mut attempt = || {
            let unverified = Unverified::split(credentials)?;
            if unverified.len() > 1 + MAX_SHOWN_ENDORSEMENTS {
                return Err(bad("it comes with too many endorsements"));
            }
            let documents = unverified.into_iter().map(Unverified::verify);
            let documents = documents.collect::<Result<Vec<_>>>()?;
            lineage.extend(&documents);
            let first = self.successor_in(lineage, keys, credentials).unwrap_or(&documents[0]);
            let key = first.subject();
            let Terms::Certificate(terms) = first.terms() else {
                return Err(bad(format!("a {} is no certificate", first.kind().name())));
            };
            if keys.iter().any(|proved| proved.digest() == key.0) {
                return Err(bad("it was signed for the key's fingerprint, and not for the key"));
            }
            if !keys.contains(&key) {
                return Err(bad(format!("it is for another key, with node ID {}", key.node_id())));
            }
            let expires = terms.expires.min(lineage.deadline(lineage.generation(&first.issuer())?));
            let terms = Certificate { expires, ..terms.clone() };
            Ok(Certified { issuer: first.issuer(), key, issued: first.issued(), terms })
        };
        attempt().map_err(|error| Reason::BadCertificate.because(error.message))
    }
}
