//! Starts a connection to one address.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::{Peer, Profile};
use barrel_quic_identity::handshake::Role;
use barrel_quic_identity::{NodeName, Reason, Refusal};

use super::{connecting::Start, owner::Owner, task::Task};
use crate::net::{runtime, socket::Socket};
use crate::peers::carrier::Carrier;
use crate::quic::mailbox::Mailbox;

/// One attempt to reach a node.
pub struct Dial {
    /// What this node says of itself.
    pub own: Profile,
    /// Who must answer.
    pub role: Role,
    /// Where to.
    pub address: SocketAddr,
    /// The source address, if the system is not to choose.
    pub from: Option<IpAddr>,
    /// How long the caller can wait. `auth_handshake_timeout` may be shorter.
    pub timeout: Duration,
}

impl Carrier {
    /// Returns at once. Either `owner` gets a link, or `refused` is told why not. The refusal is
    /// not recorded, because another of the node's addresses may yet answer.
    pub fn dial(
        self: &Arc<Self>,
        dial: Dial,
        owner: Arc<dyn Owner>,
        refused: impl FnOnce(Refusal) + Send + 'static,
    ) {
        let carrier = self.clone();
        runtime::spawn(async move {
            match carrier.task(dial, Some(owner)) {
                Ok(task) => drop(task.run(|record| refused(record.refusal)).await),
                Err(refusal) => refused(refusal),
            }
        });
    }

    /// Returns at once. `done` is told who is at an address, as far as its signatures prove it.
    pub fn scan(
        self: &Arc<Self>,
        address: SocketAddr,
        from: Option<IpAddr>,
        timeout: Duration,
        done: impl FnOnce(Result<Peer, Refusal>) + Send + 'static,
    ) {
        let name = NodeName::parse(b"undefined@keyscan").expect("it is a node name");
        let own = Profile { name, hidden: true, dial_only: true };
        let (carrier, dial) =
            (self.clone(), Dial { own, role: Role::Scan, address, from, timeout });
        runtime::spawn(async move {
            let scan = async {
                let mut refusal = Reason::InternalError.into();
                let task = carrier.task(dial, None)?;
                task.run(|record| refusal = record.refusal).await.ok_or(refusal)
            };
            done(scan.await);
        });
    }

    fn task(self: Arc<Self>, dial: Dial, owner: Option<Arc<dyn Owner>>) -> Result<Task, Refusal> {
        let portable = self.tuning.is_portable();
        let socket = Socket::dial(dial.address, dial.from, portable).map_err(no_socket)?.into();
        let (mailbox, now) = (Mailbox::new(), Instant::now());
        let start = Start { carrier: self, own: dial.own, socket, mailbox, now };
        Ok(Task::new(start.dial(dial.role, dial.address, dial.timeout)?, owner, None))
    }
}

fn no_socket(error: io::Error) -> Refusal {
    let reason = match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM) => Reason::SystemLimit,
        _ => Reason::Unreachable,
    };
    reason.because(error.to_string())
}
