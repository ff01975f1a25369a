//! A node's live trust: it gathers the facts for admission, and carries out what is decided.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::{Mutex, RwLock};

use crate::admission::{self, Admission, Expected, Facts, Ground, Mode, Offer, Peer, Policy};
use crate::ca::{Authority, Kind};
use crate::store::{Intake, Store};
use crate::{
    ErrorKind, Identity, KeyFolder, Keyring, NodeName, PublicKey, Reason, Refusal, Result,
    Rotation, clock, keyfile,
};

type Decision = std::result::Result<Admission, Refusal>;

/// The key folder, the options and the keys in use.
#[derive(Debug)]
pub struct Trust {
    folder: KeyFolder,
    policy: RwLock<Arc<Policy>>,
    keyring: RwLock<Option<Arc<Keyring>>>,
    store: Store,
    /// The keys that are being dialled as such, each under its number.
    expected: Mutex<BTreeMap<u64, (NodeName, Expected)>>,
}

impl Trust {
    /// Touches no file yet.
    pub fn new(folder: KeyFolder, policy: Policy) -> Self {
        let (store, policy) = (Store::new(folder.path()), RwLock::new(policy.into()));
        Self { folder, policy, keyring: RwLock::default(), store, expected: Mutex::default() }
    }

    /// Reads all that a running node needs, and makes an identity if there is none.
    pub fn open(&self) -> Result<()> {
        if self.policy().enabled {
            self.reload_authority(&self.policy())?;
            self.keyring()?;
        }
        Ok(())
    }

    /// The key folder.
    pub fn folder(&self) -> &KeyFolder {
        &self.folder
    }

    /// The options as they are now.
    pub fn policy(&self) -> Arc<Policy> {
        self.policy.read().clone()
    }

    /// Changes the mode, from the next decision on.
    pub fn set_mode(&self, mode: Mode) -> Result<()> {
        let policy = Policy { mode, ..Policy::clone(&self.policy()) };
        if mode == Mode::Ca {
            self.reload_authority(&policy)?;
        }
        *self.policy.write() = policy.into();
        Ok(())
    }

    /// The keys in use. The first call reads them, and makes an identity if there is none.
    pub fn keyring(&self) -> Result<Arc<Keyring>> {
        self.require_auth()?;
        if let Some(keyring) = self.loaded_keyring() {
            return Ok(keyring);
        }
        let keyring = self.folder.open_or_create()?;
        Ok(self.keyring.write().get_or_insert(keyring.into()).clone())
    }

    /// What is known from the CA. The first call reads it.
    pub fn authority(&self) -> Result<Arc<Authority>> {
        if self.policy().enabled { self.store.get() } else { Ok(Arc::default()) }
    }

    /// Takes revocations and endorsements, as [`Store::accept`] does.
    pub fn accept(&self, statements: &[u8], wanted: Option<Kind>) -> Result<Intake> {
        self.require_auth()?;
        self.store.accept(statements, wanted)
    }

    /// Reads the keys and the CA's files again. What cannot be read stays as it is in use.
    pub fn reload(&self) -> Result<()> {
        if !self.policy().enabled {
            return Ok(());
        }
        let authority = self.reload_authority(&self.policy());
        self.reload_keyring().and(authority)
    }

    /// Replaces the identity, on disk and for the next handshake.
    pub fn rotate(&self, keep_old: bool) -> Result<Rotation> {
        self.keyring()?;
        let rotation = self.folder.rotate(keep_old);
        // A rotation that failed half way may still have changed the files.
        let reloaded = self.reload_keyring();
        rotation.and_then(|rotation| reloaded.map(|()| rotation))
    }

    /// Stops proving earlier identities.
    pub fn retire_old_keys(&self) -> Result<()> {
        self.folder.retire_old_keys().and(self.reload_keyring())
    }

    /// Pins a key for an operator. With `overwrite`, another pin gives way.
    pub fn pin(&self, name: &NodeName, key: &PublicKey, overwrite: bool) -> Result<()> {
        if self.own_keys().contains(&Identity::from_seed(&key.0).public()) {
            return Err(keyfile::private_for_public());
        }
        let pins = self.folder.pins();
        let _lock = pins.lock();
        if overwrite { pins.replace(name, key) } else { pins.add(name, key) }
    }

    /// Removes a pin for an operator, if there is one.
    pub fn unpin(&self, name: &NodeName) -> Result<()> {
        let pins = self.folder.pins();
        let _lock = pins.lock();
        pins.remove(name)
    }

