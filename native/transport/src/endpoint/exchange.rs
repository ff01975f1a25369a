//! The handshake of either kind of link, behind one face.

use barrel_quic_identity::admission::Peer;
use barrel_quic_identity::handshake::{
    AdmittedGuest, Authenticated, GuestHandshake, Handshake, Progress,
};
use barrel_quic_identity::{NodeName, Refusal, clock};

use crate::peers::carrier::Carrier;

pub enum Exchange {
    Dist(Box<Handshake>),
    Guest(Box<GuestHandshake>),
}

/// What is to be done next.
pub enum Step {
    /// Send, and poll again after the next datagram, cookie or timeout.
    Wait,
    /// The same, after asking for the cookie of this admitted peer.
    NeedsCookie(NodeName),
    Authenticated(Authenticated),
    Scanned(Peer),
    Guest(Box<AdmittedGuest>),
}

impl Exchange {
    pub fn handle_input(&mut self, bytes: &[u8]) {
        match self {
            Self::Dist(handshake) => handshake.handle_input(bytes),
            Self::Guest(handshake) => handshake.handle_input(bytes),
        }
    }

    pub fn may_fail(&self) -> bool {
        match self {
            Self::Dist(handshake) => handshake.may_fail(),
            Self::Guest(handshake) => handshake.may_fail(),
        }
    }

    /// Goes as far as the input allows. What is to be sent is added to `output`, before a refusal too.
    pub fn advance(&mut self, carrier: &Carrier, output: &mut Vec<u8>) -> Result<Step, Refusal> {
        match self {
            Self::Dist(handshake) => {
                let progress = handshake.advance(clock::now());
                output.extend(handshake.take_output());
                Ok(match progress? {
                    Progress::NeedsInput => Step::Wait,
                    Progress::NeedsCookie(name) => Step::NeedsCookie(name),
                    Progress::Done(done) => Step::Authenticated(done),
                    Progress::Scanned(peer) => Step::Scanned(peer),
                })
            }
            Self::Guest(handshake) => {
                let admitted = handshake.advance(carrier);
                output.extend(handshake.take_output());
                Ok(admitted?.map_or(Step::Wait, |admitted| Step::Guest(admitted.into())))
            }
        }
    }
}
