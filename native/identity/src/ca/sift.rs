//! Picks out what a node should learn from the documents that a peer has sent.

use super::document::Unverified;
use super::{Authority, Document, Kind, Lineage};
use crate::{PublicKey, Result, clock};

/// How many documents with a wrong signature are checked in one message from a peer, before the rest
/// of the message is dropped. The limit keeps a peer from using up processor time with forgeries.
const MAX_FORGERIES: usize = 8;

/// The peer that has sent some documents. `Sender::default()` describes a dist peer.
#[derive(Clone, Debug, Default)]
pub struct Sender {
    /// The keys for which the peer may bring certificates.
    pub keys: Vec<PublicKey>,
    /// True for a guest that has dialled this node. From such a guest, nothing counts that was signed by
    /// a replaced CA whose grace period is over. Otherwise the thief of that CA's key, with any stolen
    /// device, could fill the whole cluster with revocations for ever.
    pub has_dialled_in: bool,
}

impl Authority {
    /// Decodes the documents that a peer has sent, and returns those that are new, come from a trusted
    /// CA and are correctly signed.
    pub(crate) fn sift(&self, bytes: &[u8], sender: &Sender) -> Result<Vec<Document>> {
        let documents = Unverified::split(bytes)?.into_iter();
        let (mut endorsements, rest): (Vec<_>, Vec<_>) =
            documents.partition(|each| each.kind() == Kind::Endorsement);
        let Some(mut lineage) = self.lineage.clone() else { return Ok(Vec::new()) };
        let (mut news, mut forgeries) = (Vec::new(), 0);
        let mut verify = |document: Unverified| {
            let verdict = (forgeries < MAX_FORGERIES).then(|| document.verify())?;
            verdict.inspect_err(|_| forgeries += 1).ok()
        };
        let counts = |lineage: &Lineage, ca: PublicKey| {
            lineage.generation(&ca).is_ok_and(|generation| {
                !sender.has_dialled_in || lineage.deadline(generation) > clock::now()
            })
        };
        // An endorsement joins one CA that we trust to one that is new. Accept it only if this sender
        // may bring documents from the one that we trust.
        while let Some(index) = endorsements.iter().position(|each| {
            lineage.would_join(each.issuer(), each.subject())
                && (counts(&lineage, each.issuer()) || counts(&lineage, each.subject()))
        }) {
            news.extend(lineage.extend(verify(endorsements.remove(index)).as_slice()));
        }
        let wanted = rest.into_iter().filter(|each| {
            (each.kind() == Kind::Revocation || sender.keys.contains(&each.subject()))
                && counts(&lineage, each.issuer())
                && self.lacks(&lineage, each)
        });
        news.extend(wanted.filter_map(verify));
        Ok(news)
    }
}
