//! The `inspect` command, which identifies a file and checks whether it is valid. The command never
//! prints anything that might be a private key.

use std::path::{Path, PathBuf};

use barrel_quic_identity::admission::Policy;
use barrel_quic_identity::ca::{Authority, Bundle, Document, Kind};
use barrel_quic_identity::store::{self, LineSource, setting};
use barrel_quic_identity::{
    Error, ErrorKind, Home, KeyFolder, Reason, Result, Trust, clock, disk, keyfile,
};

use crate::ca::{self, CaLog};
use crate::input::Input;
use crate::mismatch::{differs_from_folder, misplaced_node_cert};
use crate::report::{self, Report};

/// The maximum number of documents in one file that are described although they verify. As many again
/// are described if they do not.
const MAX_DOCUMENTS_SHOWN: usize = 10_000;

/// The settings that say what a file is verified against.
pub struct Context<'a> {
    pub folder: &'a KeyFolder,
    pub ca_dir: Option<&'a Path>,
    /// The trust bundle, whose revocations and newer certificates count as they do on a node.
    pub bundle: Option<&'a Path>,
    /// Opens the node's identity line, if the node has one.
    pub line_home: Option<&'a dyn Fn() -> Result<Home>>,
}

impl Context<'_> {
    /// The folder whose ca.pub is trusted.
    fn ca_folder(&self) -> Result<PathBuf> {
        self.ca_dir.map_or(Ok(self.folder.path().into()), |given| setting::folder(given, "ca.pub"))
    }

    /// Adds the node's bundle to `authority`. Returns a warning if the bundle cannot be used.
    fn apply_bundle(&self, authority: &mut Authority) -> Option<String> {
        let file = self.bundle?;
        let applied = Bundle::read(file)
            .and_then(|bundle| authority.apply_bundle(bundle).map_err(|error| error.within(file)));
        applied.err().map(|error| format!("the bundle is ignored: {error}"))
    }
}

pub fn run(context: &Context, file: &Path) -> Result<Report> {
    match Input::read(&file.to_string_lossy()) {
        Ok(input) if input.is_bundle() => return bundle(context, input.into_bundle()?),
        Ok(input) if file == Path::new("-") || input.is_line() => {
            return line(context, input.into_line()?);
        }
        Err(error) if file == Path::new("-") => return Err(error),
        _ => {}
    }
    let documents = store::read_documents(file)
        .and_then(|bytes| Document::decode_all(&bytes).map_err(|error| error.within(file)));
    let error = match documents {
        Ok(documents) => return several(context, file, &documents),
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

/// Inspects the certificates, revocations and endorsements in a file.
fn several(context: &Context, file: &Path, documents: &[Document]) -> Result<Report> {
    let ca_dir = context.ca_folder()?;
    let mut authority = ca::authority(&ca_dir)?;
    authority.learn(documents);
    let ignored = context.apply_bundle(&mut authority);
    let reports = documents.iter().map(|each| verify(&authority, &ca_dir, file, each)).enumerate();
    let shown = reports.filter(|(index, report)| *index < MAX_DOCUMENTS_SHOWN || !report.passed);
    let shown: Vec<_> = shown.take(2 * MAX_DOCUMENTS_SHOWN).map(|(_, report)| report).collect();
    let cut = (shown.len() < documents.len())
        .then(|| format!("only {} of the {} documents are shown", shown.len(), documents.len()));
    let elsewhere = differs_from_folder(context.folder, &documents[0])
        .filter(|_| misplaced_node_cert(file, &documents[0]).is_none());
    Ok(Report::list(shown, "\n\n").warn(elsewhere).warn(ignored).warn(cut))
}

/// Inspects a trust bundle, and reports whether a node would take it. The CA is the one in `ca_dir`, or
/// else that of the node's identity line or key folder.
fn bundle(context: &Context, bundle: Bundle) -> Result<Report> {
    let ca_dir = context.ca_folder()?;
    let mut authority = match context.line_home {
        Some(home) if context.ca_dir.is_none() => authority_of(home()?)?,
        _ => ca::authority(&ca_dir)?,
    };
    let (mut report, count) = (report::bundle(&bundle), bundle.summary().revocations);
    add_verdict(&mut report, authority.apply_bundle(bundle).map(drop), &ca_dir);
    let known = authority.revocations().filter(|each| authority.check(each).is_ok()).count();
    let stale = (report.passed && known > count).then(|| {
        let missing = known - count;
        format!("the bundle lacks {missing} of the revocations that are known here; run `ca bundle` again")
    });
    Ok(Report::list(vec![report], "").warn(stale))
}

fn authority_of(home: Home) -> Result<Authority> {
    Ok(Authority::clone(&*Trust::new(home, Policy::default()).authority()?))
}

/// Inspects an identity line. The line's certificate is verified against the CA in `ca_dir` if that
/// folder is given, and otherwise against the CA key that the line itself contains.
fn line(context: &Context, source: LineSource) -> Result<Report> {
    let ((line, _), ca_dir) = (source.read()?, context.ca_folder()?);
    let mut authority = match context.ca_dir {
        Some(_) => ca::authority(&ca_dir)?,
        None => authority_of(Home::with_line(source, None)?)?,
    };
    authority.learn(&line.statements);
    let ignored = context.apply_bundle(&mut authority);
    let mut report = verify(&authority, &ca_dir, Path::new(""), &line.certificate);
    report.text = report.text.replacen("certificate", "identity line", 1);
    report.json["kind"] = line.certificate.name().replace("certificate", "identity line").into();
    report.add(
        "revocations",
        line.statements.iter().filter(|each| each.kind() == Kind::Revocation).count().into(),
    );
    Ok(Report::list(vec![report], "").warn(ignored))
}

/// Describes a certificate, revocation or endorsement, and reports whether it verifies against
/// `authority`.
fn verify(authority: &Authority, ca_dir: &Path, file: &Path, document: &Document) -> Report {
    let location = match misplaced_node_cert(file, document) {
        Some(why) => Err(Reason::BadCertificate.because(why).into()),
        None => Ok(()),
    };
    let mut report = report::document(document);
    let verdict = location.and(authority.check(document)).and_then(|()| {
        if document.kind() == Kind::Certificate {
            let judged =
                authority.vet_guest(&[document.subject()], document.bytes(), clock::now())??;
            if judged.issued != document.issued() {
                let (end, names) = (clock::text(judged.terms.expires), judged.terms.names.as_str());
                let text = format!("by the bundle's certificate, until {end}, for {names}");
                report.add("replaced", text.into());
            }
        }
        Ok(())
    });
    add_verdict(&mut report, verdict, ca_dir);
    report
}

fn add_verdict(report: &mut Report, verdict: Result<()>, ca_dir: &Path) {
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
