//! Meets datagrams that belong to no connection, and starts a handshake for those that earn one.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use barrel_quic_identity::handshake::Role;
use barrel_quic_identity::handshake::message::Profile;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{Reason, Refusal, random};
use quinn_proto::{DatagramEvent, Endpoint, Incoming, ServerConfig, Transmit};

use super::{Owner, listener::Port, pending::Pending, session::Session};
use crate::net::socket::{Datagram, canonical};
use crate::quic::routing::{Issuer, Route};
use crate::quic::wire::{self, Wire};
use crate::{Carrier, Record, quic::mailbox::Mailbox};

pub struct Gate {
    carrier: Arc<Carrier>,
    own: Profile,
    owner: Arc<dyn Owner>,
    issuer: Issuer,
    /// Holds the key of Retry tokens. Each connection gets a copy, made for its path.
    base: Arc<ServerConfig>,
    /// Reads strangers' datagrams, until it becomes the endpoint of the next connection.
    spare: (Endpoint, Route),
    pending: Pending,
}

impl Gate {
    pub fn new(
        carrier: Arc<Carrier>,
        own: Profile,
        owner: Arc<dyn Owner>,
        address: SocketAddr,
    ) -> Self {
        // Nodes may share a key folder, and one must not be able to reset another's links.
        let purpose = format!("barrel_quic reset v1 {} {address}", own.name);
        let issuer = match carrier.trust.keyring() {
            Ok(keyring) => Issuer::new(&keyring.current.derive(&purpose)),
            Err(_) => Issuer::new(&random()),
        };
        let base = Arc::new(ServerConfig::with_crypto(carrier.served().config.clone()));
        let spare = issuer.endpoint(Some(base.clone()));
        Self { carrier, own, owner, issuer, base, spare, pending: Pending::default() }
    }

    pub fn handle(&mut self, port: &Arc<Port>, route: Route, datagram: Datagram) {
        let Datagram { remote, local, ecn, data } = datagram;
        let (now, mut buffer) = (Instant::now(), Vec::new());
        let answer = match self.spare.0.handle(now, remote, local, ecn, data, &mut buffer) {
            Some(DatagramEvent::NewConnection(incoming)) => {
                self.open(port, route, incoming, &mut buffer)
            }
            Some(DatagramEvent::Response(answer)) => Some(answer),
            Some(DatagramEvent::ConnectionEvent(..)) | None => None,
        };
        if let Some(answer) = answer {
            // If it is lost, the dialler asks again.
            let _ = port.socket.send(&answer, &buffer);
        }
    }

    fn open(
        &mut self,
        port: &Arc<Port>,
        first_route: Route,
        incoming: Incoming,
        buffer: &mut Vec<u8>,
    ) -> Option<Transmit> {
        // A Retry uses up the route too: the dialler comes back with it as its first choice.
        let fresh = self.issuer.endpoint(Some(self.base.clone()));
        let (mut endpoint, route) = std::mem::replace(&mut self.spare, fresh);
        if self.pending.is_crowded() && !incoming.remote_address_validated() {
            return endpoint.retry(incoming, buffer).ok();
        }
        let (remote, mailbox) = (incoming.remote_address(), Mailbox::new());
        let place = self.pending.enter(remote.ip(), &mailbox);
        let Some((place, registration)) = place.zip(port.register([route, first_route], &mailbox))
        else {
            self.record(remote, Reason::Overloaded.into());
            return Some(endpoint.refuse(incoming, buffer));
        };

        let (served, tuning) = (self.carrier.served(), self.carrier.tuning);
        let mut config = ServerConfig::clone(&self.base);
        config.crypto = served.config.clone();
        config.transport = tuning.transport(Side::Acceptor, remote);
        let connection =
            match endpoint.accept(incoming, Instant::now(), buffer, Some(config.into())) {
                Ok(connection) => connection,
                Err(failure) => {
                    // With no answer to give, it did not even decrypt: junk, and not worth a record.
                    return failure
                        .response
                        .inspect(|_| self.record(remote, wire::explain(&failure.cause)));
                }
            };
        let session = Session {
            carrier: self.carrier.clone(),
            owner: Some(self.owner.clone()),
            own: self.own.clone(),
            role: Role::Accept,
            wire: Box::new(Wire::new(endpoint, connection, port.socket.clone())),
            mailbox,
            registration: Some(registration),
            served: Some(served.certificate_hash),
            deadline: Instant::now() + self.carrier.handshake_timeout,
        };
        let carrier = self.carrier.clone();
        super::spawn(async move {
            let keep = move |record: Record| {
                // A dialler that loses a simultaneous connect just goes away, and that is no fault.
                if record.refusal.reason != Reason::Closed {
                    carrier.record(record);
                }
            };
            session.run(keep).await;
            drop(place);
        });
        None
    }

    fn record(&self, remote: SocketAddr, refusal: Refusal) {
        self.carrier.record(Record::new(Side::Acceptor, None, Some(canonical(remote)), refusal));
    }
}
