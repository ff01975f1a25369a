//! A node's [`Authority`] on disk. What a CA has said is only ever added to.

use std::path::{Path, PathBuf};
use std::sync::Arc;

use parking_lot::{Mutex, RwLock};
use sha2::{Digest, Sha256};

use crate::ca::document::bad;
use crate::ca::{Authority, Document, Kind, Lineage, armour};
use crate::{Result, disk, keyfile};

/// Room for 200,000 revocations.
const MAX_FILE: u64 = 64 << 20;

/// The CA's files in one key folder.
#[derive(Debug)]
pub struct Store {
    folder: PathBuf,
    loaded: RwLock<Option<Arc<Authority>>>,
    /// Revocations that count, and could not be written yet. Whoever changes anything holds this.
    unsaved: Mutex<Vec<Document>>,
}

/// What came of some statements.
#[derive(Debug)]
pub struct Intake {
    /// Those that were new, and count from now on.
    pub fresh: Vec<Document>,
    /// Whether all that counts is on disk.
    pub saved: Result<()>,
}

/// The documents' bytes in a file, in any form that [`armour::unwrap`] reads.
pub fn read_documents(path: &Path) -> Result<Vec<u8>> {
    armour::unwrap(&disk::read_up_to(path, MAX_FILE)?).map_err(|error| error.within(path))
}

impl Store {
    /// Touches no file yet.
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.into(), loaded: RwLock::default(), unsaved: Mutex::default() }
    }

    /// What is known. The first call reads the files.
    pub fn get(&self) -> Result<Arc<Authority>> {
        let loaded = self.loaded.read().clone();
        loaded.map_or_else(|| self.reload(|_| Ok(())), Ok)
    }

    /// Reads the files again. If they cannot be read, or fail `check`, nothing changes.
    pub fn reload(&self, check: impl FnOnce(&Authority) -> Result<()>) -> Result<Arc<Authority>> {
        let _changing = self.unsaved.lock();
        let before = self.loaded.read().clone().unwrap_or_default();
        let authority = Arc::new(self.read(Authority::clone(&before))?);
        check(&authority)?;
        *self.loaded.write() = Some(authority.clone());
        Ok(authority)
    }

    /// Takes statements. An operator's must all count, and one must be of the `wanted` kind. With
    /// none wanted they are a peer's, and those that do not count here are passed over.
    pub fn accept(&self, bytes: &[u8], wanted: Option<Kind>) -> Result<Intake> {
        let verdicts = self.get()?.sift(bytes)?.into_iter();
        let documents = verdicts.filter(|verdict| verdict.is_ok() || wanted.is_some());
        let documents = documents.collect::<Result<Vec<_>>>()?;

        let mut unsaved = self.unsaved.lock();
        let mut authority = Authority::clone(&*self.get()?);
        let fresh = authority.learn(&documents);
        if let Some(wanted) = wanted {
            if !documents.iter().any(|document| document.kind() == wanted) {
                return Err(bad(format!("there is no {} in it", wanted.name())));
            }
            documents.iter().try_for_each(|document| authority.check(document))?;
        }
        // A full disk must not keep a revoked key in.
        *self.loaded.write() = Some(authority.into());
        unsaved.extend(fresh.iter().filter(|each| each.kind() == Kind::Revocation).cloned());
        drop(unsaved);
        Ok(Intake { fresh, saved: self.save() })
    }

    /// Writes what counts and is not on disk yet. That includes the endorsements in node.cert, or
    /// an older node.cert would turn the node back.
    pub fn save(&self) -> Result<()> {
        let authority = self.get()?;
        let mut unsaved = self.unsaved.lock();
        let create = |folder: &str, name: String, text: String| {
            let path = self.folder.join(folder).join(name + ".pem");
            if path.is_file() {
                Ok(())
            } else {
                disk::create(&path, text.as_bytes(), disk::PUBLIC).map(drop)
            }
        };
        let revocations = unsaved.chunks(10_000).try_for_each(|batch| {
            let text = armour::wrap(batch);
            create("revoked", hex::encode(&Sha256::digest(&text)[..16]), text)
        });
        // Named by issuer, so that the folder can hold only one successor for each CA.
        let endorsements = authority.endorsements().iter().try_for_each(|endorsement| {
            create("endorsed", endorsement.issuer().node_id(), armour::wrap([endorsement]))
        });
        revocations.map(|()| unsaved.clear()).and(endorsements)
    }

    fn read(&self, mut authority: Authority) -> Result<Authority> {
        let mut endorsements = authority.endorsements().to_vec();
        let anchor = self.folder.join("ca.pub");
        let anchor = disk::exists(&anchor).then(|| keyfile::read_ca(&anchor)).transpose()?;
        authority.lineage = anchor.map(Lineage::new);

        for path in disk::list_all(&self.folder.join("endorsed"))? {
            endorsements.extend(read_kind(&authority, &path, Kind::Endorsement)?);
        }
        // These count even after ca.pub has been replaced: a revocation is permanent.
        for path in disk::list_all(&self.folder.join("revoked"))? {
            for revocation in read_kind(&authority, &path, Kind::Revocation)? {
                authority.keep_revocation(&revocation);
            }
        }
        let own = self.folder.join("node.cert");
        authority.own = match disk::exists(&own) {
            true => read_kind(&authority, &own, Kind::Certificate)?,
            false => Vec::new(),
        };
        endorsements.extend(authority.own.iter().cloned());
        authority.learn(&endorsements);
        Ok(authority)
    }
}

/// A file of one kind of document. Endorsements may follow a certificate.
fn read_kind(known: &Authority, path: &Path, kind: Kind) -> Result<Vec<Document>> {
    let check = |(index, verdict): (usize, Result<Document>)| {
        let wanted = if kind == Kind::Certificate && index > 0 { Kind::Endorsement } else { kind };
        verdict.and_then(|document| match document.kind() {
            found if found == wanted => Ok(document),
            found => Err(bad(format!("found: {}; needed: {}", found.name(), wanted.name()))),
        })
    };
    let verdicts = known.sift(&read_documents(path)?);
    let documents = verdicts.and_then(|all| all.into_iter().enumerate().map(check).collect());
    documents.map_err(|error| error.within(path))
}
