//! The links that exist, so that a change of trust can reach them.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use barrel_quic_identity::Refusal;
use barrel_quic_identity::handshake::Authenticated;
use barrel_quic_identity::proof::Side;
use parking_lot::Mutex;

use crate::{Record, mailbox::Mailbox};

/// Names a link, and no other for as long as the process lives.
pub type LinkId = u64;

/// What is known of a link outside the thread that drives it.
pub struct Member {
    /// The link's name.
    pub id: LinkId,
    /// Who is at each end.
    pub authenticated: Authenticated,
    /// This node's end.
    pub side: Side,
    /// Where the peer was during the handshake.
    pub address: SocketAddr,
    pub(crate) mailbox: Arc<Mailbox>,
}

impl Member {
    pub(crate) fn record(&self, refusal: Refusal) -> Record {
        let name = self.authenticated.peer().profile().name.clone();
        Record::new(self.side, Some(name), Some(self.address), refusal)
    }
}

#[derive(Default)]
pub struct Roster(Mutex<BTreeMap<LinkId, Arc<Member>>>);

impl Roster {
    pub fn add(
        &self,
        authenticated: Authenticated,
        side: Side,
        address: SocketAddr,
        mailbox: Arc<Mailbox>,
    ) -> Arc<Member> {
        static NEXT: AtomicU64 = AtomicU64::new(1);
        let member = Arc::new(Member {
            id: NEXT.fetch_add(1, Relaxed),
            authenticated,
            side,
            address,
            mailbox,
        });
        self.0.lock().insert(member.id, member.clone());
        member
    }

    pub fn remove(&self, id: LinkId) {
        self.0.lock().remove(&id);
    }

    pub fn get(&self, id: LinkId) -> Option<Arc<Member>> {
        self.0.lock().get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<Member>> {
        self.0.lock().values().cloned().collect()
    }
}
