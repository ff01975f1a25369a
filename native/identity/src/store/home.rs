//! A node's *home*: the key folder or identity line that its keys, pins, grants and CA documents
//! come from, together with the keys that are currently loaded.

use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::RwLock;

use super::{Grant, Grants, LineSource, Pins, Rotation, Store};
use crate::{Error, ErrorKind, Identity, KeyFolder, Keyring, NodeName, PublicKey, Result, disk};

/// The storage of one node, which is a key folder, an identity line, or both.
#[derive(Debug)]
pub struct Home {
    origin: Origin,
    folder: Option<KeyFolder>,
    keyring: RwLock<Option<Arc<Keyring>>>,
    pub(crate) store: Store,
    /// True if the key folder existed when the keys were read. If the folder disappears after that,
    /// lookups fail instead of finding no pins.
    had_folder: AtomicBool,
}

/// The source of the node's key pair.
#[derive(Debug)]
enum Origin {
    Folder,
    Line(LineSource),
    /// A temporary key pair that exists only in memory.
    Throwaway,
}

impl From<KeyFolder> for Home {
    /// Creates a home for a key folder. No file is read until the home is first used.
    fn from(folder: KeyFolder) -> Self {
        Self::new(Origin::Folder, Some(folder))
    }
}

impl Home {
    fn new(origin: Origin, folder: Option<KeyFolder>) -> Self {
        let store = Store::new_in(folder.as_ref().map(KeyFolder::path));
        Self { origin, folder, keyring: RwLock::default(), store, had_folder: false.into() }
    }

    /// Creates a home from an identity line, which is read immediately. If a key folder is given
    /// too, it holds the pins and grants, and stores the CA's later statements.
    pub fn with_line(source: LineSource, folder: Option<KeyFolder>) -> Result<Self> {
        let home = Self::new(Origin::Line(source), folder);
        home.read_keys()?;
        Ok(home)
    }

    /// Adds the trust bundle in the file that the option `auth_bundle_file` names. The file is read
    /// together with the CA's other files.
    pub fn with_bundle(mut self, setting: &Path) -> Result<Self> {
        self.store.bundle = Some(super::setting::file(setting)?);
        Ok(self)
    }

    /// The path of the trust bundle, or `None` if the node has none.
    pub fn bundle_file(&self) -> Option<&Path> {
        self.store.bundle.as_deref()
    }

    /// Switches to a temporary key pair if no identity is stored. Tools use this, because a tool
    /// must not create files in a folder that has no identity.
    pub fn or_throwaway(self) -> Self {
        if self.has_identity() {
            return self;
        }
        let keyring = Some(Keyring::of(Identity::generate()).into()).into();
        Self { origin: Origin::Throwaway, keyring, ..self }
    }

    /// The key folder, or `None` if the node has only an identity line.
    pub fn folder(&self) -> Option<&KeyFolder> {
        self.folder.as_ref()
    }

    /// The source of the identity line, or `None` if the node does not use one.
    pub fn line(&self) -> Option<&LineSource> {
        match &self.origin {
            Origin::Line(source) => Some(source),
            _ => None,
        }
    }

    /// True if the node has an identity line or a node.key, even a node.key that cannot be read.
    pub fn has_identity(&self) -> bool {
        self.line().is_some() || self.folder().is_some_and(KeyFolder::has_identity)
    }

    /// Returns the pins folder, for listing or changing pins. Fails if the node has no key folder.
    pub fn pins(&self) -> Result<Pins> {
        let cause =
            "this node has an identity line, and no key folder to keep pins in; set auth_key_dir";
        self.folder().map(KeyFolder::pins).ok_or_else(|| ErrorKind::NoKeyFolder.because(cause))
    }

    /// Reads the key that is pinned for a node name. If the key folder has disappeared, the result
    /// is an error and not `None`.
    pub fn pin(&self, name: &NodeName) -> Result<Option<PublicKey>> {
        let pin = self.folder().map_or(Ok(None), |folder| folder.pins().get(name))?;
        // Check the folder after reading the pin, so that a folder that disappears in between is
        // not mistaken for a missing pin.
        if pin.is_none() {
            self.check_folder()?;
        }
        Ok(pin)
    }

    /// Returns the grants folder, for listing or changing grants. Fails if the node has no key
    /// folder.
    pub fn grants(&self) -> Result<Grants> {
        let cause =
            "this node has an identity line, and no key folder to keep grants in; set auth_key_dir";
        self.folder().map(KeyFolder::grants).ok_or_else(|| ErrorKind::NoKeyFolder.because(cause))
    }

    /// Reads the grant for a key. If the key folder has disappeared, the result is an error and not
    /// `None`.
    pub fn grant(&self, key: &PublicKey) -> Result<Option<Grant>> {
        let grant = self.folder().map_or(Ok(None), |folder| folder.grants().get(key))?;
        if grant.is_none() {
            self.check_folder()?;
        }
        Ok(grant)
    }

