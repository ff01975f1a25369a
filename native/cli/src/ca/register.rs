//! Summarises ca.log by key: which certificates each key has been given, and whether the key has
//! been revoked.

use std::collections::{BTreeMap, BTreeSet};
use std::path::Path;

use barrel_quic_identity::ca::{Authority, Certificate, Document, Kind, Terms, armour};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::store::Store;
use barrel_quic_identity::{ErrorKind, PublicKey, Result, keyfile};

use super::log::{CaLog, Entry};

/// Everything public in a CA's folder: the history of every key that the CA has certified or
/// revoked.
#[derive(Default)]
pub struct Register {
    /// The CA's keys, and the statements in endorsed/ and revoked/. A CA's folder stores these
    /// files under the same names as a node's key folder, so the node's code can read them.
    pub authority: Authority,
    pub log: CaLog,
    pub revocations: Vec<Document>,
    /// The numbers of the log's lines whose certificates have been renewed. Those certificates are
    /// in no record, because their renewals allow all that they did.
    pub replaced: BTreeSet<usize>,
    records: BTreeMap<PublicKey, Record>,
    /// The keys that the log names without certifying them, such as the CA's own.
    other_keys: BTreeSet<PublicKey>,
    /// The number of the first line whose document does not verify.
    unverified: Option<usize>,
}

/// The history of one key.
#[derive(Default)]
pub struct Record {
    /// The certificates that were signed for the key, oldest first.
    pub certificates: Vec<IssuedCertificate>,
    /// The time of the key's most recent revocation.
    pub revoked_at: Option<Millis>,
}

pub struct IssuedCertificate {
    pub document: Document,
    /// When the certificate stops being valid: at its own expiry, or earlier if the CA key that
    /// signed it was rotated with an earlier deadline.
    pub valid_until: Millis,
    /// True if `ca issue` generated the key together with this certificate.
    is_issue: bool,
    no_renew: bool,
    line: usize,
}

impl IssuedCertificate {
    pub fn issued(&self) -> Millis {
        self.document.issued()
    }

    pub fn terms(&self) -> &Certificate {
        match self.document.terms() {
            Terms::Certificate(terms) => terms,
            _ => unreachable!("Register::add_certificate takes only certificates"),
        }
    }

    /// Returns whether this certificate makes `old` needless: it has the same terms, and ends no
    /// earlier. The certificate from `ca issue` always stays, because it marks an identity line.
    fn replaces(&self, old: &Self) -> bool {
        !old.is_issue
            && old.issued() <= self.issued()
            && old.valid_until <= self.valid_until.max(self.issued())
            && self.allows_the_same(old.terms())
    }

    /// Returns whether this certificate's terms differ from `theirs` in nothing but the expiry.
    pub fn allows_the_same(&self, theirs: &Certificate) -> bool {
        let ours = self.terms();
        (&ours.names, &ours.metadata, ours.guest) == (&theirs.names, &theirs.metadata, theirs.guest)
    }
}

/// The status of a key, as the "standing" column of `ca list` shows it.
#[derive(Clone, Copy, PartialEq)]
pub enum Standing {
    Good,
    /// The newest certificate has expired, although an older one may still hold.
    Expired,
    Revoked,
    /// The key was revoked, but a certificate that was signed later admits it again.
    Readmitted,
}

impl Standing {
    pub fn name(self) -> &'static str {
        ["good", "expired", "revoked", "readmitted"][self as usize]
    }
}

impl Record {
    /// Iterates over the certificates that no revocation covers, oldest first.
    pub fn unrevoked(&self) -> impl Iterator<Item = &IssuedCertificate> {
        self.certificates.iter().filter(|each| Some(each.issued()) > self.revoked_at)
    }

    /// Returns the latest time until which an unrevoked certificate of this key is valid, or `None`
    /// if the key has no unrevoked certificate.
    pub fn valid_until(&self) -> Option<Millis> {
        self.unrevoked().map(|each| each.valid_until).max()
    }

    /// Iterates over the valid certificates that allow something that `terms` do not: another kind
    /// of link, other metadata, more names or more time.
    pub fn beyond(&self, terms: &Certificate) -> impl Iterator<Item = &IssuedCertificate> {
        let now = clock::now();
        self.unrevoked().filter(move |each| {
            let old = each.terms();
            let is_within = (old.guest || (!terms.guest && terms.names.covers(&old.names)))
                && old.metadata.iter().all(|(key, value)| terms.metadata.get(key) == Some(value))
                && each.valid_until <= terms.expires;
            each.valid_until > now && !is_within
        })
    }

    pub fn is_admitted(&self) -> bool {
        self.valid_until() > Some(clock::now())
    }

    pub fn standing(&self) -> Standing {
        match self.revoked_at {
            None if self.newest_valid_until() > Some(clock::now()) => Standing::Good,
            None => Standing::Expired,
            Some(_) if self.is_admitted() => Standing::Readmitted,
            Some(_) => Standing::Revoked,
        }
    }

    /// Returns when the key's most recent certificate stops being valid.
    pub fn newest_valid_until(&self) -> Option<Millis> {
        self.certificates.last().map(|last| last.valid_until)
    }

    /// Returns when `ca issue` generated the key, or `None` if the key is not an identity line's.
    pub fn line_issued(&self) -> Option<Millis> {
        self.certificates.iter().find(|each| each.is_issue).map(IssuedCertificate::issued)
    }

