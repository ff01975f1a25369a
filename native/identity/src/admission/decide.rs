//! Who gets in. One pure function decides, on the dialling and the accepting side alike.

use std::path::Path;

use crate::admission::{Method, Offer, Peer};
use crate::ca::{Authority, Certified, Vetting};
use crate::{Identity, NodeName, Pattern, PublicKey, Reason, Refusal, Result, clock::Millis};

/// What a peer needs to get in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mode {
    /// Nothing at its first contact, when it is pinned.
    Tofu,
    /// A pin or a certificate.
    Strict,
    /// A certificate.
    Ca,
}

impl Mode {
    /// The mode's name, which is its Erlang atom.
    pub fn name(self) -> &'static str {
        match self {
            Self::Tofu => "tofu",
            Self::Strict => "strict",
            Self::Ca => "ca",
        }
    }

    /// The mode with this name.
    pub fn from_name(name: &str) -> Option<Self> {
        [Self::Tofu, Self::Strict, Self::Ca].into_iter().find(|mode| mode.name() == name)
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
    /// `allowed_roles`. An empty list sets no limit.
    pub allowed_roles: Vec<String>,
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
            allowed_roles: Vec::new(),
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

    /// A limit on roles holds in every mode, or a peer could pass it by hiding its certificate.
    pub(crate) fn needs_certificates(&self) -> bool {
        self.mode == Mode::Ca || !self.allowed_roles.is_empty()
    }

    fn check_role(&self, name: &NodeName, certified: Certified) -> Vetting {
        let role = certified.terms.metadata.get("role");
        if self.allowed_roles.is_empty() || role.is_some_and(|r| self.allowed_roles.contains(r)) {
            return Ok(certified);
        }
        let has = role.map_or("no role".into(), |role| format!("the role {role:?}"));
        Err(Reason::RoleNotAllowed.because(format!("{name} has {has}")))
    }

    fn requires_pin(&self, name: &NodeName) -> bool {
        self.require_key.iter().any(|pattern| pattern.matches(name))
    }
}

/// A key that a dial demands.
#[derive(Clone, Copy, Debug)]
pub struct Expected {
    /// The key.
    pub key: PublicKey,
    /// Whether an operator has asked for it, and so consents to pin it.
    pub consent: bool,
}

/// What this node knows as it decides.
pub struct Facts<'a> {
    /// Its options.
    pub policy: &'a Policy,
    /// What it knows from its CA.
    pub authority: &'a Authority,
    /// The keys that it proves itself.
    pub own_keys: &'a [PublicKey],
    /// Whether it is a hidden node.
    pub hidden: bool,
    /// The pin for the peer's name.
    pub pin: Result<Option<PublicKey>>,
    /// Where that pin is, or would be.
    pub pin_path: &'a Path,
    /// The keys by which that name is being dialled.
    pub expected: &'a [Expected],
    /// The time.
    pub now: Millis,
}

/// A decision to let a peer in.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Admission {
    /// Why.
    pub ground: Ground,
    /// Its certificate, or why it has none that counts.
    pub certificate: Vetting,
}

/// On what ground a peer is admitted.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Ground {
    /// It proved its pinned key.
    Pinned,
    /// It proved its pinned key and a newer one, to which the pin is to move.
    Rotated(PublicKey),
    /// It is new, and this key is to be pinned.
    FirstContact(PublicKey),
    /// The CA vouches for it. No pin is left.
    Certified,
    /// It is a tool node, or this node is its tool. No pin is left.
    Tool,
    /// Both sides allow the cookie method.
    CookieOnly,
}

/// Admits a peer or refuses it.
pub fn decide(facts: &Facts, peer: &Peer) -> std::result::Result<Admission, Refusal> {
    let (policy, name) = (facts.policy, &peer.profile.name);
    let pin = facts.pin.clone().map_err(|error| error.refuse(Reason::BadPin));
    if let Some(Expected { key, .. }) = facts.expected.iter().find(|e| !peer.keys.contains(&e.key))
    {
        let detail = format!("{name} was dialled by the key with node ID {}", key.node_id());
        return Err(Reason::KeyMismatch.because(detail));
    }
    if peer.method() == Method::Cookie {
        let (has_pin, certificate) = (pin?.is_some(), Err(Reason::NoCertificate.into()));
        return match policy.offer(name, || has_pin).cookie {
            true => Ok(Admission { ground: Ground::CookieOnly, certificate }),
            false => Err(Reason::NoCommonMethod.because(format!("{name} must prove a key"))),
        };
    }
    let certificate = facts.authority.vet(Some(name), &peer.keys, &peer.certificate, facts.now)?;
    let certificate = certificate.and_then(|certified| policy.check_role(name, certified));
    let pin = if policy.mode == Mode::Ca && !policy.requires_pin(name) { None } else { pin? };
    let is_tool = shares_our_key(facts, peer);
    let (newest, consent) = (peer.keys[0], facts.expected.iter().find(|each| each.consent));
    let ground = match (pin, &certificate) {
        (Some(pin), _) if !peer.keys.contains(&pin) => return Err(wrong_pin(facts, peer, &pin)),
        (None, _) if is_tool => Ground::Tool,
        (_, Err(refusal)) if policy.needs_certificates() && !is_tool => return Err(refusal.clone()),
        (Some(pin), _) if pin != newest && policy.follow_rotation => Ground::Rotated(newest),
        (Some(_), _) => Ground::Pinned,
        (None, _) if policy.requires_pin(name) => return Err(untrusted(peer)),
        (None, _) if policy.mode != Mode::Ca && consent.is_some() => {
            Ground::FirstContact(consent.map_or(newest, |given| given.key))
        }
        (None, Ok(_)) => Ground::Certified,
        (None, Err(refusal)) if refusal.reason != Reason::NoCertificate => {
            return Err(refusal.clone());
        }
        (None, _) if policy.mode != Mode::Tofu => return Err(untrusted(peer)),
        (None, _) if has_throwaway_name(peer) => Ground::Tool,
        (None, _) => Ground::FirstContact(newest),
    };
    Ok(Admission { ground, certificate })
}

fn untrusted(peer: &Peer) -> Refusal {
    let (name, key) = (&peer.profile.name, peer.keys[0]);
    Reason::UntrustedKey.because(format!(
        "{name} proved the key with fingerprint {}. To trust it: \
         barrel_quic:pin('{name}', \"{}\")",
        key.fingerprint(),
        key.to_text()
    ))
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
