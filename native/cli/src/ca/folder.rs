//! The folder of a CA, which holds the CA's key pair and log. After a key rotation, the folder also
//! holds the retired keys and the endorsements of their successors.

use std::fs::File;
use std::path::{Path, PathBuf};

use barrel_quic_identity::ca::{Document, armour};
use barrel_quic_identity::clock::Millis;
use barrel_quic_identity::keyfile::{self, create_private, read_private};
use barrel_quic_identity::store::{self, setting};
use barrel_quic_identity::{ErrorKind, Identity, Result, disk, shell};

use super::{history, register::Register};
use crate::args::SigningOptions;
use crate::report;

/// An open CA folder, with the CA's private key loaded.
pub struct CaFolder {
    pub key: Identity,
    pub register: Register,
    pub folder: PathBuf,
    lock: Option<File>,
}

impl CaFolder {
    /// Creates a new CA in `folder`. Fails if the folder already has a CA.
    pub fn create(folder: &Path) -> Result<Self> {
        let folder = &setting::folder(folder, "ca.key")?;
        let (private, public) = (folder.join("ca.key"), folder.join("ca.pub"));
        let taken = [&private, &public, &folder.join("next.key")].map(|path| disk::exists(path));
        if taken.contains(&true) || !create_private(&private, &Identity::generate())? {
            let cause = format!("{} has a CA already, and it stays", folder.display());
            return Err(ErrorKind::File.because(cause));
        }
        let mut ca = Self::open_at(folder)?;
        let entry = report::Report::facts(report::key(&ca.key.public())).json;
        ca.register.log.append("init", ca.register.log.next_time(), [entry])?;
        Ok(ca)
    }

    /// Opens the CA in `folder`, and completes any key rotation that was interrupted. The folder
    /// stays locked against other commands until the returned value is dropped.
    pub fn open(options: &SigningOptions) -> Result<Self> {
        Self::open_at(&options.ca_dir)
    }

    fn open_at(folder: &Path) -> Result<Self> {
        let folder = &setting::folder(folder, "ca.pub")?;
        let lock = disk::lock(folder);
        let (private, public) = (folder.join("ca.key"), folder.join("ca.pub"));
        finish_rotation(folder)?;
        let key = read_private(&private)?.ok_or_else(|| {
            let cause = format!(
                "there is no {}. Check --ca-dir; or, for a new CA: barrel-quic ca init --ca-dir {}",
                private.display(),
                shell::path(folder)
            );
            ErrorKind::NoCa.because(cause)
        })?;
        disk::create(&public, &key.public().0, disk::PUBLIC)?;
        if keyfile::read_ca(&public)? != key.public() {
            let cause = "it does not derive from ca.key; if that is the right one, delete it";
            return Err(ErrorKind::KeypairMismatch.because(cause).within(&public));
        }
        Ok(Self { key, register: Register::read(folder)?, folder: folder.into(), lock })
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

    /// Appends renewed certificates to ca.log, and moves the ones that they replace to history/.
    /// `is_all` is true if all keys in good standing were renewed. Returns a warning if the log
    /// could not be shortened.
    pub fn record_renewals(
        &mut self,
        renewed: &[Document],
        is_all: bool,
    ) -> Result<Option<String>> {
        let (register, time) = (&mut self.register, renewed[0].issued());
        let entries = renewed.iter().map(entry).map(|mut entry| {
            entry["renew_all"] = is_all.into();
            entry
        });
        register.log.append("sign", time, entries)?;
        for certificate in renewed {
            register.add_certificate(certificate.clone(), 0, false);
        }
        if register.replaced.len() < history::MIN_LINES {
            return Ok(None);
        }
        // Without the lock, replacing the log could lose a revocation that another command appends.
        let moved = match self.lock {
            Some(_) => history::move_lines(&self.folder, &register.replaced, time),
            None => Err(std::io::Error::other("the folder cannot be locked")),
        };
        Ok(moved.err().map(|error| {
            format!("ca.log keeps growing, as its old lines cannot be moved to history/: {error}")
        }))
    }

    /// Replaces the CA's key, keeps the old key in retired/, and returns the old key's endorsement
    /// of the new one. Certificates that the old key signed stay valid until `deadline`.
    ///
    /// Writing the endorsement to endorsed/ commits the rotation: if the command is interrupted
    /// after that point, the next command completes the rotation.
    pub fn rotate(mut self, now: Millis, deadline: Millis) -> Result<Document> {
        let next = self.folder.join("next.key");
        create_private(&next, &Identity::generate())?;
        let next = keyfile::parse_private(&disk::read_existing(&next)?)?;
        let endorsement = Document::endorse(&self.key, &next, now, deadline)?;
        self.record("rotate", std::slice::from_ref(&endorsement))?;
        let path =
            self.folder.join("endorsed").join(format!("{}.pem", self.key.public().node_id()));
        if !disk::create(&path, armour::wrap([&endorsement]).as_bytes(), disk::PUBLIC)? {
            return Err(ErrorKind::Superseded.because("this key has a successor").within(&path));
        }
        finish_rotation(&self.folder)?;
        Ok(endorsement)
    }
}

/// Builds the log's entry for a document.
fn entry(document: &Document) -> serde_json::Value {
    let mut entry = report::document(document).json;
    entry["document"] = armour::wrap([document]).into();
    entry
}

/// Installs next.key as the CA's key, if an endorsement of next.key has been stored. Every step is
/// safe to repeat, so a crash at any point loses nothing.
fn finish_rotation(folder: &Path) -> Result<()> {
    let (private, next_path) = (folder.join("ca.key"), folder.join("next.key"));
    let Some(next) = read_private(&next_path)? else {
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
    if let Some(old) = read_private(&private)?.filter(|old| old.public() != next.public()) {
        let retired = folder.join("retired").join(format!("{}.key", old.public().node_id()));
        create_private(&retired, &old)?;
        disk::remove(&private)?;
    }
    create_private(&private, &next)?;
    disk::replace(&folder.join("ca.pub"), &next.public().0, disk::PUBLIC)?;
    disk::remove(&next_path)
}
