//! Who gets in. One pure function decides, on the dialling and the accepting side alike.

use std::path::Path;

use crate::message::{Method, Offer};
use crate::proof::Peer;
use crate::{Identity, NodeName, Pattern, PublicKey, Reason, Refusal, Result, clock::Millis};

/// What becomes of a peer that has no pin.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// It is admitted and pinned.
    Tofu,
    /// It is refused.
    Strict,
}

impl Mode {
    /// The mode's name, which is its Erlang atom.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tofu => "tofu",
            Self::Strict => "strict",
        }
    }

    /// The mode with this name.
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Tofu, Self::Strict].into_iter().find(|mode| mode.name() == name)
    }
}

/// The options that bear on admission.
#[derive(Clone, Debug)]
pub struct Policy {
    /// `auth_enabled`. When false, the node has no key and reads no pins.
    pub enabled: bool,
    /// `auth_trust_mode`.
    pub mode: Mode,
    /// `cookie_only_nodes`.
    pub cookie_only: Vec<Pattern>,
    /// `require_key_nodes`.
    pub require_key: Vec<Pattern>,
    /// `follow_key_rotation`.
    pub follow_rotation: bool,
    /// `auth_timestamp_window`; `None` is infinity.
    pub timestamp_window: Option<Millis>,
}

impl Default for Policy {
    /// Admits nobody without a pin.
    fn default() -> Self {
        Self {
            enabled: true,
            mode: Mode::Strict,
            cookie_only: Vec::new(),
            require_key: Vec::new(),
            follow_rotation: false,
            timestamp_window: None,
        }
    }
}

impl Policy {
    /// Whether the options let this name in by the cookie method, were it to have no pin.
    pub fn allows_cookie_only(&self, name: &NodeName) -> bool {
        let listed = self.cookie_only.iter().any(|pattern| pattern.matches(name));
        (listed || !self.enabled) && !self.requires_pin(name)
    }

    /// The methods allowed for a name. One that has a pin, even a bad one, must prove a key.
    pub fn offer(&self, name: &NodeName, has_pin: impl FnOnce() -> bool) -> Offer {
        Offer { key: self.enabled, cookie: self.allows_cookie_only(name) && !has_pin() }
    }

    fn requires_pin(&self, name: &NodeName) -> bool {
        self.require_key.iter().any(|pattern| pattern.matches(name))
    }
}

/// What this node knows as it decides.
pub struct Facts<'a> {
    /// Its options.
    pub policy: &'a Policy,
    /// The keys that it proves itself.
    pub own_keys: &'a [PublicKey],
    /// Whether it is a hidden node.
    pub hidden: bool,
    /// The pin for the peer's name.
    pub pin: Result<Option<PublicKey>>,
    /// Where that pin is, or would be.
    pub pin_path: &'a Path,
}

/// On what ground a peer is admitted.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Admission {
    /// It proved its pinned key.
    Pinned,
    /// It proved its pinned key and a newer one, to which the pin is to move.
    Rotated(PublicKey),
    /// It is new, and this key is to be pinned.
    FirstContact(PublicKey),
    /// It is a tool node, or this node is its tool. No pin is left.
    Tool,
    /// Both sides allow the cookie method.
    CookieOnly,
}

/// Admits a peer or refuses it.
pub fn decide(facts: &Facts, peer: &Peer) -> std::result::Result<Admission, Refusal> {
    let name = &peer.profile.name;
    let pin = facts.pin.clone().map_err(|error| error.refuse(Reason::BadPin))?;
    if peer.method() == Method::Cookie {
        return match facts.policy.offer(name, || pin.is_some()).cookie {
            true => Ok(Admission::CookieOnly),
            false => Err(Reason::NoCommonMethod.because(format!("{name} must prove a key"))),
        };
    }
    let newest = peer.keys[0];
    match pin {
        Some(pin) if !peer.keys.contains(&pin) => Err(wrong_pin(facts, peer, &pin)),
        Some(pin) if pin != newest && facts.policy.follow_rotation => Ok(Admission::Rotated(newest)),
        Some(_) => Ok(Admission::Pinned),
        None if shares_our_key(facts, peer) => Ok(Admission::Tool),
        None if facts.policy.mode != Mode::Tofu || facts.policy.requires_pin(name) => {
            Err(Reason::UntrustedKey.because(format!(
                "{name} proved the key with fingerprint {}. To trust it: barrel_quic:pin('{name}', \"{}\")",
                newest.fingerprint(),
                newest.to_text()
            )))
        }
        None if has_throwaway_name(peer) => Ok(Admission::Tool),
        None => Ok(Admission::FirstContact(newest)),
    }
}

/// A hidden end that can read the other's key folder is its tool. Two visible nodes get no pass.
fn shares_our_key(facts: &Facts, peer: &Peer) -> bool {
    let has_hidden_end = facts.hidden || peer.profile.hidden;
    has_hidden_end && peer.keys.iter().any(|key| facts.own_keys.contains(key))
}

fn has_throwaway_name(peer: &Peer) -> bool {
    peer.profile.name.is_dynamic() || (peer.profile.hidden && peer.profile.dial_only)
}

fn wrong_pin(facts: &Facts, peer: &Peer, pin: &PublicKey) -> Refusal {
    let (name, key, file) = (&peer.profile.name, peer.keys[0], facts.pin_path.display());
    // A seed and a fingerprint have the size of a key, so only now can they be told from one.
    if peer.keys.contains(&Identity::from_seed(&pin.0).public()) {
        return Reason::BadPin
            .because(format!("{file} holds the private key of {name}, not node.pub"));
    }
    if pin.0 == key.digest() {
        return Reason::BadPin
            .because(format!("{file} holds the fingerprint of a key, not the key"));
    }
    Reason::KeyMismatch.because(format!(
        "THE KEY OF {name} HAS CHANGED.\n  pinned fingerprint:  {}\n  offered fingerprint: {}\n  \
         pin file: {file}\n  If you changed it: barrel_quic:unpin('{name}'), barrel_quic:pin('{name}', \"{}\")",
        pin.fingerprint(),
        key.fingerprint(),
        key.to_text()
    ))
}
