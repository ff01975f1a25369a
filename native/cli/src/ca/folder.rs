//! The folder of a CA, which holds the CA's key and log. After a key rotation, the folder also holds
//! the retired keys and the endorsements of their successors.

use std::fs::File;
use std::path::{Path, PathBuf};
use std::time::Duration;

use barrel_quic_identity::ca::{Document, Signer, armour};
use barrel_quic_identity::store::{self, setting};
use barrel_quic_identity::{ErrorKind, Result, disk, keyfile, shell};

use super::register::{Record, Register};
use super::{history, key::CaKey, log::Entry};
use crate::args::SigningOptions;
use crate::report;

/// An open CA folder, whose key is ready to sign.
pub struct CaFolder {
    pub key: Box<dyn Signer>,
    pub register: Register,
    pub folder: PathBuf,
    lock: Option<File>,
}

impl CaFolder {
    /// Creates a new CA with this key in `folder`. Fails if the folder already has a CA.
    pub fn create(folder: &Path, key: &CaKey, agent_timeout: Duration) -> Result<Self> {
        let folder = &setting::folder(folder, "ca.key")?;
        let taken = || {
            ErrorKind::File.because(format!("{} has a CA already, and it stays", folder.display()))
        };
        let has_key = CaKey::exists(folder, "ca") || CaKey::exists(folder, "next");
        if has_key || disk::exists(&folder.join("ca.pub")) {
            return Err(taken());
        }
        // Write nothing unless the agent has the key.
        let signer = key.signer(agent_timeout)?;
        if !key.create(folder, "ca")? {
            return Err(taken());
        }
        let mut ca = Self::open_with(folder, |_| Ok(signer))?;
        let entry = report::Report::facts(report::key(&ca.key.public())).json;
        ca.register.log.append("init", ca.register.log.next_time(), [entry])?;
        Ok(ca)
    }

    /// Opens the CA in `folder`, and completes any key rotation that was interrupted. The folder
    /// stays locked against other commands until the returned value is dropped.
    pub fn open(options: &SigningOptions) -> Result<Self> {
        Self::open_with(&options.ca_dir, |key| key.signer(options.agent.agent_timeout))
    }

    fn open_with(
        folder: &Path,
        signer: impl FnOnce(&CaKey) -> Result<Box<dyn Signer>>,
    ) -> Result<Self> {
        let folder = &setting::folder(folder, "ca.pub")?;
        let lock = disk::lock(folder);
        let (private, public) = (folder.join("ca.key"), folder.join("ca.pub"));
        finish_rotation(folder)?;
        let key = CaKey::read(folder, "ca")?.ok_or_else(|| {
            let cause = format!(
                "there is no {}. Check --ca-dir; or, for a new CA: barrel-quic ca init --ca-dir {}",
                private.display(),
                shell::path(folder)
            );
            ErrorKind::NoCa.because(cause)
        })?;
        disk::create(&public, &key.public().0, disk::PUBLIC)?;
        if keyfile::read_ca(&public)? != key.public() {
            let cause = match key {
                CaKey::File(_) => {
                    "it does not derive from ca.key; if that is the right one, delete it"
                }
                CaKey::Agent(_) => {
                    "it is not the key in ca.agent; if that is the right one, delete it"
                }
            };
            return Err(ErrorKind::KeypairMismatch.because(cause).within(&public));
        }
        Ok(Self {
            key: signer(&key)?,
            register: Register::read(folder)?,
            folder: folder.into(),
            lock,
        })
    }

    /// Returns the certificate followed by the CA's endorsements, which let a node verify the
    /// certificate even if that node knows only an older key of the CA.
    pub fn with_endorsements(&self, certificate: Document) -> Vec<Document> {
        [&[certificate], self.register.authority.endorsements()].concat()
    }

    /// Appends documents that were signed at the same time to ca.log. Call this method before they
    /// are output, so that no document can be in use without being in the log.
    pub fn record(&mut self, action: &str, documents: &[Document]) -> Result<()> {
        self.register.log.append(action, documents[0].issued(), documents.iter().map(entry))
    }

    /// Appends a certificate on new terms to ca.log, as [`Self::record`] does.
    pub fn record_certificate(
        &mut self,
        action: &str,
        certificate: &Document,
        no_renew: bool,
    ) -> Result<()> {
        let mut entry = entry(certificate);
        entry["no_renew"] = no_renew.into();
        self.register.log.append(action, certificate.issued(), [entry])
    }

    /// Appends renewed certificates to ca.log, and moves the ones that they replace to history/.
    /// `is_all` is true if all keys in good standing were renewed. Returns a warning if the log
    /// could not be shortened.
    pub fn record_renewals(
        &mut self,
        renewed: &[Document],
        is_all: bool,
    ) -> Result<Option<String>> {
        let (register, time) = (&mut self.register, renewed[0].issued());
        let no_renew = !is_all && register.get(&renewed[0].subject()).is_some_and(Record::no_renew);
        let entries = renewed.iter().map(entry).map(|mut entry| {
            (entry["renew_all"], entry["no_renew"]) = (is_all.into(), no_renew.into());
            entry
        });
        register.log.append("sign", time, entries)?;
        for certificate in renewed {
            register.add_certificate(certificate.clone(), &Entry { no_renew, ..Entry::default() });
        }
        if register.replaced.len() < history::MIN_LINES {
            return Ok(None);
        }
        // Without the lock, replacing the log could lose a revocation that another command appends.
        let moved = match self.lock {
            Some(_) => history::move_lines(&self.folder, register, time),
            None => Err(std::io::Error::other("the folder cannot be locked")),
        };
        Ok(moved.err().map(|error| {
            format!("ca.log keeps growing, as its old lines cannot be moved to history/: {error}")
        }))
    }
}

/// Builds the log's entry for a document.
fn entry(document: &Document) -> serde_json::Value {
    let mut entry = report::document(document).json;
    entry["document"] = armour::wrap([document]).into();
    entry
}

/// Installs the next key as the CA's key, if an endorsement of it has been stored. Every step is
/// safe to repeat, so a crash at any point loses nothing.
pub fn finish_rotation(folder: &Path) -> Result<()> {
    let Some(next) = CaKey::read(folder, "next")? else {
        return Ok(());
    };
    let mut is_endorsed = false;
    for path in disk::list_all(&folder.join("endorsed"))? {
        is_endorsed |=
            Document::decode_all(&store::read_documents(&path)?)?[0].subject() == next.public();
    }
    if !is_endorsed {
        return Ok(());
    }
    if let Some(old) = CaKey::read(folder, "ca")?.filter(|old| old.public() != next.public()) {
        old.create(&folder.join("retired"), &old.public().node_id())?;
        CaKey::remove(folder, "ca")?;
    }
    next.create(folder, "ca")?;
    disk::replace(&folder.join("ca.pub"), &next.public().0, disk::PUBLIC)?;
    CaKey::remove(folder, "next")
}