    /// Returns whether the key's most recent certificate was signed with `--no-renew`.
    pub fn no_renew(&self) -> bool {
        self.certificates.last().is_some_and(|last| last.no_renew)
    }

    /// Returns whether the key's most recent certificate is a guest certificate.
    pub fn is_guest(&self) -> bool {
        self.certificates.last().is_some_and(|last| last.terms().guest)
    }

    /// Returns the name pattern in the key's most recent certificate, or "-" if the key has no
    /// certificate.
    pub fn names(&self) -> &str {
        self.certificates.last().map_or("-", |last| last.terms().names.as_str())
    }
}

impl Register {
    /// Builds the register from the files in `folder`. A certificate is taken only if the CA's
    /// signature on it verifies, so editing the log cannot trick `ca renew` into certifying a key.
    pub fn read(folder: &Path) -> Result<Self> {
        let authority = Authority::clone(&*Store::new(folder).get()?);
        let revocations = authority.revocations().cloned().collect();
        let mut register = Self { authority, revocations, ..Self::default() };
        register.log = CaLog::read(&folder.join("ca.log"), |entries| register.add(entries))?;
        // A revocation that was signed for a key's fingerprint counts as a revocation of that key,
        // just as it does on a node.
        let by_fingerprint: BTreeMap<_, _> =
            register.records.keys().map(|key| (PublicKey(key.digest()), *key)).collect();
        for revocation in &register.revocations {
            let subject = revocation.subject();
            let key = *by_fingerprint.get(&subject).unwrap_or(&subject);
            let record = register.records.entry(key).or_default();
            record.revoked_at = record.revoked_at.max(Some(revocation.issued()));
        }
        Ok(register)
    }

    /// Returns the CA's current public key, or an error if `folder`, from which the register was
    /// read, has no CA.
    pub fn ca(&self, folder: &Path) -> Result<PublicKey> {
        self.authority.lineage().map(|lineage| lineage.current()).ok_or_else(|| {
            let cause = format!("there is no ca.pub in {}; check --ca-dir", folder.display());
            ErrorKind::NoCa.because(cause)
        })
    }

    fn add(&mut self, entries: &[Entry]) {
        let texts: Vec<_> = entries.iter().map(|entry| entry.document.as_str()).collect();
        for (entry, document) in entries.iter().zip(armour::read_each(&texts)) {
            let is_sound = match document {
                Some(document) if document.kind() == Kind::Revocation => {
                    self.revocations.push(document);
                    continue;
                }
                Some(document) if document.kind() == Kind::Endorsement => true,
                Some(document) => {
                    if self.add_certificate(document, entry).is_some() {
                        continue;
                    }
                    false
                }
                None => entry.act == "init",
            };
            self.other_keys.extend(keyfile::parse_public(entry.key.as_bytes()));
            if !is_sound {
                self.unverified.get_or_insert(entry.line);
            }
        }
    }

    /// Adds the certificate of a log entry. Returns `None` if the document is not a certificate of
    /// this CA.
    pub fn add_certificate(&mut self, document: Document, entry: &Entry) -> Option<()> {
        let (Terms::Certificate(terms), Some(lineage)) =
            (document.terms(), self.authority.lineage())
        else {
            return None;
        };
        let deadline = lineage.deadline(lineage.generation(&document.issuer()).ok()?);
        let (key, valid_until) = (document.subject(), terms.expires.min(deadline));
        let (is_issue, no_renew, line) = (entry.act == "issue", entry.no_renew, entry.line);
        let new = IssuedCertificate { document, valid_until, is_issue, no_renew, line };
        let certificates = &mut self.records.entry(key).or_default().certificates;
        let replaced = certificates.extract_if(.., |old| new.replaces(old));
        self.replaced.extend(replaced.map(|old| old.line));
        let position = certificates.partition_point(|old| old.issued() <= new.issued());
        certificates.insert(position, new);
        Some(())
    }

    /// Returns a warning if the log is missing or damaged.
    pub fn warning(&self) -> Option<String> {
        let lost = match self.log.damaged.into_iter().chain(self.unverified).min() {
            _ if self.log.count == 0 => "ca.log is missing or empty".into(),
            line => format!("line {} of ca.log cannot be read", line?),
        };
        Some(format!("{lost}, so a certificate or a revocation may be overlooked"))
    }

    /// Fails if the log is missing or damaged, because a revocation may have been lost. `outcome`
    /// tells the operator what has not been done.
    pub fn check_complete(&self, outcome: &str) -> Result<()> {
        let Some(lost) = self.warning() else { return Ok(()) };
        Err(ErrorKind::BadDocument.because(format!(
            "{lost}. {outcome}. Restore the log from a backup; or remove any damaged line, and \
             revoke again what the lost entries may have revoked"
        )))
    }

    /// Iterates over all keys that the log names.
    pub fn keys(&self) -> impl Iterator<Item = PublicKey> {
        self.records.keys().chain(&self.other_keys).copied()
    }

    pub fn get(&self, key: &PublicKey) -> Option<&Record> {
        self.records.get(key).or_else(|| self.records.get(&PublicKey(key.digest())))
    }

    /// Returns every key with its history, sorted by name pattern and then by expiry.
    pub fn all(&self) -> Vec<(PublicKey, &Record)> {
        let mut all: Vec<_> = self.records.iter().map(|(key, record)| (*key, record)).collect();
        all.sort_by_cached_key(|(_, record)| (record.names(), record.valid_until()));
        all
    }
}
