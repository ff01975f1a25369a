//! Starts the handshakes of incoming connections, if the limits on pending handshakes allow it. Over UDP, a
//! connection begins with an Initial packet that belongs to no known connection (RFC 9000 §5.2.2).

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use barrel_quic_identity::admission::Profile;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{Reason, Refusal, random};
use parking_lot::Mutex;
use quinn_proto::{DatagramEvent, Endpoint, Incoming, ServerConfig, Transmit};
use tokio::net::TcpStream;
use tokio::time::timeout;

use super::greeting::{self, Status};
use super::pending::{Pending, Slot};
use super::{connecting::Start, owner::Owner, task::Accepted, task::Task, tcp_accept};
use crate::lifeline::Registry;
use crate::net::socket::{Datagram, PacketSocket, canonical};
use crate::net::{runtime, sys};
use crate::peers::{carrier::Carrier, carrier::Transports, history::Record};
use crate::quic::ids::{IdIssuer, Route};
use crate::quic::{denial, errors, mailbox::Mailbox, router::Router};

/// The acceptor of a listener, shared with the tasks that read its ports. The slot is empty while the listener
/// accepts no new connections.
pub type AcceptorSlot = Arc<Mutex<Option<Acceptor>>>;

/// Starts the handshakes of incoming connections on one listener.
pub struct Acceptor {
    carrier: Arc<Carrier>,
    /// What this node says about itself in HELLO, or `None` if the port accepts only guest links.
    own: Option<Profile>,
    owner: Arc<dyn Owner>,
    issuer: IdIssuer,
    /// The server configuration that holds the key for Retry tokens (RFC 9000 §8.1.2). Each
    /// connection gets a copy, with transport settings that suit its network path.
    base: Arc<ServerConfig>,
    /// The quinn endpoint that parses datagrams from unknown senders, and the connection ID prefix
    /// (route) that it issues. Every connection has its own quinn endpoint, so the next connection
    /// takes this one, and a new spare is made.
    spare: (Endpoint, Route),
    pending: Pending,
    pending_tcp: Pending,
    /// If this node accepts lifelines: the TCP port to announce in HELLO, and the registry that
    /// matches incoming TCP connections to links.
    lifelines: Option<(u16, Registry)>,
}

impl Acceptor {
    pub fn new(
        carrier: Arc<Carrier>,
        own: Option<Profile>,
        owner: Arc<dyn Owner>,
        address: SocketAddr,
        lifelines: Option<(u16, Registry)>,
    ) -> Self {
        // Derive the key for stateless resets (RFC 9000 §10.3.2) from the node's name and address
        // as well as its private key. Nodes may share a key folder, and must not be able to reset
        // each other's links (RFC 9000 §21.11). A VM without distribution has no name, and its
        // replicas all listen on the same wildcard address, so the host's name tells them apart.
        let name = match &own {
            Some(own) => own.name.as_str().into(),
            None => format!("guests on {}", sys::host_name().escape_ascii()),
        };
        let purpose = format!("barrel_quic reset v1 {name} {address}");
        let issuer = match carrier.trust.keyring() {
            Ok(keyring) => IdIssuer::new(&keyring.current.derive(&purpose)),
            Err(_) => IdIssuer::new(&random()),
        };
        let base = Arc::new(ServerConfig::with_crypto(carrier.certificate().config.clone()));
        let spare = issuer.endpoint(Some(base.clone()));
        // If the TCP and UDP ports have the same number, announce 0, which means "the port that you
        // dialled". Behind a port mapping, the dialler knows the external number and this node does
        // not.
        let lifelines = lifelines
            .map(|(port, registry)| (if port == address.port() { 0 } else { port }, registry));
        let (pending, pending_tcp) = (Pending::for_udp(), Pending::for_tcp());
        Self { carrier, own, owner, issuer, base, spare, pending, pending_tcp, lifelines }
    }

    /// Handles a datagram that belongs to no connection. The result may be a new handshake, a
    /// stateless response such as a Retry, a stateless reset (RFC 9000 §10.3) or a denial, or nothing.
    pub fn handle(&mut self, router: &Arc<Router>, route: Route, datagram: Datagram) {
        if self.carrier.transports == Transports::Tcp {
            return;
        }
        let Datagram { remote, local, ecn, data, .. } = datagram;
        if let Some(denial) = denial::answer(&data) {
            let (destination, size) = (remote, denial.len());
            let transmit =
                Transmit { destination, ecn: None, size, segment_size: None, src_ip: local };
            // If the denial cannot be sent, the dialler asks again.
            let _ = router.socket.send(&transmit, &denial);
            return;
        }
        let (now, mut buffer) = (Instant::now(), Vec::new());
        let answer = match self.spare.0.handle(now, remote, local, ecn, data, &mut buffer) {
            Some(DatagramEvent::NewConnection(incoming)) => {
                self.open(router, route, incoming, &mut buffer)
            }
            Some(DatagramEvent::Response(answer)) => Some(answer),
            Some(DatagramEvent::ConnectionEvent(..)) | None => None,
        };
        if let Some(answer) = answer {
            // A failure to send the response is ignored, because the dialler will retransmit its
            // packet.
            let _ = router.socket.send(&answer, &buffer);
        }
    }