    /// Demands this key of a name, until [`Self::forget`] gets the number.
    pub fn expect(&self, name: NodeName, key: Expected) -> Result<u64> {
        static NEXT: AtomicU64 = AtomicU64::new(0);
        self.require_auth()?;
        let number = NEXT.fetch_add(1, Relaxed);
        self.expected.lock().insert(number, (name, key));
        Ok(number)
    }

    /// Undoes [`Self::expect`].
    pub fn forget(&self, number: u64) {
        self.expected.lock().remove(&number);
    }

    /// The methods that this node allows for a name.
    pub fn offer(&self, name: &NodeName) -> Offer {
        let policy = self.policy();
        let has_key = || self.pin_for(&policy, name) != Ok(None) || !self.expected(name).is_empty();
        policy.offer(name, has_key)
    }

    /// Decides on a peer by the options and files as they are now. Writes nothing. `hidden` is
    /// whether this node is.
    pub fn decide(&self, hidden: bool, peer: &Peer) -> Decision {
        self.decide_by(&self.policy(), hidden, &self.expected(&peer.profile().name), peer)
    }

    /// Decides on a signer that has proved no cookie, and so can be no first contact.
    pub(crate) fn recognise(&self, signer: &Peer) -> Result<()> {
        self.keyring()?;
        let mut policy = Policy::clone(&self.policy());
        if policy.mode == Mode::Tofu {
            policy.mode = Mode::Strict;
        }
        // As for a tool, this node's own key counts.
        Ok(self.decide_by(&policy, true, &[], signer).map(drop)?)
    }

    /// Decides once more, after the dist handshake, and writes the pin that the decision calls for.
    pub fn settle(&self, hidden: bool, peer: &Peer) -> Decision {
        let (pins, name) = (self.folder.pins(), &peer.profile().name);
        // A first contact cannot overwrite anything, but a pin that moves can.
        let _lock = self.policy().follow_rotation.then(|| pins.lock());
        let admission = self.decide(hidden, peer)?;
        let written = match &admission.ground {
            Ground::FirstContact(key) => pins.add(name, key),
            Ground::Rotated(key) => pins.replace(name, key),
            _ => Ok(()),
        };
        match written {
            Ok(()) => Ok(admission),
            // Another key may have won the name meanwhile, and that is the better explanation.
            Err(error) => self.decide(hidden, peer).and(Err(error.refuse(Reason::PinWriteFailed))),
        }
    }

    fn decide_by(
        &self,
        policy: &Policy,
        hidden: bool,
        expected: &[Expected],
        peer: &Peer,
    ) -> Decision {
        let name = &peer.profile().name;
        let facts = Facts {
            policy,
            authority: &*self.authority().map_err(|error| error.refuse(Reason::BadCertificate))?,
            own_keys: &self.own_keys(),
            hidden,
            pin: self.pin_for(policy, name),
            pin_path: &self.folder.pins().path(name),
            expected,
            now: clock::now(),
        };
        admission::decide(&facts, peer)
    }

    fn require_auth(&self) -> Result<()> {
        let off = || ErrorKind::NoIdentity.because("auth_enabled is false, so the node has no key");
        self.policy().enabled.then_some(()).ok_or_else(off)
    }

    fn reload_keyring(&self) -> Result<()> {
        if self.loaded_keyring().is_some() {
            let keyring = self.folder.open()?;
            *self.keyring.write() = Some(keyring.into());
        }
        Ok(())
    }

    fn reload_authority(&self, policy: &Policy) -> Result<()> {
        self.require_auth()?;
        let has_ca = |authority: &Authority| match authority.lineage() {
            None if policy.needs_certificates() => Err(ErrorKind::NoCa.because(format!(
                "the trust mode ca, and allowed_roles, need {}/ca.pub",
                self.folder.path().display()
            ))),
            _ => Ok(()),
        };
        self.store.reload(has_ca)?;
        // A read-only folder works without this.
        let _ = self.store.save();
        Ok(())
    }

    fn loaded_keyring(&self) -> Option<Arc<Keyring>> {
        self.keyring.read().clone()
    }

    fn own_keys(&self) -> Vec<PublicKey> {
        self.loaded_keyring().map_or_else(Vec::new, |keyring| keyring.public_keys())
    }

    fn expected(&self, name: &NodeName) -> Vec<Expected> {
        let expected = self.expected.lock();
        expected.values().filter(|(of, _)| of == name).map(|(_, key)| *key).collect()
    }

    fn pin_for(&self, policy: &Policy, name: &NodeName) -> Result<Option<PublicKey>> {
        if !policy.enabled || name.is_dynamic() {
            return Ok(None);
        }
        self.folder.pins().get(name)
    }
}
