//! Finds what has changed in a running node's trust, for the log. The ledger compares the trust with
//! what it saw last, so each change is found once, whether a call, a file or a peer has made it.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use parking_lot::Mutex;

use super::policy::Mode;
use crate::ca::{Authority, BundleSummary, Document};
use crate::store::HandlerName;
use crate::{ErrorKind, Home, NodeName, PublicKey};

/// A node's current mode, keys, CA, certificate and bundle. They show how far a rollout has come.
#[derive(Clone, Debug)]
pub struct Standing {
    /// The trust mode.
    pub mode: Mode,
    /// The keys that the node proves, newest first.
    pub keys: Vec<PublicKey>,
    /// The newest key of the CA that the node trusts.
    pub ca: Option<PublicKey>,
    /// The certificate that the node presents, whether or not it is still valid.
    pub certificate: Option<Document>,
    /// The bundle that the node has applied last.
    pub bundle: Option<BundleSummary>,
}

/// One change of trust. `None` as the new value means that the thing was removed.
#[derive(Clone, Debug)]
pub enum Change {
    /// The trust mode has changed from the first to the second.
    Mode(Mode, Mode),
    /// The node now proves these keys.
    Keys(Vec<PublicKey>),
    /// The node now trusts this CA.
    Ca(Option<PublicKey>),
    /// The node now presents this certificate.
    Certificate(Option<Document>),
    /// The node has applied this bundle.
    Bundle(BundleSummary),
    /// The node has learned this endorsement.
    Endorsement(Document),
    /// The node has learned these revocations.
    Revocations(Vec<Document>),
    /// The node has pinned each name to the key beside it.
    Pins(Vec<(NodeName, PublicKey)>),
    /// The node has removed the pin of each name to the key beside it.
    Unpins(Vec<(NodeName, PublicKey)>),
    /// The node has granted each key the handler names beside it.
    Grants(Vec<(PublicKey, BTreeSet<HandlerName>)>),
    /// The node has removed the grant of each key.
    Ungrants(Vec<PublicKey>),
}

/// The files that a search for changes reads. A call that changes one file names that file, so that
/// its cost does not grow with the key folder.
#[derive(Clone, Copy, Debug)]
pub enum Files<'a> {
    /// No file. The search covers only what the node keeps in memory.
    None,
    /// The pin of this node name.
    Pin(&'a NodeName),
    /// The grant of this key.
    Grant(PublicKey),
    /// Every pin and every grant.
    All,
}

/// A node's trust as it was at the last search for changes. Each part has its own lock, so that
/// only a search that reads files can wait for the disk.
#[derive(Debug, Default)]
pub(super) struct Ledger {
    loaded: Mutex<Option<(Standing, Arc<Authority>)>>,
    pins: Mutex<BTreeMap<NodeName, PublicKey>>,
    grants: Mutex<BTreeMap<PublicKey, BTreeSet<HandlerName>>>,
    /// The pins that admission has written since the last search. Admission logs those itself.
    admitted: Mutex<BTreeMap<NodeName, PublicKey>>,
}

impl Standing {
    pub(super) fn new(mode: Mode, keys: Vec<PublicKey>, authority: &Authority) -> Self {
        let certificate = authority.own_certificate(&keys).cloned();
        Self {
            mode,
            keys,
            ca: authority.lineage().map(|lineage| lineage.current()),
            certificate,
            bundle: authority.bundle().cloned(),
        }
    }
}

impl Ledger {
    /// Notes a pin that admission has written, so that no search reports it.
    pub fn note_pin(&self, name: &NodeName, key: PublicKey) {
        self.admitted.lock().insert(name.clone(), key);
    }

