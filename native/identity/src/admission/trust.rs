//! The trust state of a running node. [`Trust`] gathers the facts for each admission decision, and
//! writes the pins that a decision calls for.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use super::decide::{Decision, Facts, Records, decide};
use super::ledger::{Change, Files, Ledger, Standing};
use super::memory::Memory;
use crate::admission::{Evidence, Expected, Ground, Mode, Offer, Peer, Policy, Position};
use crate::ca::{Authority, Document, Kind, Sender};
use crate::store::Accepted;
use crate::{ErrorKind, Home, Keyring, NodeName, Pins, PublicKey, Reason, Result, Rotation, clock};

/// A node's admission options, together with its keys, pins, grants and CA documents.
#[derive(Debug)]
pub struct Trust {
    home: Home,
    policy: RwLock<Arc<Policy>>,
    /// The node name and the expected key of each dial by key that is in progress, indexed by the
    /// number that [`Self::expect`] returned.
    expected: Mutex<BTreeMap<u64, (NodeName, Expected)>>,
    pub(super) memory: Memory,
    ledger: Ledger,
    /// The pins that `tofu` mode has written since the node started. This lock is held while such a
    /// pin is written and while the options change, so that the two cannot race.
    pub(super) first_contacts: Mutex<Vec<(NodeName, PublicKey)>>,
}

/// Gives an admission decision access to the key folder.
struct View<'a> {
    trust: &'a Trust,
    /// True when a live link is being checked again. A pin that cannot be read then keeps its last
    /// known key, so that a temporary file error does not close the link.
    is_live: bool,
}

impl Records for View<'_> {
    fn pin(&self, name: &NodeName) -> Result<Option<PublicKey>> {
        match self.trust.pin_for(name) {
            Err(_) if self.is_live => Ok(self.trust.memory.last_pin(name)),
            read => read,
        }
    }

    fn names_of(&self, keys: &[PublicKey]) -> Vec<NodeName> {
        self.trust.home.pins().map_or(Vec::new(), |pins| self.trust.memory.names_of(&pins, keys))
    }

    fn once_held(&self, key: &PublicKey) -> bool {
        self.trust.home.folder().is_some_and(|folder| folder.once_held(key))
    }

    fn pin_path(&self, name: &NodeName) -> PathBuf {
        self.trust.home.pins().map(|pins| pins.path(name)).unwrap_or_default()
    }
}

impl Trust {
    /// Creates the trust state of a node. No file is read until [`Self::open`] or the first use.
    pub fn new(home: impl Into<Home>, policy: Policy) -> Self {
        Self {
            home: home.into(),
            policy: RwLock::new(policy.into()),
            expected: Mutex::default(),
            memory: Memory::new(),
            ledger: Ledger::default(),
            first_contacts: Mutex::default(),
        }
    }

    /// Reads the keys and the CA's files, and generates an identity if there is none. Does nothing
    /// if `auth_enabled` is false.
    pub fn open(&self) -> Result<()> {
        if self.policy().enabled {
            self.reload_authority(&self.policy())?;
            self.keyring()?;
        }
        Ok(())
    }

    /// The storage that holds this node's keys, pins, grants and CA documents.
    pub fn home(&self) -> &Home {
        &self.home
    }

