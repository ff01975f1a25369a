//! The table of open dist links, through which a change of trust reaches every link.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed, Ordering::SeqCst};
use std::sync::{Arc, OnceLock};

use barrel_quic_identity::admission::{Ground, Peer};
use barrel_quic_identity::ca::Certified;
use barrel_quic_identity::clock::Millis;
use barrel_quic_identity::handshake::Authenticated;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{NodeName, PublicKey, Refusal};
use parking_lot::Mutex;
use tokio::task::AbortHandle;

use super::history::Record;
use crate::quic::mailbox::Mailbox;

/// The ID of a dist link or guest link. An ID is never reused while the OS process lives.
pub type LinkId = u64;

pub fn next_link_id() -> LinkId {
    static NEXT: AtomicU64 = AtomicU64::new(1);
    NEXT.fetch_add(1, Relaxed)
}

/// The state of a dist link that is shared with threads other than the one that drives the link.
pub struct PeerEntry {
    /// The link's unique ID.
    pub id: LinkId,
    /// The result of the handshake: the names and keys of both ends.
    pub authenticated: Authenticated,
    /// Whether this node dialled the link or accepted it.
    pub side: Side,
    /// The peer's address at the time of the handshake.
    pub address: SocketAddr,
    pub(crate) mailbox: Arc<Mailbox>,
    pub(crate) trust_state: Mutex<TrustState>,
    pub(crate) is_node: AtomicBool,
    /// The name under which the VM knows the peer, from nodeup on. For a peer with a dynamic name, this is
    /// not the name in its HELLO.
    pub(crate) node: OnceLock<NodeName>,
    /// True until the VM closes the link, or a cause of its end has been noted.
    pub(crate) is_up: AtomicBool,
    is_hurried: AtomicBool,
    /// The keys under which the peer counts as a member. The list is empty until admission is
    /// complete, and again once the link ends. The list has its own lock, so reading it never waits
    /// for a review.
    pub(crate) member_keys: Mutex<Vec<PublicKey>>,
}

/// The part of a link's trust that can change while the link is open, because of renewals and
/// reviews.
#[derive(Default)]
pub(crate) struct TrustState {
    /// The peer's keys and certificate from the latest renewal that took effect. If `None`, the
    /// keys and certificate from the handshake apply.
    pub accepted: Option<Peer>,
    /// The peer's keys and certificate from a renewal that has not taken effect. They are kept
    /// because this node may yet receive the pin or the CA key that admits them.
    pub offered: Option<Peer>,
    /// The timestamp of the newest renewal from the peer. Renewals can arrive out of order, and
    /// older ones are ignored.
    pub received_at: Option<Millis>,
    /// The timestamp of the latest renewal that this node built for the peer.
    pub sent_at: Option<Millis>,
    /// The peer's certificate, if the last successful review found it valid.
    pub certified: Option<Certified>,
    /// The task that reviews the link when the peer's certificate expires.
    pub expiry: Option<AbortHandle>,
    /// While the link is held, the task that will close it.
    pub close_task: Option<AbortHandle>,
    /// The ground on which the last successful review admitted the peer.
    pub ground: Option<Ground>,
    /// The certificate of a tool, which need not be for the tool's name.
    pub tool_certificate: Option<Certified>,
    /// True once the log has been warned that this peer has no valid certificate.
    pub has_warned: bool,
}

impl TrustState {
    pub fn peer<'a>(&'a self, entry: &'a PeerEntry) -> &'a Peer {
        self.accepted.as_ref().unwrap_or(entry.authenticated.peer())
    }
}

impl Drop for TrustState {
    fn drop(&mut self) {
        if let Some(task) = self.expiry.take() {
            task.abort();
        }
    }
}

impl PeerEntry {
    /// Returns the peer with its current keys, and its certificate if it has a valid one.
    pub fn peer(&self) -> (Peer, Option<Certified>) {
        let trust_state = self.trust_state.lock();
        (trust_state.peer(self).clone(), trust_state.certified.clone())
    }

    /// Returns whether the peer is a tool: a hidden node that was admitted without a pin or a
    /// certificate for its own name.
    pub fn is_tool(&self) -> bool {
        self.ground().is_some_and(|ground| ground.is_tool())
            && self.authenticated.peer().profile().hidden
    }

    /// Returns the ground on which the peer is admitted, or `None` before the link's first review.
    pub fn ground(&self) -> Option<Ground> {
        self.trust_state.lock().ground.clone()
    }

    /// Returns the certificate of a tool, which need not be for the tool's name.
    pub fn tool_certificate(&self) -> Option<Certified> {
        self.trust_state.lock().tool_certificate.clone()
    }

    /// Returns whether the link is held: it is no longer admitted, so nothing from the peer is
    /// delivered.
    pub fn is_held(&self) -> bool {
        self.mailbox.is_held()
    }

    /// Returns whether the peer has a stable name, which may be used as a label in the link's
    /// metrics.
    pub fn is_node(&self) -> bool {
        self.is_node.load(Relaxed)
    }

    /// Notes the name under which the VM has reported nodeup for this link.
    pub fn set_node(&self, name: NodeName) {
        self.node.get_or_init(|| name);
    }

    /// Tells a closing link to go on delivering only for as long as its peer answers.
    pub fn hurry(&self) {
        self.is_hurried.store(true, SeqCst);
        self.mailbox.wake();
    }

    pub(crate) fn is_hurried(&self) -> bool {
        self.is_hurried.load(SeqCst)
    }

    pub(crate) fn name(&self) -> &NodeName {
        &self.authenticated.peer().profile().name
    }

    pub(crate) fn record(&self, refusal: Refusal) -> Record {
        Record::new(self.side, Some(self.name().clone()), Some(self.address), refusal)
    }
}

#[derive(Default)]
pub struct PeerTable(Mutex<BTreeMap<LinkId, Arc<PeerEntry>>>);

impl PeerTable {
    pub fn add(
        &self,
        authenticated: Authenticated,
        side: Side,
        address: SocketAddr,
        mailbox: Arc<Mailbox>,
    ) -> Arc<PeerEntry> {
        let entry = Arc::new(PeerEntry {
            id: next_link_id(),
            authenticated,
            side,
            address,
            mailbox,
            trust_state: Mutex::default(),
            is_node: AtomicBool::new(false),
            node: OnceLock::new(),
            is_up: AtomicBool::new(true),
            is_hurried: AtomicBool::new(false),
            member_keys: Mutex::default(),
        });
        self.0.lock().insert(entry.id, entry.clone());
        entry
    }

    pub fn remove(&self, id: LinkId) {
        self.0.lock().remove(&id);
    }

    pub fn get(&self, id: LinkId) -> Option<Arc<PeerEntry>> {
        self.0.lock().get(&id).cloned()
    }

    /// Counts the dist links under this key that are fully admitted, and are neither held nor refused.
    /// Replicas that share an identity line have one each.
    pub fn members_with(&self, key: &PublicKey) -> usize {
        let is_member = |entry: &&Arc<PeerEntry>| {
            entry.member_keys.lock().contains(key)
                && !entry.is_held()
                && entry.mailbox.refusal().is_none()
        };
        self.0.lock().values().filter(is_member).count()
    }

    pub fn all(&self) -> Vec<Arc<PeerEntry>> {
        self.0.lock().values().cloned().collect()
    }
}
