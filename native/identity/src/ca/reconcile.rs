//! Brings the two ends of a guest link to the same revocations and endorsements, and gives each the
//! renewed certificates of both. See "Statements on a guest link" in docs/protocol.md.
//!
//! One end asks, and the other answers without keeping any state. An end that is merely behind lacks
//! only the latest revocations, so those are sent first. Only if the digests then still differ do the
//! ends send each other all that they have.

use bytes::BufMut;

use super::document::bad;
use super::{Authority, Document, Lineage};
use crate::base::reader::Reader;
use crate::{PublicKey, Result};

/// The most revocations in one message, which come to about 120 KiB.
const PAGE: usize = 900;
/// The most endorsements in one message. The newest are sent.
const MAX_ENDORSEMENTS: usize = 256;
/// The most requests in one exchange, so that a peer cannot keep it going for ever.
const MAX_REQUESTS: usize = 1024;
/// The value of `from` on the wire that stands for `None`.
const NO_PAGE: u32 = u32::MAX;

/// A request, or the answer to one.
pub struct Message<'a> {
    /// The sender's newest CA.
    ca: PublicKey,
    digest: [u8; 32],
    /// The number of revocations that the sender has.
    count: usize,
    /// A position among the answering end's revocations, oldest first. In a request, the page that is
    /// wanted begins there. In an answer, the next page does.
    from: Option<usize>,
    /// Encoded documents, which the receiver must accept before it goes on with the exchange.
    pub documents: &'a [u8],
}

impl<'a> Message<'a> {
    /// Decodes a message from a peer.
    pub fn decode(bytes: &'a [u8]) -> Result<Self> {
        let mut reader = Reader(bytes);
        let mut fields = || {
            let (ca, digest) = (PublicKey(reader.array()?), reader.array()?);
            let [count, from] = [reader.array()?, reader.array()?].map(u32::from_be_bytes);
            let from = (from != NO_PAGE).then_some(from as usize);
            Some(Self { ca, digest, count: count as usize, from, documents: reader.0 })
        };
        fields().ok_or_else(|| bad("the message is cut short"))
    }

    /// Builds the answer to this request. `renewed` holds the certificates that have replaced those of
    /// the link's handshake. A node without a CA answers with no bytes.
    pub fn answer(&self, authority: &Authority, renewed: &[&Document]) -> Vec<u8> {
        let from = self.from.filter(|_| self.needs_statements(authority));
        let (page, next) = from.map(|from| page(authority, from)).unzip();
        encode(authority, next.flatten(), renewed, page).unwrap_or_default()
    }

    /// True if the digests differ and the sender's newest CA is in our lineage. If it is not, the sender
    /// has another CA, or knows of a rotation that it will send us.
    fn needs_statements(&self, authority: &Authority) -> bool {
        let is_related = |lineage: &Lineage| lineage.generation(&self.ca).is_ok();
        self.digest != authority.digest() && authority.lineage().is_some_and(is_related)
    }
}

/// The stages of an exchange, in their order.
#[derive(Clone, Copy, Default, PartialEq)]
enum Pass {
    #[default]
    PullLatest,
    PushLatest,
    PullAll,
    PushAll,
}

/// The state of the end that asks.
#[derive(Default)]
pub struct Exchange {
    pass: Pass,
    /// While this end pushes, the position of its next page, if there is one.
    next_push: Option<usize>,
    requests: usize,
}

impl Exchange {
    /// Begins the exchange anew, and returns its first request. A node without a CA has none.
    pub fn start(&mut self, authority: &Authority, renewed: &[&Document]) -> Option<Vec<u8>> {
        *self = Self::default();
        encode(authority, Some(authority.revocations_by_time().len()), renewed, None)
    }

    /// Returns the request that follows this answer, or `None` if the exchange is over.
    pub fn next(&mut self, authority: &Authority, answer: &Message) -> Option<Vec<u8>> {
        self.requests += 1;
        if answer.digest == authority.digest() || self.requests >= MAX_REQUESTS {
            return None;
        }
        let is_pulling = |pass| matches!(pass, Pass::PullLatest | Pass::PullAll);
        let mut from = if is_pulling(self.pass) { answer.from } else { self.next_push };
        loop {
            match from {
                Some(_) if is_pulling(self.pass) => return encode(authority, from, &[], None),
                Some(from) if answer.needs_statements(authority) => {
                    let (page, next) = page(authority, from);
                    self.next_push = next;
                    return encode(authority, None, &[], Some(page));
                }
                _ => {}
            }
            (self.pass, from) = match self.pass {
                Pass::PullLatest => (Pass::PushLatest, Some(answer.count)),
                Pass::PushLatest => (Pass::PullAll, Some(0)),
                Pass::PullAll => (Pass::PushAll, Some(0)),
                Pass::PushAll => return None,
            };
        }
    }
}

/// Returns the page of revocations that begins at `from`, and the position of the next page, if any.
fn page(authority: &Authority, from: usize) -> (Vec<&Document>, Option<usize>) {
    let all = authority.revocations_by_time();
    let next = Some(from.saturating_add(PAGE)).filter(|&next| next < all.len());
    (all.skip(from).take(PAGE).collect(), next)
}

/// Encodes a message, or returns `None` if the node has no CA. The endorsements go with every page,
/// even an empty one, and with every certificate, because the peer may need them to verify the rest.
fn encode(
    authority: &Authority,
    from: Option<usize>,
    renewed: &[&Document],
    page: Option<Vec<&Document>>,
) -> Option<Vec<u8>> {
    let mut bytes = [authority.lineage()?.current().0, authority.digest()].concat();
    bytes.put_u32(authority.revocations_by_time().len() as u32);
    bytes.put_u32(from.map_or(NO_PAGE, |from| from as u32));
    if page.is_some() || !renewed.is_empty() {
        let endorsements = authority.endorsements().iter().rev().take(MAX_ENDORSEMENTS).rev();
        let documents =
            endorsements.chain(renewed.iter().copied()).chain(page.into_iter().flatten());
        bytes.extend(Document::encode_all(documents));
    }
    Some(bytes)
}