    /// Starts the handshake of an incoming connection. If the connection is refused, or has to
    /// validate its address first, returns the packet to send in response.
    fn open(
        &mut self,
        router: &Arc<Router>,
        first_route: Route,
        incoming: Incoming,
        buffer: &mut Vec<u8>,
    ) -> Option<Transmit> {
        // Replace the spare endpoint even if the answer is only a Retry. A Retry uses up the
        // spare's route, because the dialler sends its next Initial packet to the connection ID
        // that the Retry carried (RFC 9000 §17.2.5.2).
        let fresh = self.issuer.endpoint(Some(self.base.clone()));
        let (mut endpoint, route) = std::mem::replace(&mut self.spare, fresh);
        if self.pending.is_crowded() && !incoming.remote_address_validated() {
            return endpoint.retry(incoming, buffer).ok();
        }
        let (remote, mailbox) = (incoming.remote_address(), Mailbox::new());
        let slot = self.pending.reserve(Instant::now(), remote.ip(), &mailbox);
        let Some((slot, registration)) = slot.zip(router.register([route, first_route], &mailbox))
        else {
            record(&self.carrier, remote, Reason::Overloaded.into());
            return Some(endpoint.refuse(incoming, buffer));
        };

        let (carrier, own, socket) =
            (self.carrier.clone(), self.own.clone(), router.socket.clone());
        let (lifeline, lifelines) = self.lifelines.clone().unzip();
        let start = Start { carrier, own, socket, mailbox, lifeline, now: Instant::now() };
        let task = match start.accept(&self.base, endpoint, incoming, buffer) {
            Ok(connecting) => Task::new(
                connecting,
                Some(self.owner.clone()),
                Some(Accepted { registration, lifelines }),
            ),
            Err(failure) => {
                // quinn has no response for a packet that failed to decrypt. Such a packet is junk,
                // and is not recorded as a refusal.
                if failure.response.is_some() {
                    record(&self.carrier, remote, errors::explain(&failure.cause));
                }
                return failure.response;
            }
        };
        runtime::spawn(run(self.carrier.clone(), task, slot));
        None
    }

    /// Answers the greeting of a TCP connection, and runs its handshake.
    pub fn open_tcp(&self, stream: TcpStream, remote: SocketAddr) {
        // A TCP port with another number than the UDP port's may lie outside the operator's firewall rules.
        let has_other_number = self.lifelines.as_ref().is_some_and(|(port, _)| *port != 0);
        if self.carrier.transports == Transports::Udp || has_other_number {
            return turn_away(stream, Status::NotOverTcp);
        }
        let (now, mailbox) = (Instant::now(), Mailbox::new());
        let Some(slot) = self.pending_tcp.reserve(now, remote.ip(), &mailbox) else {
            record(&self.carrier, remote, Reason::Overloaded.into());
            return turn_away(stream, Status::Overloaded);
        };
        let (carrier, own, owner) = (self.carrier.clone(), self.own.clone(), self.owner.clone());
        let (issuer, base) = (self.issuer.clone(), self.base.clone());
        runtime::spawn(async move {
            let connecting = async {
                let first = tcp_accept::first_datagram(stream, remote, &mailbox);
                let (socket, first) = timeout(carrier.handshake_timeout, first)
                    .await
                    .or(Err(Reason::HandshakeTimeout))??;
                let (carrier, mailbox) = (carrier.clone(), mailbox.clone());
                let start = Start { carrier, own, socket, mailbox, lifeline: None, now };
                tcp_accept::start_quic(start, &issuer, base, first)
            };
            match connecting.await {
                Ok(connecting) => {
                    run(carrier, Task::new(connecting, Some(owner), None), slot).await
                }
                Err(refusal) => record(&carrier, remote, refusal),
            }
        });
    }

    /// Records that a client on the TCP port speaks another protocol.
    pub fn record_foreign(&self, remote: SocketAddr, protocol: &str) {
        let refusal = Reason::WrongProtocol.because(format!("the client speaks {protocol}"));
        record(&self.carrier, remote, refusal);
    }
}

/// Runs a handshake, and frees its slot afterwards.
async fn run(carrier: Arc<Carrier>, task: Task, _slot: Slot) {
    task.run(|refused| record_unless_closed(&carrier, refused)).await;
}

fn turn_away(mut stream: TcpStream, status: Status) {
    runtime::spawn(async move { drop(greeting::answer(&mut stream, status).await) });
}

fn record(carrier: &Carrier, remote: SocketAddr, refusal: Refusal) {
    record_unless_closed(
        carrier,
        Record::new(Side::Acceptor, None, Some(canonical(remote)), refusal),
    );
}

/// A plain close is normal, and is not recorded. A dialler closes its connection when the other transport has won,
/// and when two nodes have dialled each other at the same time.
fn record_unless_closed(carrier: &Carrier, record: Record) {
    if record.refusal.reason != Reason::Closed {
        carrier.record(record);
    }
}
