//! The table of open guest links, and the limits on how many guest links a node accepts.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::time::Instant;

use barrel_quic_identity::admission::Rights;
use barrel_quic_identity::ca::Sender;
use barrel_quic_identity::ca::reconcile::Exchange;
use barrel_quic_identity::handshake::AdmittedGuest;
use barrel_quic_identity::handshake::message::TimingOptions;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{PublicKey, Reason, Refusal};
use parking_lot::{Mutex, RwLock};
use rustix::process::{Resource, getrlimit};
use tokio::task::AbortHandle;

use super::guest_budget::Budget;
use super::history::Record;
use super::log_limit::LogLimit;
use super::table::{LinkId, next_link_id};
use crate::quic::mailbox::Mailbox;

/// The maximum number of incoming links from one guest key. At the limit, a new link is accepted
/// and the oldest is closed, because a device that restarts leaves a dead link behind.
///
/// Replicas can share a key, so the limit rises by one for each dist link of that key after the first.
const MAX_LINKS_PER_KEY: usize = 16;

/// The settings that limit the number of guests, and that say which roles are admitted without a
/// grant.
#[derive(Clone, Default)]
pub struct GuestSettings {
    /// The `max_guests` option: the maximum number of incoming guest links, not counting those from
    /// cluster members.
    pub max_guests: usize,
    /// The options `guest_keep_alive` and `guest_idle_timeout`.
    pub timing: TimingOptions,
    /// The roles to which at least one handler or stream is exposed.
    pub roles: Arc<RwLock<BTreeSet<String>>>,
    /// Whether the node takes new guests.
    pub readiness: Arc<RwLock<Readiness>>,
    /// The byte budget that all guest links share.
    pub budget: Arc<Budget>,
}

/// Where a node stands between its start and its stop, as far as guests are concerned.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Readiness {
    /// The application may not have exposed its handlers yet.
    #[default]
    Booting,
    /// The node takes every guest that has a right.
    Serving,
    /// The node takes new links only from members.
    Draining,
}

/// The state of a guest link that is shared with threads other than the one that drives the link.
pub struct GuestEntry {
    /// The link's unique ID.
    pub id: LinkId,
    /// The result of the handshake: the keys that the peer proved, and its rights at that time.
    pub admitted: AdmittedGuest,
    address: Mutex<SocketAddr>,
    pub(crate) mailbox: Arc<Mailbox>,
    /// The task that reviews the link when the guest's certificate expires. Every review holds this
    /// mutex throughout, so that reviews of one link run one at a time.
    pub(super) expiry: Mutex<Option<AbortHandle>>,
    /// How far this node has got in its exchange of the CA's statements with the peer.
    pub(super) exchange: Mutex<Exchange>,
    rights: Mutex<Arc<Rights>>,
    has_changed: AtomicBool,
    has_successor: AtomicBool,
}

impl GuestEntry {
    /// Returns the guest's current rights. This method never waits for a review that is in
    /// progress.
    pub fn rights(&self) -> Arc<Rights> {
        self.rights.lock().clone()
    }

    /// Returns whether this node dialled the link or accepted it.
    pub fn side(&self) -> Side {
        if self.admitted.dialled().is_some() { Side::Dialler } else { Side::Acceptor }
    }

    /// Returns the address from which the peer's latest packets came.
    pub fn address(&self) -> SocketAddr {
        *self.address.lock()
    }

    pub(crate) fn set_address(&self, address: SocketAddr) {
        *self.address.lock() = address;
    }

    /// Returns true if the link now sends over TCP.
    pub fn is_on_tcp(&self) -> bool {
        self.mailbox.is_on_tcp.load(SeqCst)
    }

    /// Returns true if the link has been told to close.
    pub fn is_refused(&self) -> bool {
        self.mailbox.refusal().is_some()
    }

    /// Stores the rights that a review has decided on, and wakes the link if they have changed.
    pub(super) fn set_rights(&self, rights: Rights) {
        if *self.rights() != rights {
            *self.rights.lock() = rights.into();
            self.has_changed.store(true, SeqCst);
            self.mailbox.wake();
        }
    }

    /// Returns true if the guest's rights have changed since the previous call.
    pub(crate) fn take_change(&self) -> bool {
        self.has_changed.load(SeqCst) && self.has_changed.swap(false, SeqCst)
    }

    /// Returns true if the guest's key has dialled in again since the previous call.
    pub(crate) fn take_successor(&self) -> bool {
        self.has_successor.load(SeqCst) && self.has_successor.swap(false, SeqCst)
    }

    pub(crate) fn record(&self, refusal: Refusal) -> Record {
        Record { is_guest: true, ..Record::new(self.side(), None, Some(self.address()), refusal) }
    }

    /// Describes the peer as the sender of a CA's documents.
    pub(super) fn sender(&self) -> Sender {
        Sender {
            keys: self.admitted.guest().keys().to_vec(),
            has_dialled_in: self.side() == Side::Acceptor,
        }
    }

    /// Describes the peer for a log message.
    pub(super) fn describe(&self) -> String {
        let kind = if self.side() == Side::Dialler { "host" } else { "guest" };
        format!("the {kind} with node ID {} at {}", self.key().node_id(), self.address())
    }

    pub(crate) fn key(&self) -> PublicKey {
        self.admitted.rights().key
    }
}

impl Drop for GuestEntry {
    fn drop(&mut self) {
        if let Some(task) = self.expiry.get_mut().take() {
            task.abort();
        }
    }
}

