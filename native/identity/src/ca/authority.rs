//! Holds everything that a node knows from its CA. This knowledge only grows: nothing here forgets a
//! revocation, or goes back to an older certificate. This module does no file I/O.

use std::collections::BTreeMap;

use super::document::Unverified;
use super::{Document, Kind, Lineage};
use crate::clock::Millis;
use crate::{ErrorKind, PublicKey, Result};

/// The CAs that a node trusts, the revocations and certificates that it knows of, and its own
/// certificate.
#[derive(Clone, Debug, Default)]
pub struct Authority {
    /// The trusted CAs, or `None` if the node has no ca.pub.
    pub(crate) lineage: Option<Lineage>,
    /// The contents of node.cert, or the same from the identity line: this node's certificate,
    /// followed by any endorsements.
    pub(crate) own: Vec<Document>,
    /// True if `own` comes from an identity line.
    pub(crate) has_line: bool,
    pub(super) bundle: Option<BundleSummary>,
    revocations: BTreeMap<PublicKey, Vec<Document>>,
    /// The same revocations, ordered by their time of issue and then by their hash.
    revocations_by_time: BTreeMap<(Millis, [u8; 32]), Document>,
    revocations_digest: [u8; 32],
    /// The newest certificate of each key that a bundle or a peer has supplied. A key can have both a
    /// node's certificate and a guest's, and the flag is true for the guest's.
    certificates: BTreeMap<(PublicKey, bool), Document>,
}

/// Describes the trust bundle that a node has read last.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct BundleSummary {
    /// The start of the bundle's checksum, in hex. Bundles with the same contents have the same ID.
    pub id: String,
    /// The time at which the newest document in the bundle was signed.
    pub newest: Millis,
    /// The number of certificates in the bundle.
    pub certificates: usize,
    /// The number of revocations in the bundle.
    pub revocations: usize,
    /// True if the bundle lacks something that the node has from an earlier one.
    pub is_outdated: bool,
    /// A key that is known to be revoked, and that the bundle certifies anew without that revocation.
    /// The certificates of all such keys have been ignored.
    pub overlooked: Option<PublicKey>,
    /// The greatest values that `newest` and `revocations` have had since the VM started.
    pub(super) high_water: (Millis, usize),
}

impl Authority {
    /// The trusted CAs, or `None` if the node has no ca.pub.
    pub fn lineage(&self) -> Option<&Lineage> {
        self.lineage.as_ref()
    }

    /// Describes the trust bundle that was read last, or returns `None` if the node has none.
    pub fn bundle(&self) -> Option<&BundleSummary> {
        self.bundle.as_ref()
    }

    /// Iterates over all known revocations, ordered by the revoked key.
    pub fn revocations(&self) -> impl Iterator<Item = &Document> {
        self.revocations.values().flatten()
    }

    /// Iterates over all known revocations, oldest first.
    pub(super) fn revocations_by_time(&self) -> impl ExactSizeIterator<Item = &Document> {
        self.revocations_by_time.values()
    }

    /// Iterates over the revocations of a key. A revocation that the CA signed for the key's
    /// fingerprint by mistake also counts as revoking the key.
    pub fn revocations_of(&self, key: &PublicKey) -> impl Iterator<Item = &Document> {
        let subjects = [*key, PublicKey(key.digest())].into_iter();
        subjects.filter_map(|subject| self.revocations.get(&subject)).flatten()
    }

    /// Iterates over the CA's *statements*, which nodes pass on to each other: the endorsements,
    /// and then the revocations.
    pub fn statements(&self) -> impl Iterator<Item = &Document> {
        self.endorsements().iter().chain(self.revocations())
    }

    /// A hash of all statements. Two nodes compare their hashes to find out whether they have the
    /// same statements.
    pub fn digest(&self) -> [u8; 32] {
        self.endorsements().iter().map(Document::digest).fold(self.revocations_digest, mix)
    }

    /// Returns the known revocation that has exactly the same bytes as `document`, so that the
    /// caller can skip verifying the signature again.
    pub(crate) fn known(&self, document: &Unverified) -> Option<&Document> {
        self.revocations
            .get(&document.subject())?
            .iter()
            .find(|known| known.bytes() == document.bytes())
    }

    /// Decodes concatenated documents, and returns a separate verification result for each.
    /// Revocations that are already known are not verified again.
    pub fn verify_each(&self, bytes: &[u8]) -> Result<Vec<Result<Document>>> {
        let verify = |document: Unverified| {
            self.known(&document).cloned().map_or_else(|| document.verify(), Ok)
        };
        Ok(Unverified::split(bytes)?.into_iter().map(verify).collect())
    }

    /// True if a peer's credentials have an endorsement that would extend the lineage. Its signatures
    /// are not checked here.
    pub fn is_extended_by(&self, credentials: &[u8]) -> bool {
        let Some(lineage) = &self.lineage else { return false };
        Unverified::split(credentials).into_iter().flatten().any(|each| {
            each.kind() == Kind::Endorsement && lineage.would_join(each.issuer(), each.subject())
        })
    }

