//! Takes the CA's statements and renewed certificates from peers, and acts on those that are new.
//! Erlang carries the messages: `barrel_quic_gossip` on dist links, and `barrel_quic_guest_gossip` on
//! guest links.

use std::sync::Arc;

use barrel_quic_identity::Result;
use barrel_quic_identity::admission::Files;
use barrel_quic_identity::ca::reconcile::Message;
use barrel_quic_identity::ca::{Authority, Document, Kind, Sender};
use barrel_quic_identity::store::Accepted;
use tokio::task::spawn_blocking;

use super::carrier::{Carrier, Notice, Source};
use super::guests::GuestEntry;
use super::table::PeerEntry;
use crate::net::runtime;

/// Encodes what to forward over dist links after the statements in `fresh` have been accepted.
///
/// After a new endorsement that is every statement, because other nodes may only now be able to verify
/// a revocation that was stored here earlier. Otherwise it is the new revocations together with all
/// endorsements, because a revocation may reach a node before the endorsement of its issuer.
pub fn to_forward(authority: &Authority, fresh: &[Document]) -> Vec<u8> {
    if fresh.iter().any(|each| each.kind() == Kind::Endorsement) {
        Document::encode_all(authority.statements())
    } else if fresh.is_empty() {
        Vec::new()
    } else {
        Document::encode_all(authority.endorsements().iter().chain(fresh))
    }
}

impl Carrier {
    /// Accepts the documents that a peer has sent. If a certificate is new, the guest links of its key are
    /// reviewed.
    pub fn accept_from_peer(
        self: &Arc<Self>,
        documents: &[u8],
        sender: Sender,
    ) -> Result<Accepted> {
        let accepted = self.trust.accept_from_peer(documents, sender)?;
        let renewed: Vec<_> = accepted.certificates.iter().map(Document::subject).collect();
        if !renewed.is_empty() {
            self.review_guests_with(&renewed, false);
        }
        if self.trust.keyring()?.public_keys().iter().any(|own| renewed.contains(own)) {
            self.notify(Notice::Reloaded);
        }
        Ok(accepted)
    }

    /// Encodes the newer certificate that this node knows for the peer of a dist link, after the
    /// endorsements that it may need. The result is empty if the peer shows its newest certificate.
    pub fn certificate_for(&self, entry: &PeerEntry) -> Result<Vec<u8>> {
        let (authority, (peer, _)) = (self.trust.authority()?, entry.peer());
        let newer = authority.successor(peer.keys(), peer.certificate());
        Ok(newer.map_or(Vec::new(), |newer| {
            Document::encode_all(authority.endorsements().iter().chain([newer]))
        }))
    }

    /// Returns this node's next request in its exchange of statements with a guest, or `None` if there is
    /// nothing more to ask. `answer` is the guest's answer to the previous request, and `None` begins a new
    /// exchange.
    pub fn next_request(
        self: &Arc<Self>,
        entry: &GuestEntry,
        answer: Option<&[u8]>,
    ) -> Result<Option<Vec<u8>>> {
        match answer {
            None if entry.admitted.takes_statements() => {
                let authority = self.trust.authority()?;
                let renewed = entry.admitted.renewed_certificates(&authority);
                Ok(entry.exchange.lock().start(&authority, &renewed))
            }
            // An empty answer comes from a peer that has no CA.
            None | Some([]) => Ok(None),
            Some(answer) => {
                let answer = self.read_message(entry, answer)?;
                Ok(entry.exchange.lock().next(&*self.trust.authority()?, &answer))
            }
        }
    }

    /// Answers a guest's request in its exchange of statements with this node.
    pub fn answer_request(self: &Arc<Self>, entry: &GuestEntry, request: &[u8]) -> Result<Vec<u8>> {
        let (request, authority) = (self.read_message(entry, request)?, self.trust.authority()?);
        Ok(request.answer(&authority, &entry.admitted.renewed_certificates(&authority)))
    }

    /// Keeps the endorsements in an admitted peer's credentials, if any is new. Release 0.2.0 sends
    /// endorsements on a guest link only in the handshake. `peer` describes the peer for the log.
    pub(super) fn keep_endorsements(
        self: &Arc<Self>,
        credentials: &[u8],
        sender: Sender,
        peer: impl FnOnce() -> String,
    ) {
        if self.trust.authority().is_ok_and(|known| known.is_extended_by(credentials)) {
            let (carrier, credentials, peer) = (self.clone(), credentials.to_vec(), peer());
            // Saving the endorsements waits for the disk, which the endpoint's thread must not do.
            runtime::spawn(async move {
                spawn_blocking(move || carrier.accept_and_spread(&credentials, sender, peer));
            });
        }
    }

    fn read_message<'a>(
        self: &Arc<Self>,
        entry: &GuestEntry,
        bytes: &'a [u8],
    ) -> Result<Message<'a>> {
        let message = Message::decode(bytes)?;
        self.accept_and_spread(message.documents, entry.sender(), entry.describe())?;
        Ok(message)
    }

    /// Accepts a peer's documents. New statements are passed to Erlang to be forwarded, and are then
    /// applied to all links.
    fn accept_and_spread(
        self: &Arc<Self>,
        documents: &[u8],
        sender: Sender,
        peer: String,
    ) -> Result<()> {
        let Accepted { fresh, certificates, saved } = self.accept_from_peer(documents, sender)?;
        if !fresh.is_empty() || !certificates.is_empty() {
            self.report_changes(Files::None, Source::Peer(peer));
        }
        if !fresh.is_empty() {
            self.notify(Notice::Statements(to_forward(&*self.trust.authority()?, &fresh)));
            self.review();
        }
        if let Err(error) = saved {
            let warning =
                format!("the CA's statement holds here, but will not outlive a restart: {error}");
            self.notify(Notice::FaultyFile(warning));
        }
        Ok(())
    }
}
