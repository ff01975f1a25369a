//! Holds live links to the node's trust, as that changes and as keys and certificates do.

use std::sync::Arc;
use std::time::Duration;

use barrel_quic_identity::admission::{Admission, Ground};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::proof::Peer;
use barrel_quic_identity::{Reason, Refusal, Trust};
use tokio::task::AbortHandle;

use crate::roster::Standing;
use crate::{Carrier, LinkId, Member, Notice, endpoint};

/// The wall clock may be set, or the machine suspended, while a timer runs.
const LONGEST_SLEEP: Millis = 10_000;

/// How long a link that has lost its admission is held, unheard, before it closes.
///
/// When the peer sees it close, its `global` tells its other peers to drop this node. By then they
/// have heard of a revocation too, and no longer listen. The peer also has the time to pass that
/// revocation on, as it may be the only way to others.
const HOLD: Duration = Duration::from_millis(300);

type Decide = fn(&Trust, bool, &Peer) -> Result<Admission, Refusal>;

/// What becomes of a link that is not admitted.
#[derive(Clone, Copy)]
enum Otherwise {
    Hold,
    Close,
}

impl Carrier {
    /// Completes admission once the dist handshake has succeeded: writes the pin, or refuses.
    pub fn settle(self: &Arc<Self>, id: LinkId) -> Result<(), Reason> {
        let member = self.member(id).ok_or(Reason::Closed)?;
        let name = member.name().clone();
        match self.judge(&member, Trust::settle, Otherwise::Close) {
            Some(Ground::FirstContact(key)) => self.notify(Notice::Pinned(name, key)),
            Some(Ground::Rotated(key)) => self.notify(Notice::PinMoved(name, key)),
            _ => {}
        }
        member.mailbox.refusal().map_or(Ok(()), Err)?;
        self.history.lock().forget(member.name());
        Ok(())
    }

    /// Stops hearing each link that would no longer be admitted, and soon ends it.
    pub fn review(self: &Arc<Self>) {
        for member in self.roster.all() {
            self.judge(&member, Trust::decide, Otherwise::Hold);
        }
    }

    /// Takes the keys and the certificate that a peer has shown over its link. While they do not
    /// count, those before them stand.
    pub fn renew(self: &Arc<Self>, id: LinkId, renewal: &[u8]) {
        let Some(member) = self.member(id) else { return };
        let Some(shown) = member.authenticated.renewed_peer(renewal) else { return };
        let mut standing = member.standing.lock();
        standing.offered = Some(shown).filter(|shown| shown != standing.peer(&member));
        let is_news = standing.offered.is_some();
        drop(standing);
        if is_news
            && let Some(Ground::Rotated(_)) = self.judge(&member, Trust::decide, Otherwise::Hold)
        {
            // A refusal is recorded, and ends the link.
            let _ = self.settle(id);
        }
    }

    fn judge(
        self: &Arc<Self>,
        member: &Arc<Member>,
        decide: Decide,
        otherwise: Otherwise,
    ) -> Option<Ground> {
        // Locked throughout, so that an earlier decision cannot overwrite a later one.
        let mut standing = member.standing.lock();
        self.take_offer(member, &mut standing);
        let decision =
            decide(&self.trust, member.authenticated.own().hidden, standing.peer(member));
        let Admission { ground, certificate } = match decision {
            Ok(admission) => admission,
            Err(refusal) => {
                match otherwise {
                    Otherwise::Hold => self.hold(member, &mut standing),
                    Otherwise::Close => self.refuse(member, refusal),
                }
                return None;
            }
        };
        if let Some(ending) = standing.ending.take() {
            ending.abort();
            member.mailbox.set_held(false);
        }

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

    /// An offer counts by its certificate, or by a pin for its new keys. A pin alone does not take a
    /// good certificate away.
    fn take_offer(&self, member: &Member, standing: &mut Standing) {
        let Some(offered) = &standing.offered else { return };
        let decide = |peer| self.trust.decide(member.authenticated.own().hidden, peer);
        let (Ok(admission), present) = (decide(offered), standing.peer(member)) else { return };
        let is_pinned_anew = matches!(admission.ground, Ground::Pinned | Ground::Rotated(_))
            && offered.keys() != present.keys()
            && !decide(present).is_ok_and(|admission| admission.certificate.is_ok());
        if admission.certificate.is_ok() || is_pinned_anew {
            standing.accepted = standing.offered.take();
        }
    }

    /// The task keeps the member, so that the refusal is recorded even if the link has gone by then.
    fn hold(self: &Arc<Self>, member: &Arc<Member>, standing: &mut Standing) {
        member.mailbox.set_held(true);
        let (carrier, member) = (Arc::downgrade(self), member.clone());
        standing.ending.get_or_insert_with(|| {
            endpoint::spawn(async move {
                tokio::time::sleep(HOLD).await;
                if let Some(carrier) = carrier.upgrade() {
                    carrier.judge(&member, Trust::decide, Otherwise::Close);
                }
            })
        });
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
                carrier.judge(&member, Trust::decide, Otherwise::Hold);
            }
        })
    }
}
