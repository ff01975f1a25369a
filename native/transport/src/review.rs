//! Holds live links to the node's trust, as that changes and as certificates come and expire.

use std::sync::Arc;
use std::time::Duration;

use barrel_quic_identity::admission::{Admission, Ground};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::proof::Peer;
use barrel_quic_identity::{Reason, Refusal, Trust};
use tokio::task::AbortHandle;

use crate::{Carrier, LinkId, Member, Notice, endpoint};

/// The wall clock may be set, or the machine suspended, while a timer runs.
const LONGEST_SLEEP: Millis = 10_000;

type Decision = Result<Admission, Refusal>;

impl Carrier {
    /// Completes admission once the dist handshake has succeeded: writes the pin, or refuses.
    pub fn settle(self: &Arc<Self>, id: LinkId) -> Result<(), Reason> {
        let member = self.member(id).ok_or(Reason::Closed)?;
        let name = member.name().clone();
        match self.judge(&member, Trust::settle) {
            Some(Ground::FirstContact(key)) => self.notify(Notice::Pinned(name, key)),
            Some(Ground::Rotated(key)) => self.notify(Notice::PinMoved(name, key)),
            _ => {}
        }
        member.mailbox.refusal().map_or(Ok(()), Err)?;
        self.history.lock().forget(member.name());
        Ok(())
    }

    /// Ends each link that would no longer be admitted.
    pub fn review(self: &Arc<Self>) {
        for member in self.roster.all() {
            self.judge(&member, Trust::decide);
        }
    }

    /// Takes a certificate that a peer has sent over its link. While it does not count, the one
    /// before it stands.
    pub fn renew(self: &Arc<Self>, id: LinkId, certificate: &[u8]) {
        let Some(member) = self.member(id) else { return };
        let mut standing = member.standing.lock();
        let shown = standing.accepted.as_ref().unwrap_or(member.authenticated.peer());
        if !certificate.is_empty() && certificate != shown.certificate() {
            standing.offered = Some(shown.showing(certificate));
            drop(standing);
            self.judge(&member, Trust::decide);
        }
    }

    fn judge(
        self: &Arc<Self>,
        member: &Member,
        decide: fn(&Trust, bool, &Peer) -> Decision,
    ) -> Option<Ground> {
        // Held throughout, so that an earlier decision cannot overwrite a later one.
        let mut standing = member.standing.lock();
        let hidden = member.authenticated.own().hidden;
        let counts = |peer: &mut Peer| {
            self.trust.decide(hidden, peer).is_ok_and(|admission| admission.certificate.is_ok())
        };
        if let Some(renewed) = standing.offered.take_if(counts) {
            standing.accepted = Some(renewed);
        }
        let peer = standing.accepted.as_ref().unwrap_or(member.authenticated.peer());
        let Admission { ground, certificate } = decide(&self.trust, hidden, peer)
            .map_err(|refusal| self.refuse(member, refusal))
            .ok()?;

        let has_ca = self.trust.authority().is_ok_and(|known| known.lineage().is_some());
        if let Err(why) = &certificate
            && has_ca
            && !matches!(ground, Ground::Tool | Ground::CookieOnly)
            && !std::mem::replace(&mut standing.is_warned_of, true)
        {
            self.notify(Notice::Uncertified(member.name().clone(), why.clone()));
        }
        standing.certified = certificate.ok();
        let expiry = standing.certified.as_ref().map(|c| self.judge_at(member.id, c.terms.expires));
        std::mem::replace(&mut standing.expiry, expiry).inspect(AbortHandle::abort);
        Some(ground)
    }

    fn judge_at(self: &Arc<Self>, id: LinkId, time: Millis) -> AbortHandle {
        let carrier = Arc::downgrade(self);
        endpoint::spawn(async move {
            while let left @ 1.. = time.saturating_sub(clock::now()) {
                tokio::time::sleep(Duration::from_millis(left.min(LONGEST_SLEEP))).await;
            }
            if let Some(carrier) = carrier.upgrade()
                && let Some(member) = carrier.member(id)
            {
                carrier.judge(&member, Trust::decide);
            }
        })
    }
}
