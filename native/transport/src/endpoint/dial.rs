//! Starts an outgoing connection to one address: for a dist link, a guest link or a key scan.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::{Dialled, Peer, Profile};
use barrel_quic_identity::handshake::Role;
use barrel_quic_identity::{NodeName, Reason, Refusal};

use super::attempt::{Attempt, Origin};
use super::{connecting::Purpose, owner::Owner, task::Report};
use crate::net::runtime;
use crate::peers::carrier::Carrier;

/// The parameters of one attempt to reach a node at one address.
pub struct Dial {
    /// What this node says about itself in its HELLO message.
    pub own: Profile,
    /// This node's role in the handshake, which includes the name of the node that must answer.
    pub role: Role,
    /// The address of the peer's port, which has the same number in UDP and in TCP.
    pub address: SocketAddr,
    /// Where the dial starts from.
    pub from: Origin,
    /// How long the caller can wait. The dial fails sooner if `auth_handshake_timeout` is shorter.
    pub timeout: Duration,
}

impl Carrier {
    /// Starts to dial a dist link, and returns at once. Later, either `owner` receives the link, or
    /// `refused` is called with the reason for the failure. The refusal is not recorded here,
    /// because another of the peer's addresses may still answer.
    pub fn dial(
        self: &Arc<Self>,
        dial: Dial,
        owner: Arc<dyn Owner>,
        refused: impl FnOnce(Refusal) + Send + 'static,
    ) {
        let Dial { own, role, address, from, timeout } = dial;
        let (carrier, deadline, purpose) =
            (self.clone(), self.deadline(timeout), Purpose::Node(role));
        let (own, owner) = (Some(own), Some(owner));
        let attempt = Attempt { carrier, own, purpose, owner, address, from, deadline };
        runtime::spawn(async { drop(run(attempt, refused).await) });
    }

    /// Starts to dial a guest link to the host with a key or a role, and returns at once. The result
    /// is delivered as for [`Self::dial`].
    pub fn dial_guest(
        self: &Arc<Self>,
        (host, address): (Dialled, SocketAddr),
        from: Origin,
        owner: Arc<dyn Owner>,
        refused: impl FnOnce(Refusal) + Send + 'static,
    ) {
        let (carrier, deadline) = (self.clone(), self.deadline(Duration::MAX));
        let (purpose, owner) = (Purpose::Guest(host), Some(owner));
        let attempt = Attempt { carrier, own: None, purpose, owner, address, from, deadline };
        runtime::spawn(async { drop(run(attempt, refused).await) });
    }

    /// Starts a key scan of `address`, and returns at once. Later, `done` is called with the name
    /// and keys of the node there. The node's signatures are verified, but no link is made and the
    /// node's keys need not be trusted.
    pub fn scan(
        self: &Arc<Self>,
        address: SocketAddr,
        from: Origin,
        timeout: Duration,
        done: impl FnOnce(Result<Peer, Refusal>) + Send + 'static,
    ) {
        let name = NodeName::parse(b"undefined@keyscan").expect("it is a node name");
        let own = Some(Profile { name, hidden: true, dial_only: true });
        let (carrier, deadline, purpose) =
            (self.clone(), self.deadline(timeout), Purpose::Node(Role::Scan));
        let attempt = Attempt { carrier, own, purpose, owner: None, address, from, deadline };
        runtime::spawn(async move {
            let mut refusal = Reason::InternalError.into();
            let peer = run(attempt, |cause| refusal = cause).await;
            done(peer.ok_or(refusal));
        });
    }

    /// Returns when a dial that starts now must end, if its caller can wait for `timeout`.
    fn deadline(&self, timeout: Duration) -> Instant {
        Instant::now() + timeout.min(self.handshake_timeout)
    }
}

/// Runs an attempt to its end. Returns the peer that a key scan has found, and otherwise `None`.
async fn run(attempt: Attempt, refused: impl FnOnce(Refusal)) -> Option<Peer> {
    let report = Report::new(refused, Reason::InternalError.into());
    let outcome = attempt.connect().await;
    let refused = report.disarm();
    match outcome {
        Ok(task) => task.run(|record| refused(record.refusal)).await,
        Err(refusal) => {
            refused(refusal);
            None
        }
    }
}