    /// Returns the admission options that are currently in effect.
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.read().clone()
    }

    /// Changes the trust mode for all later admission decisions.
    pub fn set_mode(&self, mode: Mode) -> Result<()> {
        let _changing = self.first_contacts.lock();
        self.set_policy(Policy { mode, ..Policy::clone(&self.policy()) })
    }

    /// Applies options that were set after the node started. Returns the peers that `tofu` mode has
    /// pinned since the start and that the new options would have refused. If `remove_pins` is
    /// true, their pins are removed.
    pub fn configure(
        &self,
        policy: Policy,
        remove_pins: bool,
    ) -> Result<Vec<(NodeName, PublicKey)>> {
        let mut first_contacts = self.first_contacts.lock();
        let policy = Policy { enabled: self.policy().enabled, ..policy };
        self.set_policy(policy.clone())?;
        let is_closed = policy.mode != Mode::Tofu || policy.needs_certificates();
        let is_unwanted = |(name, _): &(NodeName, _)| is_closed || policy.requires_pin(name);
        let Ok(pins) = self.home.pins() else { return Ok(Vec::new()) };
        let (mut unwanted, _lock) = (Vec::new(), pins.lock());
        for (name, key) in first_contacts.iter().filter(|each| is_unwanted(each)) {
            if pins.get(name)? == Some(*key) {
                if remove_pins {
                    pins.remove(name)?;
                }
                unwanted.push((name.clone(), *key));
            }
        }
        first_contacts.retain(|each| !(remove_pins && is_unwanted(each)));
        Ok(unwanted)
    }

    fn set_policy(&self, policy: Policy) -> Result<()> {
        if policy.needs_certificates() {
            self.reload_authority(&policy)?;
        }
        *self.policy.write() = policy.into();
        Ok(())
    }

    /// Returns this node's keys. The first call reads them, and generates an identity if there is
    /// none.
    pub fn keyring(&self) -> Result<Arc<Keyring>> {
        self.require_auth()?;
        self.home.keyring()
    }

    /// Returns the trusted CAs, their revocations and this node's certificate. The first call reads
    /// them from storage.
    pub fn authority(&self) -> Result<Arc<Authority>> {
        if self.policy().enabled { self.home.store.get() } else { Ok(Arc::default()) }
    }

    /// True if this node trusts a CA, from ca.pub or from its identity line.
    pub fn has_ca(&self) -> bool {
        self.authority().is_ok_and(|known| known.lineage().is_some())
    }

    /// Returns the node's mode, keys, CA, certificate and bundle as they are now.
    pub fn standing(&self) -> Standing {
        Standing::new(self.policy().mode, self.own_keys(), &self.authority().unwrap_or_default())
    }

    /// Returns what has changed since the previous call, in memory and in `files`. A running node
    /// calls this method with [`Files::All`] at its start, and ignores that result.
    pub fn changes(&self, files: Files) -> Vec<Change> {
        let read = || (self.standing(), self.authority().unwrap_or_default());
        [self.ledger.of_memory(read), self.ledger.of_files(&self.home, files)].concat()
    }

    /// Returns this node's certificate and endorsements as it shows them to a peer. The result is empty
    /// if the node has no certificate.
    pub fn credentials(&self) -> Result<Vec<u8>> {
        Ok(self.authority()?.credentials(&self.keyring()?.public_keys()))
    }

    /// Verifies an operator's revocations and endorsements, puts them into effect, and saves them. At
    /// least one must be of the kind `wanted`.
    pub fn accept(&self, statements: &[u8], wanted: Kind) -> Result<Accepted> {
        self.require_auth()?;
        self.home.store.accept(statements, wanted)
    }

    /// Takes what is new and valid from a peer's documents: revocations, endorsements, and certificates
    /// for the sender's keys or in place of this node's own.
    pub fn accept_from_peer(&self, documents: &[u8], mut sender: Sender) -> Result<Accepted> {
        self.require_auth()?;
        sender
            .keys
            .extend(self.authority()?.own_certificate(&self.own_keys()).map(Document::subject));
        self.home.store.accept_from_peer(documents, &sender)
    }

    /// Takes over what the VM has learnt from its CA before distribution started or stopped.
    pub fn inherit(&self, earlier: Arc<Authority>) {
        self.home.store.inherit(earlier);
    }

    /// Reads the keys and the CA's files again. Anything that cannot be read keeps its current
    /// value.
    pub fn reload(&self) -> Result<()> {
        if !self.policy().enabled {
            return Ok(());
        }
        self.home.reload(self.policy().needs_certificates())
    }

    /// Replaces this node's key pair on disk, and uses the new one from the next handshake on. If
    /// `keep_old` is true, the node keeps proving the old key as well.
    pub fn rotate(&self, keep_old: bool) -> Result<Rotation> {
        self.keyring()?;
        self.home.rotate(keep_old)
    }

    /// Stops proving the earlier keys that rotations have kept in use.
    pub fn retire_old_keys(&self) -> Result<()> {
        self.home.retire_old_keys()
    }

    /// Requires the peer with this node name to prove the given key, while it is being dialled by
    /// key. Returns a number to pass to [`Self::forget`] when the dial is over.
    pub fn expect(&self, name: NodeName, key: Expected) -> Result<u64> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        self.require_auth()?;
        let number = NEXT.fetch_add(1, Relaxed);
        self.expected.lock().insert(number, (name, key));
        Ok(number)
    }

    /// Removes the requirement for which [`Self::expect`] returned this number.
    pub fn forget(&self, number: u64) {
        self.expected.lock().remove(&number);
    }

    /// Returns the authentication methods that this node allows for a node name. A name that is
    /// pinned, or that is being dialled by key, may not use the cookie method.
    pub fn offer(&self, name: &NodeName) -> Offer {
        let policy = self.policy();
        let has_key = || self.pin_for(name) != Ok(None) || !self.expected(name).is_empty();
        policy.offer(name, has_key)
    }

    /// Decides whether to admit a peer, using the current options and files. No pin is written.
    pub fn decide(&self, position: Position, peer: &Peer) -> Decision {
        let expected = self.expected(&peer.profile().name);
        let decision = self.decide_by(&self.policy(), position, &expected, false, peer);
        decision.inspect_err(|_| self.memory.remember_refused(peer.keys()))
    }

    /// Decides again whether the peer of a live link is still admitted. A pin that cannot be read
    /// keeps its last known key.
    pub fn review(&self, position: Position, peer: &Peer) -> Decision {
        let name = &peer.profile().name;
        let admission =
            self.decide_by(&self.policy(), position, &self.expected(name), true, peer)?;
        let is_tool = admission.ground.is_tool() && peer.profile().hidden;
        if let Some(shown) = Evidence::of(peer) {
            self.memory.remember_peer(name, shown, is_tool);
        }
        Ok(admission)
    }

    /// Decides whether a peer is already trusted, by treating `tofu` mode as `strict`. An unknown
    /// peer is therefore never admitted as a first contact.
    pub(crate) fn decide_without_tofu(&self, position: Position, peer: &Peer) -> Decision {
        let mut policy = Policy::clone(&self.policy());
        if policy.mode == Mode::Tofu {
            policy.mode = Mode::Strict;
        }
        self.decide_by(&policy, position, &[], false, peer)
    }

    /// Decides whether to admit a peer, and writes the pin if the peer is a first contact or has
    /// rotated its key. For a new link, this runs after Erlang's distribution handshake, so that a
    /// peer that fails the handshake leaves no pin.
    pub fn decide_and_pin(&self, position: Position, peer: &Peer) -> Decision {
        let (pins, name) = (self.home.pins(), &peer.profile().name);
        let mut first_contacts = self.first_contacts.lock();
        // Lock the pins only if a key rotation may replace one, as that could overwrite an
        // operator's change. A first contact only creates a new file, so it needs no lock.
        let _lock = pins.as_ref().ok().filter(|_| self.policy().follow_rotation).map(Pins::lock);
        let admission = self.decide(position, peer)?;
        let written = match &admission.ground {
            _ if !self.home.writes_pins() => Ok(()),
            Ground::FirstContact(key) => pins.and_then(|pins| pins.add(name, key)).map(|()| {
                if !self.expected(name).iter().any(|dialled| dialled.consent) {
                    first_contacts.retain(|(pinned, _)| pinned != name);
                    first_contacts.push((name.clone(), *key));
                }
            }),
            Ground::Rotated(key) => pins.and_then(|pins| pins.replace(name, key)),
            _ => Ok(()),
        };
        match written {
            Ok(()) => {
                // Read the pin back, so that it is remembered in case the file becomes unreadable
                // later.
                let pin = self.pin_for(name);
                if let Ground::FirstContact(key) | Ground::Rotated(key) = admission.ground
                    && pin == Ok(Some(key))
                {
                    self.ledger.note_pin(name, key);
                }
                Ok(admission)
            }
            // The write may have failed because another key was pinned for the name in the
            // meantime. Decide again, so that the refusal is `key_mismatch` in that case.
            Err(error) => {
                self.decide(position, peer)?;
                Err(error.refuse(Reason::PinWriteFailed))
            }
        }
    }

    fn decide_by(
        &self,
        policy: &Policy,
        position: Position,
        expected: &[Expected],
        is_live: bool,
        peer: &Peer,
    ) -> Decision {
        let facts = Facts {
            policy,
            authority: &*self.authority().map_err(|error| error.refuse(Reason::BadCertificate))?,
            records: &View { trust: self, is_live },
            own_keys: &self.own_keys(),
            position,
            expected,
            now: clock::now(),
        };
        decide(&facts, peer)
    }

    fn require_auth(&self) -> Result<()> {
        if self.policy().enabled {
            return Ok(());
        }
        Err(ErrorKind::NoIdentity.because("auth_enabled is false, so the node has no key"))
    }

    fn reload_authority(&self, policy: &Policy) -> Result<()> {
        self.require_auth()?;
        self.home.reload_authority(policy.needs_certificates())
    }

    fn own_keys(&self) -> Vec<PublicKey> {
        self.home.loaded_keyring().map_or_else(Vec::new, |keyring| keyring.public_keys())
    }

    fn expected(&self, name: &NodeName) -> Vec<Expected> {
        let expected = self.expected.lock();
        expected.values().filter(|(of, _)| of == name).map(|(_, key)| *key).collect()
    }

    /// Reads the pin for a node name and remembers it. A dynamic name never has a pin.
    fn pin_for(&self, name: &NodeName) -> Result<Option<PublicKey>> {
        if !self.policy().enabled || name.is_dynamic() {
            return Ok(None);
        }
        let pin = self.home.pin(name)?;
        self.memory.remember_pin(name, pin);
        Ok(pin)
    }
}