    /// Returns the changes to what the node keeps in memory. `read` runs under the lock, so that an
    /// older state never replaces a newer one.
    pub fn of_memory(&self, read: impl FnOnce() -> (Standing, Arc<Authority>)) -> Vec<Change> {
        let mut loaded = self.loaded.lock();
        let (now, authority) = read();
        let Some((before, known)) = loaded.replace((now.clone(), authority.clone())) else {
            return Vec::new();
        };
        let is_new_bundle =
            |bundle: &BundleSummary| before.bundle.as_ref().is_none_or(|old| old.id != bundle.id);
        let changes = [
            (before.mode != now.mode).then_some(Change::Mode(before.mode, now.mode)),
            now.bundle.filter(is_new_bundle).map(Change::Bundle),
            (before.keys != now.keys).then_some(Change::Keys(now.keys)),
            (before.ca != now.ca).then_some(Change::Ca(now.ca)),
            (before.certificate != now.certificate).then_some(Change::Certificate(now.certificate)),
        ];
        changes.into_iter().flatten().chain(new_statements(&known, &authority)).collect()
    }

    /// Returns the changes to the given pins and grants.
    pub fn of_files(&self, home: &Home, files: Files) -> Vec<Change> {
        match files {
            Files::None => Vec::new(),
            Files::Pin(name) => self.of_pins(home, Some(name)),
            Files::Grant(key) => self.of_grants(home, Some(key)),
            Files::All => [self.of_pins(home, None), self.of_grants(home, None)].concat(),
        }
    }

    /// Treats an unreadable pin as unchanged, because live links keep using its last value.
    fn of_pins(&self, home: &Home, only: Option<&NodeName>) -> Vec<Change> {
        let mut known = self.pins.lock();
        known.append(&mut self.admitted.lock());
        let listed = || home.pins().and_then(|pins| pins.names()).unwrap_or_default();
        let names: BTreeSet<_> = match only {
            Some(name) => [name.clone()].into(),
            None => listed().into_iter().chain(known.keys().cloned()).collect(),
        };
        let (mut set, mut removed) = (Vec::new(), Vec::new());
        for name in names {
            match home.pin(&name) {
                Ok(Some(key)) => {
                    let is_new = known.insert(name.clone(), key) != Some(key);
                    if is_new && self.admitted.lock().get(&name) != Some(&key) {
                        set.push((name, key));
                    }
                }
                Ok(None) => removed.extend(known.remove_entry(&name)),
                Err(_) => {}
            }
        }
        [group(set, Change::Pins), group(removed, Change::Unpins)].into_iter().flatten().collect()
    }

    /// Treats an unreadable grant as unchanged, and a damaged grant as removed, as live links do.
    fn of_grants(&self, home: &Home, only: Option<PublicKey>) -> Vec<Change> {
        let mut known = self.grants.lock();
        let mut listed = BTreeMap::new();
        let keys: BTreeSet<_> = match only {
            Some(key) => [key].into(),
            None => {
                let files = home.grants().and_then(|grants| grants.list()).unwrap_or_default();
                let grants = files.into_iter().filter_map(|file| file.grant.ok());
                listed.extend(grants.map(|grant| (grant.key, grant)));
                listed.keys().chain(known.keys()).copied().collect()
            }
        };
        let (mut set, mut removed) = (Vec::new(), Vec::new());
        for key in keys {
            match listed.remove(&key).map_or_else(|| home.grant(&key), |grant| Ok(Some(grant))) {
                Ok(Some(grant)) => {
                    if known.insert(key, grant.names.clone()).as_ref() != Some(&grant.names) {
                        set.push((key, grant.names));
                    }
                }
                Err(error) if matches!(error.kind, ErrorKind::File | ErrorKind::System) => {}
                Ok(None) | Err(_) => removed.extend(known.remove(&key).map(|_| key)),
            }
        }
        [group(set, Change::Grants), group(removed, Change::Ungrants)]
            .into_iter()
            .flatten()
            .collect()
    }
}

fn new_statements(before: &Authority, now: &Authority) -> Vec<Change> {
    if before.digest() == now.digest() {
        return Vec::new();
    }
    let endorsements =
        now.endorsements().iter().filter(|each| !before.endorsements().contains(each));
    let is_new = |new: &&Document| !before.revocations_of(&new.subject()).any(|old| old == *new);
    let revocations = now.revocations().filter(is_new).cloned().collect();
    endorsements
        .cloned()
        .map(Change::Endorsement)
        .chain(group(revocations, Change::Revocations))
        .collect()
}

fn group<T>(items: Vec<T>, change: fn(Vec<T>) -> Change) -> Option<Change> {
    (!items.is_empty()).then(|| change(items))
}
