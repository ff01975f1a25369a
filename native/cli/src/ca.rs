//! The `ca` commands.

use std::path::Path;
use std::time::Duration;

use barrel_quic_identity::ca::{Certificate, Document, Metadata, armour};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::store;
use barrel_quic_identity::{ErrorKind, KeyName, PublicKey, Result, disk, keyfile};

use crate::args::{Act, CaCommand};
use crate::report::{self, Report};
use crate::{ca_folder::CaFolder, keys};

pub fn run(command: CaCommand) -> Result<Report> {
    match command {
        CaCommand::Init { ca_dir } => {
            let mut report = Report::facts(report::key(&CaFolder::create(&ca_dir)?.key.public()));
            report.add("public_file", ca_dir.join("ca.pub").to_string_lossy().into());
            Ok(report)
        }
        CaCommand::Sign { key, name, expires, meta, act } => perform(&act, |mut ca| {
            let terms =
                Certificate { expires: after(expires), names: name, metadata: unique(meta)? };
            let (key, now) = (subject(&ca, &key)?, ca.log.next_time());
            let certificate = Document::certify(&ca.key, key, now, terms)?;
            let authority = ca.authority()?;
            ca.record("sign", &certificate)?;
            // With these, nodes that know any of the CA's keys can check it.
            Ok([certificate].into_iter().chain(authority.endorsements().iter().cloned()).collect())
        }),
        CaCommand::Revoke { key: key_text, act } => perform(&act, |mut ca| {
            let (key, now) = (subject(&ca, &key_text)?, ca.log.next_time());
            if !ca.log.keys().any(|known| known == key) {
                if key_text.trim().bytes().all(|c| c.is_ascii_hexdigit())
                    && !keys::names_a_file(&key_text)
                {
                    let cause = "that is not in ca.log, and may be a fingerprint; give the key as a file \
                                 or as an ssh-ed25519 line";
                    return Err(ErrorKind::BadKey.because(cause));
                }
                eprintln!("barrel-quic: note: this CA has never signed that key");
            }
            let revocation = Document::revoke(&ca.key, key, now)?;
            ca.record("revoke", &revocation)?;
            Ok(vec![revocation])
        }),
        CaCommand::Rotate { grace, act } => perform(&act, |ca| {
            let now = ca.log.next_time();
            Ok(vec![ca.rotate(now, after(grace))?])
        }),
    }
}

fn perform(act: &Act, sign: impl FnOnce(CaFolder) -> Result<Vec<Document>>) -> Result<Report> {
    act.out.as_deref().map(check_replaceable).transpose()?;
    let documents = sign(CaFolder::open(&act.ca_dir)?)?;
    let (mut report, text) = (report::document(&documents[0]), armour::wrap(&documents));
    report.json["document"] = text.as_str().into();
    let Some(out) = &act.out else {
        return Ok(Report { text: text.trim_end().into(), ..report });
    };
    disk::replace(out, text.as_bytes(), disk::PUBLIC).map_err(|error| {
        error.kind.because(format!("{error}. It is signed all the same, and is in ca.log"))
    })?;
    report.add("file", out.to_string_lossy().into());
    Ok(report)
}

/// Anything else may be a key, and so may a file that is about to be read as one.
fn check_replaceable(path: &Path) -> Result<()> {
    let is_for_a_key = path.extension().is_some_and(|end| end == "key" || end == "pub");
    let is_empty = path.metadata().is_ok_and(|file| file.is_file() && file.len() == 0);
    if !is_for_a_key && (!disk::exists(path) || is_empty || read(path).is_ok()) {
        return Ok(());
    }
    let cause =
        "--out replaces only a certificate, a revocation or an endorsement, and never a key";
    Err(ErrorKind::File.because(cause).within(path))
}

fn read(path: &Path) -> Result<Vec<Document>> {
    Document::decode_all(&store::read_documents(path)?)
}

fn subject(ca: &CaFolder, argument: &str) -> Result<PublicKey> {
    if keys::names_a_file(argument) {
        return read(Path::new(argument))
            .map_or_else(|_| keys::read(argument), |d| Ok(d[0].subject()));
    }
    let name = keyfile::parse_name(argument.as_bytes()).ok();
    match (name.and_then(|name| name.find(ca.log.keys())), name) {
        (Some(key), _) => Ok(key),
        (None, Some(KeyName::NodeId(id))) => Err(ErrorKind::BadKey
            .because(format!("the node ID {} is not in ca.log; give the key", hex::encode(id)))),
        (None, _) => keys::read(argument),
    }
}

fn unique(pairs: Vec<(String, String)>) -> Result<Metadata> {
    let mut metadata = Metadata::new();
    for (key, value) in pairs {
        if metadata.insert(key.clone(), value).is_some() {
            return Err(ErrorKind::BadOption.because(format!("--meta gives {key:?} twice")));
        }
    }
    Ok(metadata)
}

fn after(duration: Duration) -> Millis {
    clock::now() + duration.as_millis() as Millis
}
