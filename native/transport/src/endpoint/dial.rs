//! Starts a connection to one address.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::handshake::Role;
use barrel_quic_identity::handshake::message::Profile;
use barrel_quic_identity::handshake::proof::{Peer, Side};
use barrel_quic_identity::{NodeName, Reason, Refusal, random};
use quinn_proto::ClientConfig;

use super::{Owner, session::Session};
use crate::{
    Carrier, net::socket::Socket, quic::mailbox::Mailbox, quic::routing::Issuer, quic::tls,
    quic::wire::Wire,
};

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
    pub patience: Duration,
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
        super::spawn(async move {
            match carrier.session(dial, Some(owner)) {
                Ok(session) => drop(session.run(|record| refused(record.refusal)).await),
                Err(refusal) => refused(refusal),
            }
        });
    }

    /// Returns at once. `done` is told who is at an address, as far as its signatures prove it.
    pub fn scan(
        self: &Arc<Self>,
        address: SocketAddr,
        from: Option<IpAddr>,
        patience: Duration,
        done: impl FnOnce(Result<Peer, Refusal>) + Send + 'static,
    ) {
        let name = NodeName::parse(b"undefined@keyscan").expect("it is a node name");
        let own = Profile { name, hidden: true, dial_only: true };
        let (carrier, dial) =
            (self.clone(), Dial { own, role: Role::Scan, address, from, patience });
        super::spawn(async move {
            let scan = async {
                let mut refusal = Reason::InternalError.into();
                let session = carrier.session(dial, None)?;
                session.run(|record| refusal = record.refusal).await.ok_or(refusal)
            };
            done(scan.await);
        });
    }

    fn session(
        self: Arc<Self>,
        dial: Dial,
        owner: Option<Arc<dyn Owner>>,
    ) -> Result<Session, Refusal> {
        Ok(Session {
            wire: Box::new(self.connect(&dial)?),
            deadline: Instant::now() + dial.patience.min(self.handshake_timeout),
            carrier: self,
            owner,
            own: dial.own,
            role: dial.role,
            mailbox: Mailbox::new(),
            registration: None,
            served: None,
        })
    }

    fn connect(&self, dial: &Dial) -> Result<Wire, Refusal> {
        let socket =
            Socket::dial(dial.address, dial.from, self.tuning.is_portable()).map_err(no_socket)?;
        let mut config = ClientConfig::new(self.client_tls.clone());
        config.transport_config(self.tuning.transport(Side::Dialler, dial.address));
        let (mut endpoint, _) = Issuer::new(&random()).endpoint(None);
        let connection = endpoint
            .connect(Instant::now(), config, dial.address, tls::SERVER_NAME)
            .map_err(|error| Reason::Unreachable.because(error.to_string()))?;
        Ok(Wire::new(endpoint, connection, socket.into()))
    }
}

fn no_socket(error: io::Error) -> Refusal {
    let reason = match error.raw_os_error() {
        Some(libc::EMFILE | libc::ENFILE | libc::ENOBUFS | libc::ENOMEM) => Reason::SystemLimit,
        _ => Reason::Unreachable,
    };
    reason.because(error.to_string())
}
