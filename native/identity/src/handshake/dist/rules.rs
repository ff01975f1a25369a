//! A dist link's part in the shared exchange: what this node says in its HELLO, and the checks of
//! the peer's name and clock.

use std::sync::Arc;

use crate::admission::{Method, Offer, Peer, Profile};
use crate::clock::Millis;
use crate::handshake::exchange::Rules;
use crate::handshake::message::{Challenge, FALLBACK, Hello, LIFELINE, REASSEMBLY, VERSIONS};
use crate::handshake::proof::{Channel, Side};
use crate::{Identity, Keyring, NodeName, PublicKey, Reason, Refusal, Trust};

/// The part that this node plays in a dist handshake.
#[derive(Clone, Debug)]
pub enum Role {
    /// This node dials, and expects the node with this name to answer.
    Dial(NodeName),
    /// This node accepts a connection from a node that it does not know in advance.
    Accept,
    /// This node dials only to learn who is at an address, like `ssh-keyscan`. It stops once the peer
    /// has proved its keys, and proves no key of its own.
    Scan,
}

/// The inputs of a dist handshake.
pub struct Setup {
    /// This node's keys and admission rules.
    pub trust: Arc<Trust>,
    /// The name and flags that this node sends in its HELLO.
    pub own: Profile,
    /// Whether this node dials, accepts or scans.
    pub role: Role,
    /// The values that tie the handshake to its TLS connection.
    pub channel: Channel,
    /// The challenge that the peer must sign: a fresh nonce and the current time.
    pub challenge: Challenge,
    /// `Some` if this node offers a lifeline. An acceptor gives its TCP port, as described at
    /// [`Hello::lifeline_port`], and a dialler gives 0.
    pub lifeline: Option<u16>,
}

/// The [`Rules`] of a dist link, and what they have noted from the peer's HELLO.
pub(super) struct DistRules {
    pub setup: Setup,
    /// The time that the peer's clock is compared with. The state machine keeps it up to date.
    pub now: Millis,
    /// The name in the peer's HELLO, once that has arrived.
    pub claimed_name: Option<NodeName>,
    /// The acceptor's lifeline port, once both ends are known to offer a lifeline.
    pub lifeline_port: Option<u16>,
    /// The keys are read once, so that a key rotation cannot come between HELLO and RESPONSE. A scan
    /// has none, and neither has a node with `auth_enabled` set to false.
    keyring: Option<Arc<Keyring>>,
}

impl DistRules {
    pub fn new(setup: Setup) -> Self {
        let keyring = if let Role::Scan = setup.role { None } else { setup.trust.keyring().ok() };
        Self { now: setup.challenge.time, setup, claimed_name: None, lifeline_port: None, keyring }
    }

    pub fn side(&self) -> Side {
        match self.setup.role {
            Role::Accept => Side::Acceptor,
            Role::Dial(_) | Role::Scan => Side::Dialler,
        }
    }

    /// The public keys that this node proves in this handshake.
    pub fn keys(&self) -> Vec<PublicKey> {
        self.keyring.as_ref().map_or_else(Vec::new, |keyring| keyring.public_keys())
    }

    /// Builds this node's HELLO for the node named `peer`.
    pub fn hello_for(&self, peer: &NodeName) -> Hello {
        let trust = &self.setup.trust;
        let certificate =
            trust.authority().map_or(Vec::new(), |known| known.credentials(&self.keys()));
        self.hello(trust.offer(peer), self.keys(), certificate)
    }

    /// Builds the HELLO of a scan. A HELLO that offers the key method must list a key, so a scan
    /// lists a random one that it never signs with.
    pub fn hello_for_scan(&self) -> Hello {
        let offer = Offer { key: true, cookie: false };
        self.hello(offer, vec![Identity::generate().public()], Vec::new())
    }

    fn hello(&self, offer: Offer, keys: Vec<PublicKey>, certificate: Vec<u8>) -> Hello {
        Hello {
            versions: VERSIONS,
            capabilities: REASSEMBLY
                | if self.setup.lifeline.is_some() { LIFELINE | FALLBACK } else { 0 },
            offer,
            profile: self.setup.own.clone(),
            keys,
            certificate,
            lifeline_port: self.lifeline_port,
            timing: None,
        }
    }
}

impl Rules for DistRules {
    type Peer = Peer;

    fn note_hello(&mut self, hello: &Hello) {
        self.claimed_name = Some(hello.profile.name.clone());
        if self.setup.lifeline.is_some() && hello.capabilities & LIFELINE != 0 {
            self.lifeline_port = match self.side() {
                Side::Dialler => hello.lifeline_port,
                Side::Acceptor => self.setup.lifeline,
            };
        }
    }

    fn check_profile(&self, hello: &Hello) -> Result<(), Refusal> {
        let Profile { name, dial_only, .. } = &hello.profile;
        if let Role::Dial(dialled) = &self.setup.role
            && name != dialled
        {
            return Err(Reason::NameMismatch.because(format!("{name} answered for {dialled}")));
        }
        // Tools are admitted without being pinned. A peer that has accepted our connection is clearly
        // listening, so it must not avoid a pin by claiming not to listen or to have a dynamic name.
        if self.side() == Side::Dialler && (*dial_only || name.is_dynamic()) {
            return Err(Reason::MalformedMessage.because("an acceptor claims to be a tool node"));
        }
        Ok(())
    }

    /// A dist link can use either method. The exchange refuses the peer later if the two offers have
    /// no method in common.
    fn check_offer(&self, _: Offer) -> Result<(), Refusal> {
        Ok(())
    }

    fn answer(&self, dialler: &Hello) -> Hello {
        self.hello_for(&dialler.profile.name)
    }

    fn responds(&self) -> bool {
        !matches!(self.setup.role, Role::Scan)
    }

    fn check_challenge(&self, challenge: &Challenge) -> Result<(), Refusal> {
        let skew = self.now.abs_diff(challenge.time);
        if self.setup.trust.policy().timestamp_window.is_some_and(|window| skew > window) {
            let way = if challenge.time > self.now { "ahead" } else { "behind" };
            return Err(Reason::ClockSkew.because(format!("the peer's clock is {skew} ms {way}")));
        }
        Ok(())
    }

    fn keyring(&self) -> Option<&Keyring> {
        self.keyring.as_deref()
    }

    fn wrong_method(&self, used: Method) -> Refusal {
        Reason::MethodNotOffered.because(format!("it used the {} method", used.name()))
    }
}
