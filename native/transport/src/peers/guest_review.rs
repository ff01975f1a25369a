//! Reviews open guest links, which means running their admission again. A review follows a change
//! in the node's trust, the expiry of a guest's certificate, or a change in membership.
//!
//! A member is a peer that has an open dist link to this node. A member may open guest links
//! without a grant.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use barrel_quic_identity::admission::{Rights, Surroundings};
use barrel_quic_identity::handshake::AdmittedGuest;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{PublicKey, Reason, Refusal};

use super::carrier::{Carrier, Notice};
use super::guests::{GuestEntry, Readiness};
use super::review::sleep_until;
use super::table::{LinkId, PeerEntry};
use crate::net::runtime;
use crate::quic::mailbox::Mailbox;

impl Surroundings for Carrier {
    fn is_member(&self, key: &PublicKey) -> bool {
        self.peers.members_with(key) > 0
    }

    fn serves_role(&self, role: &str) -> bool {
        self.guests.settings.roles.read().contains(role)
    }

    fn is_booting(&self) -> bool {
        *self.guests.settings.readiness.read() == Readiness::Booting
    }

    fn is_draining(&self) -> bool {
        *self.guests.settings.readiness.read() == Readiness::Draining
    }

    fn check_room(&self, newcomer: &Rights) -> Result<(), Refusal> {
        self.guests.check_room(newcomer, self.peers.members_with(&newcomer.key))
    }
}

impl Carrier {
    /// Returns the table entry of the guest link with this ID, or `None` if the link has ended.
    pub fn guest(&self, id: LinkId) -> Option<Arc<GuestEntry>> {
        self.guests.get(id)
    }

    /// Returns the table entries of all guest links, oldest first.
    pub fn guest_links(&self) -> Vec<Arc<GuestEntry>> {
        self.guests.all()
    }

    /// Ends every guest link, and accepts no new ones. Call this method when the carrier stops,
    /// because nothing would review the links after that.
    pub fn close_guest_links(&self) {
        for entry in self.guests.close() {
            entry.mailbox.refuse(Reason::Closed);
        }
    }

    /// Ends a guest link, tells the peer the reason, and records the refusal. Only the first
    /// refusal of a link has any effect.
    pub fn refuse_guest(&self, entry: &GuestEntry, refusal: Refusal) {
        let mut history = self.history.lock();
        if entry.mailbox.refuse(refusal.reason) {
            self.add_to_history(&mut history, entry.record(refusal));
        }
    }

    /// Adds an admitted guest's link to the table. The link is reviewed as soon as it is in the
    /// table, because trust may have changed since the handshake admitted the guest.
    pub(crate) fn add_guest(
        self: &Arc<Self>,
        admitted: AdmittedGuest,
        address: SocketAddr,
        mailbox: Arc<Mailbox>,
    ) -> Result<Arc<GuestEntry>, Refusal> {
        let members = self.peers.members_with(&admitted.rights().key);
        let (entry, oldest) = self.guests.add(admitted, address, mailbox, members)?;
        if let Some(oldest) = oldest {
            let detail = format!("node ID {} has made a newer link", entry.rights().key.node_id());
            self.refuse_guest(&oldest, Reason::TooManyGuests.because(detail));
        }
        self.keep_endorsements(entry.admitted.guest().credentials(), entry.sender(), || {
            entry.describe()
        });
        if entry.rights().has_expired {
            self.warn_of_expired_host(&entry);
        }
        self.warn_of_shortened_timing(&entry);
        self.review_guest(&entry);
        self.metrics.lock().guest_handshakes += 1;
        Ok(entry)
    }

    /// Updates a member's keys to those that it now proves on its dist link, and reviews the
    /// affected guest links. A key that is no longer proved loses a member's rights, and a new key
    /// gains them.
    pub(super) fn renew_membership(self: &Arc<Self>, entry: &PeerEntry, proved: &[PublicKey]) {
        let mut keys = entry.member_keys.lock();
        if !keys.is_empty() && *keys != proved {
            let (before, carrier) = (std::mem::replace(&mut *keys, proved.to_vec()), self.clone());
            let changed = [&before, proved].concat();
            runtime::spawn(async move { carrier.review_guests_with(&changed, true) });
        }
    }

    /// Ends a peer's membership when its dist link ends, and reviews that peer's guest links.
    pub(crate) fn end_membership(self: &Arc<Self>, entry: &PeerEntry) {
        let (keys, carrier) = (std::mem::take(&mut *entry.member_keys.lock()), self.clone());
        let was_refused =
            entry.is_held() || entry.mailbox.refusal().and_then(Reason::wire_code).is_some();
        if !keys.is_empty() {
            // Review on the endpoint's thread: the caller runs on a VM scheduler, which must not
            // block, and a review reads files.
            runtime::spawn(async move { carrier.review_guests_with(&keys, !was_refused) });
        }
    }

    pub(super) fn review_guests(self: &Arc<Self>) {
        self.guests.all().iter().for_each(|entry| self.review_guest(entry));
    }

    /// Reviews the guest links whose peer proved any of `keys`. `has_left` is true if the member
    /// gave up those keys or its dist link normally, rather than being refused. A guest link that
    /// loses its admission for that reason is closed without recording a refusal.
    pub(super) fn review_guests_with(self: &Arc<Self>, keys: &[PublicKey], has_left: bool) {
        for entry in self.guests.all() {
            if entry.admitted.guest().keys().iter().any(|key| keys.contains(key)) {
                self.decide_on_guest(&entry, has_left);
            }
        }
    }

    /// Warns that a host's certificate has expired. The link stays up, because it was dialled by key.
    fn warn_of_expired_host(&self, entry: &GuestEntry) {
        if entry.side() == Side::Dialler
            && self.guests.expiry_warnings.lock().admit(Instant::now()).is_some()
        {
            self.notify(Notice::ExpiredHost(format!(
                "the certificate of {} has expired. The link goes by the key that was dialled, and the host \
                 has no role here. To refuse such a host, dial it by role",
                entry.describe()
            )));
        }
    }

    fn review_guest(self: &Arc<Self>, entry: &Arc<GuestEntry>) {
        self.decide_on_guest(entry, false);
    }

    fn decide_on_guest(self: &Arc<Self>, entry: &Arc<GuestEntry>, has_left: bool) {
        // Hold this lock for the whole review, so that the result of an earlier review cannot
        // overwrite that of a later one.
        let mut expiry = entry.expiry.lock();
        let (admitted, before) = (&entry.admitted, entry.rights());
        match self.trust.admit_guest(admitted.guest(), admitted.dialled(), Some(&before), &**self) {
            Ok(rights) => {
                let next = rights.certificate.as_ref().map(|certified| {
                    let (carrier, id, end) =
                        (Arc::downgrade(self), entry.id, certified.terms.expires);
                    runtime::spawn(async move {
                        sleep_until(end).await;
                        if let Some(carrier) = carrier.upgrade()
                            && let Some(entry) = carrier.guest(id)
                        {
                            carrier.review_guest(&entry);
                        }
                    })
                });
                if let Some(task) = std::mem::replace(&mut *expiry, next) {
                    task.abort();
                }
                if rights.has_expired && !before.has_expired {
                    self.warn_of_expired_host(entry);
                }
                entry.set_rights(rights);
            }
            // A member's guest link ends when its dist link does. That is a normal close, so no
            // refusal is recorded.
            Err(refusal) if has_left && refusal.reason == Reason::NotAdmitted => {
                entry.mailbox.refuse(Reason::Closed);
            }
            Err(refusal) => self.refuse_guest(entry, refusal),
        }
    }
}
