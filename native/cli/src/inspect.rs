//! The `inspect` command, which identifies a file and checks whether it is valid. The command never
//! prints anything that might be a private key.

use std::path::Path;

use barrel_quic_identity::admission::Policy;
use barrel_quic_identity::ca::{Authority, Document, Kind};
use barrel_quic_identity::store::{self, LineSource, setting};
use barrel_quic_identity::{
    Error, ErrorKind, Home, KeyFolder, Reason, Result, Trust, clock, disk, keyfile,
};

use crate::ca::{self, CaLog};
use crate::input::Input;
use crate::mismatch::{differs_from_folder, misplaced_node_cert};
use crate::report::{self, Report};

pub fn run(folder: &KeyFolder, file: &Path, ca_dir: Option<&Path>) -> Result<Report> {
    let is_stdin = file == Path::new("-");
    if let Some(input) =
        Input::read(&file.to_string_lossy()).ok().filter(|input| is_stdin || input.is_line())
    {
        return line(input.into_line()?, ca_dir);
    }
    let documents = store::read_documents(file)
        .and_then(|bytes| Document::decode_all(&bytes).map_err(|error| error.within(file)));
    let error = match documents {
        Ok(documents) => {
            let ca_dir = ca_dir
                .map_or(Ok(folder.path().into()), |given| setting::folder(given, "ca.pub"))?;
            let mut authority = ca::authority(&ca_dir)?;
            authority.learn(&documents);
            let reports =
                documents.iter().map(|each| verify(&authority, &ca_dir, file, each)).collect();
            let elsewhere = differs_from_folder(folder, &documents[0])
                .filter(|_| misplaced_node_cert(file, &documents[0]).is_none());
            return Ok(Report::list(reports, "\n\n").warn(elsewhere));
        }
        Err(error) => error,
    };
    let report = match key(file) {
        Ok(report) => report,
        Err(not_a_key) => match CaLog::read(file, |_| ()).map(|log| log.count) {
            Ok(entries @ 1..) => {
                Report::facts([("kind", "CA log".into()), ("acts", entries.into())])
            }
            _ => return Err(if is_named_as_key(file) { not_a_key } else { error }),
        },
    };
    Ok(Report::list(vec![report], ""))
}

/// Inspects an identity line. The line's certificate is verified against the CA in `ca_dir` if that
/// folder is given, and otherwise against the CA key that the line itself contains.
fn line(source: LineSource, ca_dir: Option<&Path>) -> Result<Report> {
    let (line, _) = source.read()?;
    let ca_dir = ca_dir.map(|given| setting::folder(given, "ca.pub")).transpose()?;
    let mut authority = match &ca_dir {
        Some(folder) => ca::authority(folder)?,
        None => Authority::clone(
            &*Trust::new(Home::with_line(source, None)?, Policy::default()).authority()?,
        ),
    };
    authority.learn(&line.statements);
    let mut report =
        verify(&authority, &ca_dir.unwrap_or_default(), Path::new(""), &line.certificate);
    report.text = report.text.replacen("certificate", "identity line", 1);
    report.json["kind"] = line.certificate.name().replace("certificate", "identity line").into();
    report.add(
        "revocations",
        line.statements.iter().filter(|each| each.kind() == Kind::Revocation).count().into(),
    );
    Ok(Report::list(vec![report], ""))
}

/// Describes a certificate, revocation or endorsement, and reports whether it verifies against
/// `authority`.
fn verify(authority: &Authority, ca_dir: &Path, file: &Path, document: &Document) -> Report {
    let location = match misplaced_node_cert(file, document) {
        Some(why) => Err(Reason::BadCertificate.because(why).into()),
        None => Ok(()),
    };
    let verdict = location.and(authority.check(document)).and_then(|()| match document.kind() {
        Kind::Certificate => {
            let vetting =
                authority.vet_guest(&[document.subject()], document.bytes(), clock::now());
            vetting.and_then(|vetting| vetting).map(drop).map_err(Error::from)
        }
        _ => Ok(()),
    });
    let mut report = report::document(document);
    report.passed = verdict.is_ok();
    report.add("verifies", report.passed.into());
    report.add("reason", verdict.as_ref().err().map(|error| error.kind.name()).into());
    // A ca.pub next to the inspected file is not used unless --ca-dir names its folder, because a
    // forger could have supplied both files.
    let detail = |error: Error| match error.kind {
        ErrorKind::NoCa => {
            format!("{} has no ca.pub; name a folder that has with --ca-dir", ca_dir.display())
        }
        _ => error.message,
    };
    report.add("detail", verdict.err().map(detail).into());
    report
}

fn is_named_as_key(file: &Path) -> bool {
    file.extension().is_some_and(|end| end == "key" || end == "pub")
}

fn key(file: &Path) -> Result<Report> {
    let bytes = disk::read_existing(file)?;
    let describe = |kind: &str, key| {
        Report::facts([("kind", kind.into())].into_iter().chain(report::key(&key)))
    };
    // A file of 32 raw bytes parses both as a public key and as a private key. Unless the file's
    // name settles which one it is, print only the fingerprint for each reading.
    Ok(match (keyfile::read_public(file), keyfile::parse_private(&bytes)) {
        (Ok(key), Ok(identity)) if !is_named_as_key(file) => Report::facts([
            ("kind", "bare key, of either half".into()),
            ("if_public", key.fingerprint().into()),
            ("if_private", identity.public().fingerprint().into()),
        ]),
        (Ok(key), _) => {
            let mut report = describe("public key", key);
            report.passed = key.is_sound();
            report.add("verifies", report.passed.into());
            report
        }
        (Err(_), Ok(identity)) => describe("private key", identity.public()),
        (Err(error), Err(_)) => return Err(error),
    })
}
