//! Tests `decide` against the admission table in docs/security.md. The test reads the table from
//! that page, and tries the combinations of all the conditions that the table mentions.

use std::collections::BTreeSet;
use std::path::PathBuf;

use super::decide::{Facts, Records, decide};
use super::{Expected, Ground, Mode, Peer, Policy, Position, Profile};
use crate::ca::{Authority, Certificate, Document, Lineage};
use crate::{ErrorKind, Identity, NodeName, Pattern, PublicKey, Result};

const NOW: u64 = 1000;
const CERTIFIED_AT: u64 = 500;

/// One combination of conditions. Each field holds one of the words that [`situations`] lists for
/// that field.
#[derive(Clone, Copy, Debug, Default)]
struct Situation {
    method: &'static str,
    mode: &'static str,
    pin: &'static str,
    certificate: &'static str,
    role: &'static str,
    revocation: &'static str,
    peer: &'static str,
    key: &'static str,
    other_pin: &'static str,
    required: &'static str,
    dialled_by: &'static str,
}

type Set = fn(&mut Situation, &'static str);

fn situations() -> Vec<Situation> {
    let lists: [(Set, &[&str]); 11] = [
        (|s, word| s.method = word, &["key", "cookie", "listed cookie"]),
        (|s, word| s.mode = word, &["tofu", "strict", "ca"]),
        (|s, word| s.pin = word, &["none", "fits", "differs", "earlier", "unreadable"]),
        (
            |s, word| s.certificate = word,
            &["none", "good", "other name", "expired", "other CA", "other key"],
        ),
        (|s, word| s.role = word, &["no limit", "allowed", "not allowed"]),
        (|s, word| s.revocation = word, &["none", "after the certificate", "before it"]),
        (
            |s, word| s.peer = word,
            &[
                "visible, dials",
                "hidden, dials",
                "hidden, dials, does not listen",
                "hidden, dials, dynamic",
                "visible",
                "hidden",
                "visible, listed",
                "hidden, listed",
            ],
        ),
        (
            |s, word| s.key = word,
            &["its own", "its own, and we are hidden", "ours", "ours, and we are hidden"],
        ),
        (|s, word| s.other_pin = word, &["none", "other@host", "us@host"]),
        (|s, word| s.required = word, &["none", "its name", "all"]),
        (|s, word| s.dialled_by = word, &["name", "this key", "another key"]),
    ];
    let vary = |all: Vec<Situation>, (set, words): (Set, &[&'static str])| {
        let with = |mut situation: Situation, word| {
            set(&mut situation, word);
            situation
        };
        let varied =
            all.into_iter().flat_map(|each| words.iter().map(move |word| with(each, word)));
        varied.filter(Situation::is_tried).collect()
    };
    lists.into_iter().fold(vec![Situation::default()], vary)
}

/// Evaluates the phrases in the admission table, as docs/security.md defines them. These methods
/// call no product code, so they are an independent statement of the rule.
impl Situation {
    /// False for combinations that the test skips. Some are impossible: the cookie method presents
    /// no key or certificate, and a dynamic name has no pin. To save time, a dial by key is also
    /// not combined with other pins or shared keys.
    fn is_tried(&self) -> bool {
        let is_plain =
            |words: &[&str]| words.iter().all(|word| ["", "none", "its own"].contains(word));
        (self.method == "key" || is_plain(&[self.certificate, self.key, self.other_pin]))
            && (!self.peer.contains("dynamic") || self.pin == "none")
            && (!self.dialled_by.contains("key") || is_plain(&[self.key, self.other_pin]))
    }

    fn pin(&self) -> &str {
        let is_read = self.mode != "ca" || self.required != "none" || self.method != "key";
        if is_read { self.pin } else { "none" }
    }

    fn fault(&self) -> Option<&'static str> {
        match self.certificate {
            "none" => Some("no_certificate"),
            "other CA" | "other key" => Some("bad_certificate"),
            "expired" => Some("expired"),
            "other name" => Some("name_mismatch"),
            _ => (self.role == "not allowed").then_some("role_not_allowed"),
        }
    }

    fn is_trusted_elsewhere(&self) -> bool {
        let is_certified = self.certificate == "other name" && self.role != "not allowed";
        let is_pinned =
            self.other_pin == "other@host" && (self.mode != "ca" || self.required == "all");
        if is_pinned {
            is_certified || !self.holds("certificate needed")
        } else {
            is_certified && self.required != "all"
        }
    }

    fn holds(&self, words: &str) -> bool {
        let is_in_time = ["good", "other name"].contains(&self.certificate);
        match words {
            "we asked for another key" => {
                self.dialled_by == "another key"
                    || (self.dialled_by == "this key" && self.method != "key")
            }
            "we asked for this key" => self.dialled_by == "this key",
            "cookie method" => self.method != "key",
            "cookie allowed" => self.method == "listed cookie",
            "no pin" => self.pin() == "none",
            "pin fits" => self.pin() == "fits",
            "pin differs" => ["differs", "earlier"].contains(&self.pin()),
            "pin holds our key from before a rotation" => self.pin() == "earlier",
            "pin unreadable" => self.pin() == "unreadable",
            "pin required" => self.required != "none",
            "pin not required" => self.required == "none",
            "key revoked" => {
                self.revocation != "none" && !(self.revocation == "before it" && is_in_time)
            }
            "own key" => {
                self.key.starts_with("ours")
                    && (self.key.ends_with("hidden") || self.holds("peer is hidden"))
            }
            "peer is hidden" => self.peer.starts_with("hidden"),
            "peer dialled us or is in `dialled_tools`" => {
                self.peer.contains("dials") || self.peer.ends_with("listed")
            }
            "we dialled" => !self.peer.contains("dials"),
            "throwaway name" => self.peer.ends_with("listen") || self.peer.ends_with("dynamic"),
            "certificate needed" => self.mode == "ca" || self.role != "no limit",
            "certificate shown" => self.certificate != "none",
            "certificate good" => self.fault().is_none(),
            "certificate not good" => self.fault().is_some(),
            "trusted under another name" => self.is_trusted_elsewhere(),
            "mode is not `ca`" => self.mode != "ca",
            "mode is not `tofu`" => self.mode != "tofu",
            "otherwise" => true,
            _ => panic!("the table has new words: {words}"),
        }
    }
}

/// The real keys and CA documents with which a [`Situation`] is put to `decide`.
struct Stage {
    /// In order: the peer's key, this node's key when it differs from the peer's, a stranger's key,
    /// and this node's key before a rotation.
    keys: [PublicKey; 4],
    certificates: Vec<(&'static str, Document)>,
    authorities: Vec<(&'static str, Authority)>,
}

struct Folder<'a>(&'a Stage, &'a Situation, &'a NodeName);

impl Records for Folder<'_> {
    fn pin(&self, name: &NodeName) -> Result<Option<PublicKey>> {
        let Self(Stage { keys, .. }, situation, peer) = self;
        match if name == *peer { situation.pin } else { "none" } {
            "fits" => Ok(Some(keys[0])),
            "differs" => Ok(Some(keys[2])),
            "earlier" => Ok(Some(keys[3])),
            "unreadable" => Err(ErrorKind::File.because("unreadable")),
            _ => Ok((name.as_str() == situation.other_pin).then_some(keys[0])),
        }
    }

    /// Returns more names than are really pinned, because the real list can be out of date too.
    fn names_of(&self, _: &[PublicKey]) -> Vec<NodeName> {
        vec![name("us@host"), name("gone@host"), name("other@host")]
    }

    fn once_held(&self, key: &PublicKey) -> bool {
        *key == self.0.keys[3]
    }

    fn pin_path(&self, _: &NodeName) -> PathBuf {
        PathBuf::new()
    }
}

fn name(text: &str) -> NodeName {
    NodeName::parse(text.as_bytes()).unwrap()
}

fn patterns(texts: &[&str]) -> Vec<Pattern> {
    texts.iter().map(|text| Pattern::parse(text).unwrap()).collect()
}

impl Stage {
    fn new() -> Self {
        let keys = [1, 2, 3, 4].map(|seed| Identity::from_seed(&[seed; 32]).public());
        let [ca, other_ca] = [5, 6].map(|seed| Identity::from_seed(&[seed; 32]));
        let certify = |ca, key, names, expires| {
            let (names, metadata) =
                (patterns(&[names]).remove(0), [("role".into(), "worker".into())].into());
            Document::certify(
                ca,
                key,
                CERTIFIED_AT,
                Certificate { expires, names, metadata, guest: false },
            )
            .unwrap()
        };
        let certificates = vec![
            ("good", certify(&ca, keys[0], "*@there", NOW + 1)),
            ("other name", certify(&ca, keys[0], "other@*", NOW + 1)),
            ("expired", certify(&ca, keys[0], "*", NOW)),
            ("other CA", certify(&other_ca, keys[0], "*", NOW + 1)),
            ("other key", certify(&ca, keys[2], "*", NOW + 1)),
        ];
        let authority = |revoked_at: Option<u64>| {
            let mut authority = Authority::default();
            authority.lineage = Some(Lineage::new(ca.public()));
            authority.learn(
                revoked_at.map(|time| Document::revoke(&ca, keys[0], time).unwrap()).as_slice(),
            );
            authority
        };
        let times = [
            ("none", None),
            ("after the certificate", Some(CERTIFIED_AT)),
            ("before it", Some(CERTIFIED_AT - 1)),
        ];
        Self {
            keys,
            certificates,
            authorities: times.map(|(word, time)| (word, authority(time))).into(),
        }
    }

    fn outcome(&self, s: &Situation) -> String {
        let peer_name = if s.peer.ends_with("dynamic") { "undefined@there" } else { "peer@there" };
        let policy = Policy {
            mode: Mode::from_name(s.mode).unwrap(),
            cookie_only: patterns(if s.method == "listed cookie" { &["*"] } else { &[] }),
            require_key: match s.required {
                "none" => Vec::new(),
                "all" => patterns(&["*"]),
                _ => patterns(&[peer_name]),
            },
            allowed_roles: match s.role {
                "no limit" => Vec::new(),
                "allowed" => vec!["db".into(), "worker".into()],
                _ => vec!["db".into()],
            },
            dialled_tools: patterns(if s.peer.ends_with("listed") {
                &["peer@*"]
            } else {
                &["tool@*"]
            }),
            ..Policy::default()
        };
        let certificate = self.certificates.iter().find(|(word, _)| *word == s.certificate);
        let peer = Peer {
            profile: Profile {
                name: name(peer_name),
                hidden: s.peer.starts_with("hidden"),
                dial_only: s.peer.ends_with("listen"),
            },
            keys: if s.method == "key" { vec![self.keys[0]] } else { Vec::new() },
            certificate: certificate.map_or(Vec::new(), |(_, document)| document.bytes().to_vec()),
        };
        let dialled = ["this key", "", "another key"].iter().position(|word| *word == s.dialled_by);
        let expected = dialled.map(|index| Expected { key: self.keys[index], consent: true });
        let own_name = name("us@host");
        let facts = Facts {
            policy: &policy,
            authority: &self.authorities.iter().find(|(word, _)| *word == s.revocation).unwrap().1,
            records: &Folder(self, s, &peer.profile.name),
            own_keys: &[self.keys[usize::from(!s.key.starts_with("ours"))]],
            position: Position {
                name: Some(&own_name),
                hidden: s.key.ends_with("hidden"),
                accepts: s.peer.contains("dials"),
            },
            expected: expected.as_slice(),
            now: NOW,
        };
        match decide(&facts, &peer).map(|admission| admission.ground) {
            Ok(Ground::FirstContact(_)) => "admit, and pin".into(),
            Ok(ground) if ground.is_tool() => "admit as a tool".into(),
            Ok(_) => "admit".into(),
            Err(refusal) => format!("`{}`", refusal.reason.name()),
        }
    }
}

#[test]
fn every_combination_is_decided_as_the_documented_table_says() {
    let page =
        std::fs::read_to_string(concat!(env!("CARGO_MANIFEST_DIR"), "/../../docs/security.md"))
            .unwrap();
    let cells = page.lines().map(|line| line.split('|').map(str::trim).collect::<Vec<_>>());
    let rows: Vec<_> =
        cells.filter(|cells| cells.len() == 5 && cells[1].parse::<u8>().is_ok()).collect();
    let (stage, mut used) = (Stage::new(), BTreeSet::new());
    for situation in situations() {
        let row =
            rows.iter().find(|row| row[2].split(", ").all(|words| situation.holds(words))).unwrap();
        let stated = match row[3] {
            "the certificate's fault" => format!("`{}`", situation.fault().unwrap()),
            outcome => outcome.into(),
        };
        assert_eq!(stage.outcome(&situation), stated, "row {}: {situation:#?}", row[1]);
        used.insert(row[1]);
    }
    assert_eq!(used.len(), rows.len(), "only these rows ever fit: {used:?}");
}