    /// Returns a known certificate that lets a revoked key back in, because the CA has signed it after
    /// the revocation.
    pub fn readmission(&self, revocation: &Document, now: Millis) -> Option<&Document> {
        let key = revocation.subject();
        let mut known = [false, true].into_iter().filter_map(|kind| self.newest(key, kind));
        known.find(|certificate| self.vet_guest(&[key], certificate.bytes(), now).is_ok())
    }

    /// True for a revocation that is not known yet, and for a certificate that is newer than the known
    /// one of its key and kind.
    pub(super) fn lacks(&self, lineage: &Lineage, document: &Unverified) -> bool {
        if document.kind() == Kind::Revocation {
            return self.known(document).is_none();
        }
        let known = self.certificates.get(&(document.subject(), document.is_for_guest()));
        known.map(|known| lineage.rank(known.issuer(), known.issued()))
            < Some(lineage.rank(document.issuer(), document.issued()))
    }

    /// Returns the newest certificate of this key and kind that a bundle or a peer has supplied.
    pub(super) fn newest(&self, key: PublicKey, is_for_guest: bool) -> Option<&Document> {
        let is_trusted = |known: &&Document| self.check(known).is_ok();
        self.certificates.get(&(key, is_for_guest)).filter(is_trusted)
    }

    /// Stores the certificates in `documents` that come from trusted CAs and are newer than the known
    /// ones, and returns them. Call [`Self::learn`] first, so that new endorsements have been added.
    pub(crate) fn learn_certificates<'a>(
        &mut self,
        documents: impl IntoIterator<Item = &'a Document>,
    ) -> Vec<Document> {
        let Some(lineage) = &self.lineage else { return Vec::new() };
        let rank =
            |certificate: &Document| lineage.rank(certificate.issuer(), certificate.issued());
        let mut fresh = Vec::new();
        for document in documents {
            let slot = (document.subject(), document.is_for_guest());
            if document.kind() == Kind::Certificate
                && lineage.generation(&document.issuer()).is_ok()
                && self.certificates.get(&slot).map(rank) < Some(rank(document))
            {
                self.certificates.insert(slot, document.clone());
                fresh.push(document.clone());
            }
        }
        fresh
    }

    /// Takes over what this VM knew before distribution started or stopped, and returns the revocations
    /// that were new. Revocations are kept without checking their issuer, like those read from revoked/.
    pub(crate) fn inherit(&mut self, earlier: &Self) -> Vec<Document> {
        self.learn(earlier.endorsements());
        self.learn_certificates(earlier.certificates.values());
        earlier.revocations().filter(|each| self.keep_revocation(each)).cloned().collect()
    }

    /// Adds the endorsements and revocations in `documents` that come from trusted CAs, and returns
    /// the ones that were new.
    pub fn learn(&mut self, documents: &[Document]) -> Vec<Document> {
        let Some(lineage) = &mut self.lineage else {
            return Vec::new();
        };
        let mut fresh = lineage.extend(documents);
        for document in documents.iter().filter(|each| each.kind() == Kind::Revocation) {
            if self.check(document).is_ok() && self.keep_revocation(document) {
                fresh.push(document.clone());
            }
        }
        fresh
    }

    /// Checks that a document comes from a trusted CA, and that an endorsement is part of the
    /// lineage. Call [`Self::learn`] first, so that a new endorsement has been added.
    pub fn check(&self, document: &Document) -> Result<()> {
        let lineage = self.lineage.as_ref().ok_or_else(no_ca)?;
        if lineage.endorsements().contains(document) {
            return Ok(());
        }
        lineage.generation(&document.issuer())?;
        match document.kind() {
            Kind::Endorsement => Err(ErrorKind::Superseded.because(format!(
                "the CA {} cannot hand over to {}: the line has gone on to {}",
                document.issuer().node_id(),
                document.subject().node_id(),
                lineage.current().node_id()
            ))),
            _ => Ok(()),
        }
    }

    /// Stores a revocation without checking who issued it. Returns true if the revocation was new.
    pub(crate) fn keep_revocation(&mut self, revocation: &Document) -> bool {
        let known = self.revocations.entry(revocation.subject()).or_default();
        let is_new = !known.contains(revocation);
        if is_new {
            known.push(revocation.clone());
            let digest = revocation.digest();
            self.revocations_by_time.insert((revocation.issued(), digest), revocation.clone());
            self.revocations_digest = mix(self.revocations_digest, digest);
        }
        is_new
    }

    /// The endorsements that connect the trusted CAs, oldest first.
    pub fn endorsements(&self) -> &[Document] {
        self.lineage.as_ref().map_or(&[], Lineage::endorsements)
    }
}

/// Adds a document's hash to a running hash with XOR, so that the order of the documents does not
/// matter. Only a CA could craft documents whose hashes cancel out.
fn mix(digest: [u8; 32], more: [u8; 32]) -> [u8; 32] {
    std::array::from_fn(|index| digest[index] ^ more[index])
}

pub(super) fn no_ca() -> crate::Error {
    ErrorKind::NoCa.because("there is no ca.pub in the key folder to check it against")
}
