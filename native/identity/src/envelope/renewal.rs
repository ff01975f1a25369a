//! What a node shows over a live link once its keys or its certificate have changed.

use super::format::{Envelope, Purpose};
use crate::clock::Millis;
use crate::handshake::Authenticated;
use crate::handshake::message::Method;
use crate::handshake::proof::{Peer, Side};
use crate::{Keyring, PublicKey};

/// One end of one link. A renewal that it signs verifies at the other end, and nowhere else.
#[derive(Clone, Debug)]
pub(crate) struct End {
    pub side: Side,
    /// The hash of the handshake's binding.
    pub link: [u8; 32],
    /// The keys that this end had in its HELLO.
    pub keys: Vec<PublicKey>,
}

impl End {
    fn mark(&self, signer: Side) -> Vec<u8> {
        [&[signer as u8][..], &self.link].concat()
    }
}

impl Authenticated {
    /// Whether this node now has other keys than it had at the handshake.
    pub fn predates(&self, keyring: &Keyring) -> bool {
        self.end().keys != keyring.public_keys()
    }

    /// Proves this node's keys to the peer, and shows its credentials. A link of the cookie method
    /// rests on no key, and has nothing to renew.
    pub fn renewal(&self, keyring: &Keyring, credentials: &[u8], time: Millis) -> Option<Vec<u8>> {
        let (name, payload) = (self.own().name.clone(), &self.end().mark(self.end().side));
        let envelope = Envelope { time, name, credentials, payload };
        (self.peer().method() == Method::Key).then(|| envelope.seal(Purpose::Renewal, keyring))
    }

    /// A renewal's time and the peer as it shows it, if the other end of this very link made it.
    pub fn renewed_peer(&self, renewal: &[u8]) -> Option<(Millis, Peer)> {
        let (envelope, signer) = Envelope::open(Purpose::Renewal, renewal).ok()?;
        let profile = self.peer().profile().clone();
        let is_ours = self.peer().method() == Method::Key
            && envelope.name == profile.name
            && envelope.payload == self.end().mark(self.end().side.other());
        is_ours.then_some((envelope.time, Peer { profile, ..signer }))
    }
}
