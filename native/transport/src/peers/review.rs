//! Holds live links to the node's trust, as that changes and as keys and certificates do.

use std::sync::Arc;
use std::time::Duration;

use barrel_quic_identity::admission::{Admission, Ground};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::handshake::proof::Peer;
use barrel_quic_identity::{Reason, Refusal, Trust};
use tokio::task::AbortHandle;

use crate::peers::roster::Standing;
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
pub(crate) enum Otherwise {
    Hold,
    Close,
}

impl Carrier {
    /// Completes admission once the dist handshake has succeeded: writes the pin, or refuses.
    pub fn settle(self: &Arc<Self>, id: LinkId) -> Result<(), Reason> {
        let member = self.member(id).ok_or(Reason::Closed)?;
        if let Some(ground) = self.judge(&member, Trust::settle, Otherwise::Close) {
            self.report_pin(&member, ground);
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

    pub(crate) fn judge(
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

    pub(crate) fn report_pin(&self, member: &Member, settled: Ground) {
        match settled {
            Ground::FirstContact(key) => self.notify(Notice::Pinned(member.name().clone(), key)),
            Ground::Rotated(key) => self.notify(Notice::PinMoved(member.name().clone(), key)),
            _ => {}
        }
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