/// All open guest links of one carrier.
pub struct GuestTable {
    pub settings: GuestSettings,
    /// Rate-limits the warning about a host's expired certificate, which every new link would otherwise log.
    pub(super) expiry_warnings: Mutex<LogLimit>,
    pub(super) has_warned_of_timing: AtomicBool,
    /// The open guest links by ID, or `None` once the carrier has stopped.
    links: Mutex<Option<BTreeMap<LinkId, Arc<GuestEntry>>>>,
}

impl GuestTable {
    pub fn new(settings: GuestSettings) -> Self {
        let expiry_warnings = Mutex::new(LogLimit::new(Instant::now()));
        Self {
            settings,
            expiry_warnings,
            has_warned_of_timing: false.into(),
            links: Mutex::new(Some(BTreeMap::new())),
        }
    }

    /// Adds a guest link to the table, or refuses it if a limit is reached. Returns the new entry,
    /// and an older link of the same key if the caller must close one to make room. `members` is the
    /// number of dist links under the guest's key.
    pub(super) fn add(
        &self,
        admitted: AdmittedGuest,
        address: SocketAddr,
        mailbox: Arc<Mailbox>,
        members: usize,
    ) -> Result<(Arc<GuestEntry>, Option<Arc<GuestEntry>>), Refusal> {
        let mut table = self.links.lock();
        let links = table.as_mut().ok_or(Reason::Closed)?;
        let rights = admitted.rights();
        let oldest = match admitted.dialled() {
            None => self.make_room(links, rights, members)?,
            Some(_) => None,
        };
        let entry = Arc::new(GuestEntry {
            id: next_link_id(),
            address: address.into(),
            mailbox,
            expiry: Mutex::default(),
            exchange: Mutex::default(),
            rights: Mutex::new(rights.clone().into()),
            has_changed: false.into(),
            has_successor: false.into(),
            admitted,
        });
        // A device that has restarted leaves a dead link behind, whose requests still count against its key.
        let is_incoming_from_key =
            |it: &GuestEntry| it.side() == Side::Acceptor && it.key() == entry.key();
        if is_incoming_from_key(&entry) {
            for older in links.values().filter(|older| is_incoming_from_key(older)) {
                older.has_successor.store(true, SeqCst);
                older.mailbox.wake();
            }
        }
        links.insert(entry.id, entry.clone());
        Ok((entry, oldest))
    }

    /// Fails if [`Self::add`] would refuse this incoming guest now. Another handshake may still take the room first.
    pub(super) fn check_room(&self, newcomer: &Rights, members: usize) -> Result<(), Refusal> {
        let table = self.links.lock();
        self.make_room(table.as_ref().ok_or(Reason::Closed)?, newcomer, members).map(drop)
    }

    /// Applies the limits to a new incoming guest link, and returns the older link to close, if
    /// any.
    ///
    /// Each link takes two file descriptors, so guest links are limited to a share of
    /// `RLIMIT_NOFILE` that leaves enough for distribution. Links from cluster members, which are
    /// peers that also have a dist link, are counted separately so that other guests cannot crowd
    /// them out.
    fn make_room(
        &self,
        links: &BTreeMap<LinkId, Arc<GuestEntry>>,
        newcomer: &Rights,
        members: usize,
    ) -> Result<Option<Arc<GuestEntry>>, Refusal> {
        let max_per_key = MAX_LINKS_PER_KEY + members.saturating_sub(1);
        let incoming = links.values().filter(|entry| entry.side() == Side::Acceptor);
        let same_key: Vec<_> =
            incoming.clone().filter(|entry| entry.key() == newcomer.key).collect();
        let same_class =
            incoming.filter(|entry| entry.admitted.rights().is_member == newcomer.is_member);
        // Count the links that are still closing as well. Otherwise a guest could pile up links by
        // dialling faster than its old links close.
        if same_key.len() >= 2 * max_per_key {
            return Err(Reason::TooManyGuests.because("its key dials faster than its links end"));
        }
        let mut open = same_key.into_iter().filter(|entry| !entry.is_refused());
        if open.clone().count() >= max_per_key {
            return Ok(open.next().cloned());
        }
        let descriptors = getrlimit(Resource::Nofile).current.unwrap_or(u64::MAX) as usize;
        let (limit, source) = if newcomer.is_member {
            (descriptors / 8, "an eighth of ulimit -n")
        } else if descriptors / 4 < self.settings.max_guests {
            (descriptors / 4, "a quarter of ulimit -n")
        } else {
            (self.settings.max_guests, "max_guests")
        };
        let full =
            || Reason::TooManyGuests.because(format!("the limit is {limit}, which is {source}"));
        if same_class.count() < limit { Ok(None) } else { Err(full()) }
    }

    pub fn remove(&self, id: LinkId) {
        if let Some(links) = self.links.lock().as_mut() {
            links.remove(&id);
        }
    }

    pub fn get(&self, id: LinkId) -> Option<Arc<GuestEntry>> {
        self.links.lock().as_ref()?.get(&id).cloned()
    }

    pub fn all(&self) -> Vec<Arc<GuestEntry>> {
        self.links.lock().iter().flat_map(BTreeMap::values).cloned().collect()
    }

    /// Closes the table to new links, and returns the links that were in it.
    pub(super) fn close(&self) -> Vec<Arc<GuestEntry>> {
        self.links.lock().take().into_iter().flat_map(BTreeMap::into_values).collect()
    }
}
