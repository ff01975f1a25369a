//! A cluster's CAs, oldest first, each endorsed by the one before.

use super::{Document, Terms};
use crate::{ErrorKind, PublicKey, Result, clock::Millis};

/// The CA in ca.pub, and those that endorsements join to it.
#[derive(Clone, Debug)]
pub struct Lineage {
    keys: Vec<PublicKey>,
    /// Number `n` leads from key `n` to key `n + 1`.
    endorsements: Vec<Document>,
}

impl Lineage {
    /// One CA alone.
    pub fn new(anchor: PublicKey) -> Self {
        Self { keys: vec![anchor], endorsements: Vec::new() }
    }

    /// The newest CA.
    pub fn current(&self) -> PublicKey {
        self.keys[self.keys.len() - 1]
    }

    /// The endorsements, oldest first.
    pub fn endorsements(&self) -> &[Document] {
        &self.endorsements
    }

    /// Where a CA stands in the line, counted from one.
    pub fn generation(&self, ca: &PublicKey) -> Result<usize> {
        self.keys.iter().position(|key| key == ca).map(|index| index + 1).ok_or_else(|| {
            ErrorKind::UnknownCa.because(format!(
                "it is signed by the CA {}, and the CA here is {}",
                ca.node_id(),
                self.current().node_id()
            ))
        })
    }

    /// When the certificates of a generation stop holding: at the first deadline that was set for
    /// it or for a later one.
    pub fn deadline(&self, generation: usize) -> Millis {
        let deadlines = self.endorsements[generation - 1..].iter().map(|each| match each.terms() {
            Terms::Endorsement(deadline) => *deadline,
            _ => Millis::MAX,
        });
        deadlines.min().unwrap_or(Millis::MAX)
    }

    /// Takes the endorsements among `documents` that join on at either end, and returns them. The
    /// line only grows, so a CA that has named its successor cannot name another.
    pub fn extend(&mut self, documents: &[Document]) -> Vec<Document> {
        let mut taken = Vec::new();
        while let Some(next) = documents.iter().find(|document| self.join(document)) {
            taken.push(next.clone());
        }
        taken
    }

    fn join(&mut self, document: &Document) -> bool {
        let (old, new) = (document.issuer(), document.subject());
        let (key, key_at, endorsement_at) = match document.terms() {
            Terms::Endorsement(_) if old == self.current() => {
                (new, self.keys.len(), self.endorsements.len())
            }
            Terms::Endorsement(_) if new == self.keys[0] => (old, 0, 0),
            _ => return false,
        };
        let is_new = !self.keys.contains(&key);
        if is_new {
            self.keys.insert(key_at, key);
            self.endorsements.insert(endorsement_at, document.clone());
        }
        is_new
    }
}