    /// Returns the loaded keys, or else reads them from the key folder. This method never generates
    /// an identity.
    pub fn stored_keyring(&self) -> Result<Arc<Keyring>> {
        self.loaded_keyring().map_or_else(|| Ok(self.key_folder()?.open()?.into()), Ok)
    }

    /// Returns a number that changes whenever the identity line's file, the bundle, or a file in the
    /// key folder that affects trust, changes.
    pub fn stamp(&self) -> u64 {
        disk::stamp(self.single_files().map(Into::into)) ^ self.folder().map_or(0, KeyFolder::stamp)
    }

    /// True if the node has a key folder, a bundle or an identity line in a file, so that there is
    /// something to watch for changes.
    pub fn has_files(&self) -> bool {
        self.folder.is_some() || self.single_files().next().is_some()
    }

    /// The files outside the key folder: that of the identity line, and the bundle.
    fn single_files(&self) -> impl Iterator<Item = &Path> {
        self.line().and_then(LineSource::file).into_iter().chain(self.bundle_file())
    }

    /// Returns the key folder that holds the node's key pair, for changing that key pair. Fails if
    /// the identity comes from an identity line.
    pub fn key_folder(&self) -> Result<&KeyFolder> {
        let cause =
            "the identity is a line, which only a new one from `barrel-quic ca issue` replaces";
        match self.folder() {
            Some(folder) if self.line().is_none() => Ok(folder),
            _ => Err(ErrorKind::NoKeyFolder.because(cause)),
        }
    }

    /// False for a tool with a temporary key pair, which must not write to the key folder.
    pub(crate) fn writes_pins(&self) -> bool {
        !matches!(self.origin, Origin::Throwaway)
    }

    pub(crate) fn loaded_keyring(&self) -> Option<Arc<Keyring>> {
        self.keyring.read().clone()
    }

    /// Returns the keys in use. The first call reads them, and generates an identity if the folder
    /// has none.
    pub(crate) fn keyring(&self) -> Result<Arc<Keyring>> {
        if let Some(keyring) = self.loaded_keyring() {
            return Ok(keyring);
        }
        let folder = self.key_folder()?;
        let keyring = folder.open_or_create().map_err(|error| {
            if !folder.has_identity() && error.kind == ErrorKind::File {
                add_option_advice(&error)
            } else {
                error
            }
        })?;
        self.had_folder.store(true, Relaxed);
        Ok(self.keyring.write().get_or_insert(keyring.into()).clone())
    }

    /// Reads the keys and the CA's files again. Anything that cannot be read keeps its current
    /// value.
    pub(crate) fn reload(&self, needs_ca: bool) -> Result<()> {
        if let Err(gone) = self.check_folder() {
            // The bundle does not depend on the folder, and may bring a revocation.
            return self.store.reload_bundle().and(Err(gone));
        }
        let keys = self.read_keys();
        keys.and(self.reload_authority(needs_ca))
    }

    pub(crate) fn reload_authority(&self, needs_ca: bool) -> Result<()> {
        self.store.reload(needs_ca)?;
        // Ignore a failure to save, because a node must be able to run with a read-only key folder.
        let _ = self.store.save();
        Ok(())
    }

    pub(crate) fn rotate(&self, keep_old: bool) -> Result<Rotation> {
        let rotation = self.key_folder()?.rotate(keep_old);
        // Reload the keys even after an error, because a rotation that failed part way may have
        // changed the files.
        let reloaded = self.read_keys();
        rotation.and_then(|rotation| reloaded.map(|()| rotation))
    }

    pub(crate) fn retire_old_keys(&self) -> Result<()> {
        self.key_folder()?.retire_old_keys().and(self.read_keys())
    }

    /// Reads the identity line again, or the key folder's keys if they have been loaded before.
    fn read_keys(&self) -> Result<()> {
        let keyring = match &self.origin {
            Origin::Line(source) => {
                let (line, keyring) = source.read()?;
                self.store.set_line(line);
                let has_folder = self.folder().is_some_and(|folder| folder.check_present().is_ok());
                self.had_folder.fetch_or(has_folder, Relaxed);
                keyring
            }
            Origin::Folder if self.loaded_keyring().is_some() => self.key_folder()?.open()?,
            _ => return Ok(()),
        };
        *self.keyring.write() = Some(keyring.into());
        Ok(())
    }

    /// Fails if the key folder existed when the keys were read and has disappeared since.
    fn check_folder(&self) -> Result<()> {
        match self.folder() {
            Some(folder) if self.had_folder.load(Relaxed) => folder.check_present(),
            _ => Ok(()),
        }
    }
}

/// Adds to a file error the options with which the operator can choose another folder or do without
/// one.
fn add_option_advice(error: &Error) -> Error {
    error.kind.because(format!(
        "{error}. Set BARREL_QUIC_AUTH_KEY_DIR (auth_key_dir) to a folder that the node can write, or \
         BARREL_QUIC_AUTH_IDENTITY (auth_identity) to a line from `barrel-quic ca issue`, which needs no folder"
    ))
}
