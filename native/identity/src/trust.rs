//! A node's live trust: it gathers the facts for admission, and carries out what is decided.

use std::sync::Arc;

use parking_lot::RwLock;

use crate::admission::{self, Admission, Facts, Mode, Policy};
use crate::handshake::Authenticated;
use crate::message::{Offer, Profile};
use crate::proof::Peer;
use crate::{
    ErrorKind, Identity, KeyFolder, Keyring, NodeName, PublicKey, Reason, Refusal, Result,
    Rotation, keyfile,
};

/// The key folder, the options and the keys in use.
#[derive(Debug)]
pub struct Trust {
    folder: KeyFolder,
    policy: RwLock<Arc<Policy>>,
    keyring: RwLock<Option<Arc<Keyring>>>,
}

impl Trust {
    /// Touches no file yet.
    pub fn new(folder: KeyFolder, policy: Policy) -> Self {
        Self { folder, policy: RwLock::new(policy.into()), keyring: RwLock::default() }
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
        Arc::make_mut(&mut self.policy.write()).mode = mode;
        Ok(())
    }

    /// The keys in use. The first call reads them, and makes an identity if there is none.
    pub fn keyring(&self) -> Result<Arc<Keyring>> {
        if !self.policy().enabled {
            return Err(
                ErrorKind::NoIdentity.because("auth_enabled is false, so the node has no key")
            );
        }
        if let Some(keyring) = self.loaded_keyring() {
            return Ok(keyring);
        }
        let keyring = self.folder.open_or_create()?;
        Ok(self.keyring.write().get_or_insert(keyring.into()).clone())
    }

    /// Reads the keys again. If they cannot be read, those in use stay in use.
    pub fn reload(&self) -> Result<()> {
        if self.loaded_keyring().is_some() {
            let keyring = self.folder.open()?;
            *self.keyring.write() = Some(keyring.into());
        }
        Ok(())
    }

    /// Replaces the identity, on disk and for the next handshake.
    pub fn rotate(&self, keep_old: bool) -> Result<Rotation> {
        self.keyring()?;
        let rotation = self.folder.rotate(keep_old);
        // A rotation that failed half way may still have changed the files.
        let reloaded = self.reload();
        rotation.and_then(|rotation| reloaded.map(|()| rotation))
    }

    /// Pins a key for an operator. With `overwrite`, another pin gives way.
    pub fn pin(&self, name: &NodeName, key: &PublicKey, overwrite: bool) -> Result<()> {
        if self.own_keys().contains(&Identity::from_seed(&key.0).public()) {
            return Err(keyfile::private_for_public());
        }
        let pins = self.folder.pins();
        if overwrite { pins.replace(name, key) } else { pins.add(name, key) }
    }

    /// The methods that this node allows for a name.
    pub fn offer(&self, name: &NodeName) -> Offer {
        let policy = self.policy();
        policy.offer(name, || self.pin_for(&policy, name) != Ok(None))
    }

    /// Decides on a peer by the options and files as they are now. Writes nothing.
    pub fn decide(&self, own: &Profile, peer: &Peer) -> std::result::Result<Admission, Refusal> {
        let (policy, name) = (self.policy(), &peer.profile().name);
        let facts = Facts {
            policy: &policy,
            own_keys: &self.own_keys(),
            hidden: own.hidden,
            pin: self.pin_for(&policy, name),
            pin_path: &self.folder.pins().path(name),
        };
        admission::decide(&facts, peer)
    }

    /// Decides once more, after the dist handshake, and writes the pin that the decision calls for.
    pub fn settle(&self, link: &Authenticated) -> std::result::Result<Admission, Refusal> {
        let (pins, name) = (self.folder.pins(), &link.peer().profile().name);
        let admission = self.decide(link.own(), link.peer())?;
        let written = match &admission {
            Admission::FirstContact(key) => pins.add(name, key),
            Admission::Rotated(key) => pins.replace(name, key),
            _ => Ok(()),
        };
        match written {
            Ok(()) => Ok(admission),
            // Another key may have won the name meanwhile, and that is the better explanation.
            Err(error) => {
                self.decide(link.own(), link.peer()).and(Err(error.refuse(Reason::PinWriteFailed)))
            }
        }
    }

    fn loaded_keyring(&self) -> Option<Arc<Keyring>> {
        self.keyring.read().clone()
    }

    fn own_keys(&self) -> Vec<PublicKey> {
        self.loaded_keyring().map_or_else(Vec::new, |keyring| keyring.public_keys())
    }

    fn pin_for(&self, policy: &Policy, name: &NodeName) -> Result<Option<PublicKey>> {
        if !policy.enabled || name.is_dynamic() {
            return Ok(None);
        }
        self.folder.pins().get(name)
    }
}
