//! Connection IDs, by which a datagram finds its connection whichever socket it came in on.
//!
//! Each connection has a `quinn_proto::Endpoint` to itself, so links share no lock. All the IDs
//! that one of them issues begin with the same eight bytes, its route.

use std::sync::Arc;
use std::time::Duration;

use aws_lc_rs::hmac;
use barrel_quic_identity::random;
use quinn_proto::{
    ConnectionId, ConnectionIdGenerator, Endpoint, EndpointConfig, InvalidCid, ServerConfig,
};

use super::tuning::MAX_PAYLOAD;

pub type Route = [u8; 8];
const QUIC_VERSION: u32 = 1;

/// The first eight bytes of a datagram's destination ID, if it can be QUIC version 1.
pub fn route_of(datagram: &[u8]) -> Option<Route> {
    let id = match datagram {
        [0x80..=0xff, 0, 0, 0, 1, 8..=20, id @ ..] | [0..=0x7f, id @ ..] => id,
        _ => return None,
    };
    id.first_chunk().copied()
}

/// Makes endpoints that share a secret. With it, a restarted node can tell its own earlier IDs
/// from junk, and reset their connections.
#[derive(Clone)]
pub struct IdIssuer(Arc<hmac::Key>);

impl IdIssuer {
    pub fn new(secret: &[u8; 32]) -> Self {
        Self(Arc::new(hmac::Key::new(hmac::HMAC_SHA256, secret)))
    }

    /// An endpoint for one connection, and its route.
    pub fn endpoint(&self, server: Option<Arc<ServerConfig>>) -> (Endpoint, Route) {
        let (route, issuer) = (self.seal(random()), self.clone());
        let mut config = EndpointConfig::new(self.0.clone());
        config.supported_versions(vec![QUIC_VERSION]);
        config.max_udp_payload_size(MAX_PAYLOAD).expect("the payload limit is a legal one");
        config.cid_generator(move || Box::new(Ids { issuer: issuer.clone(), route, issued: 0 }));
        (Endpoint::new(config.into(), server, true, None), route)
    }

    /// Replaces the last three bytes by a check of the first five.
    fn seal(&self, mut route: Route) -> Route {
        let check = hmac::sign(&self.0, &route[..5]);
        route[5..].copy_from_slice(&check.as_ref()[..3]);
        route
    }
}

struct Ids {
    issuer: IdIssuer,
    route: Route,
    issued: u32,
}

impl ConnectionIdGenerator for Ids {
    fn generate_cid(&mut self) -> ConnectionId {
        self.issued = self.issued.wrapping_add(1);
        ConnectionId::new(&[&self.route[..], &self.issued.to_be_bytes()].concat())
    }

    fn validate(&self, id: &ConnectionId) -> Result<(), InvalidCid> {
        id.first_chunk()
            .filter(|&&route| self.issuer.seal(route) == route)
            .map(drop)
            .ok_or(InvalidCid)
    }

    fn cid_len(&self) -> usize {
        size_of::<Route>() + size_of::<u32>()
    }

    fn cid_lifetime(&self) -> Option<Duration> {
        None
    }
}
