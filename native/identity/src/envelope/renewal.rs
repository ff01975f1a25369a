//! What a node shows over a live link once its keys or its certificate have changed.

use super::format::{Envelope, Purpose};
use crate::Keyring;
use crate::admission::{Method, Peer};
use crate::clock::Millis;
use crate::handshake::proof::Side;
use crate::handshake::{Authenticated, End};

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
