//! The `ca bundle` command, which collects what nodes need from the CA in one public file.

use std::collections::BTreeSet;
use std::path::Path;

use barrel_quic_identity::ca::{Bundle, Document, Terms};
use barrel_quic_identity::{ErrorKind, Result, clock, disk};

use super::output;
use super::register::{Record, Register, Standing};
use crate::report::{self, Report};

/// The most that a Kubernetes ConfigMap can hold, in bytes.
const MAX_CONFIG_MAP: usize = 1 << 20;

/// Writes the bundle of the CA in `folder` to the file `out`, or else puts it in the report.
pub fn run(folder: &Path, out: Option<&Path>) -> Result<Report> {
    // The lock keeps a renewal from being read half written, and keeps two runs in order.
    let _lock = disk::lock(folder);
    let register = Register::read(folder)?;
    let ca = register.ca(folder)?;
    register.check_complete("No bundle is made")?;

    // A node ignores the whole bundle if any document in it is from an unknown CA.
    let (mut revocations, foreign): (Vec<_>, Vec<_>) =
        register.revocations.iter().partition(|each| register.authority.check(each).is_ok());
    revocations.sort_by_key(|each| (each.issued(), each.bytes()));
    revocations.dedup();
    let mut certificates: Vec<_> =
        register.all().into_iter().flat_map(|(_, record)| newest(record)).collect();
    certificates.sort_by_key(|each| (each.subject(), each.is_for_guest()));
    let endorsements = register.authority.endorsements().iter();
    let statements: Vec<_> = endorsements.chain(revocations).collect();
    let text = Bundle::encode(ca, statements.iter().chain(&certificates).copied())?;

    let mut report = report::bundle(&Bundle::parse(text.as_bytes())?);
    report.warnings.extend(foreign.first().map(|first| {
        format!(
            "revocations that another CA has signed are left out, because nodes cannot verify them: \
             {} in all. Sign each again, such as with: barrel-quic ca revoke '{}'",
            foreign.len(),
            first.subject().to_text()
        )
    }));
    let all = register.all().into_iter();
    for (key, record) in all.filter(|(_, record)| record.standing() == Standing::Readmitted) {
        let (names, id) = (record.names(), key.node_id());
        report.warnings.push(format!(
            "{names}, node ID {id}, was revoked, and this bundle lets it back in by a later certificate"
        ));
    }
    report.warnings.extend((!register.log.has_init).then(|| {
        "ca.log has no entry of `ca init`. If its beginning is lost, revocations may be missing"
            .into()
    }));
    report.warnings.extend((text.len() > MAX_CONFIG_MAP).then(|| {
        let size = text.len();
        format!("the bundle has {size} bytes, and a ConfigMap holds 1 MiB; deliver it on a volume")
    }));
    let Some(out) = out else {
        report.text = text.trim_end().into();
        report.json["document"] = text.into();
        return Ok(report);
    };
    let unchecked = check_replaceable(out, &register, &statements)?;
    disk::update(out, text.as_bytes(), disk::PUBLIC)?;
    report.add("file", out.to_string_lossy().into());
    Ok(report.warn(unchecked))
}

/// Returns a key's newest unrevoked certificate of each kind. An expired certificate is returned only
/// if an older one of that kind is still valid, because nodes would otherwise accept the older one.
fn newest(record: &Record) -> impl Iterator<Item = &Document> {
    [false, true].into_iter().filter_map(|guest| {
        let of_kind = || record.unrevoked().filter(move |each| each.terms().guest == guest);
        let is_needed = of_kind().any(|each| each.valid_until > clock::now());
        of_kind().last().filter(|_| is_needed).map(|last| &last.document)
    })
}

/// Checks that the file `out` may be replaced. The file must be empty or hold a bundle, and this folder
/// must know everything in that bundle. Returns a warning if the bundle is too damaged to compare.
fn check_replaceable(
    out: &Path,
    register: &Register,
    statements: &[&Document],
) -> Result<Option<String>> {
    let refuse = |cause: &str| Err(ErrorKind::File.because(cause).within(out));
    if output::is_named_for_a_key(out) || out.ends_with("node.cert") {
        return refuse("that name is for a key or a certificate; give --out another name");
    }
    if output::is_vacant(out) {
        return Ok(None);
    }
    let bytes = disk::read_up_to(out, Bundle::MAX_SIZE)?;
    // A manifest with a bundle inside it parses as a bundle, but the rest of it must not be lost.
    let letters = || bytes.iter().filter(|byte| byte.is_ascii_alphanumeric());
    if !letters().take(5).eq(b"BEGIN") || !Bundle::is_meant(&bytes) {
        return refuse("--out replaces only an empty file, or a bundle with nothing around it");
    }
    let before = match Bundle::parse(&bytes).and_then(Bundle::into_documents) {
        Ok(before) => before,
        Err(error) => return Ok(Some(format!("{}. It has been replaced", error.within(out)))),
    };
    let known: BTreeSet<_> = statements.iter().map(|each| each.bytes()).collect();
    // The terms must match too, because a stale copy gives its old terms a new time when it renews.
    let is_unknown = |document: &&Document| match document.terms() {
        Terms::Certificate(terms) => {
            let mut logged =
                register.get(&document.subject()).into_iter().flat_map(|it| &it.certificates);
            !logged.any(|each| each.issued() >= document.issued() && each.allows_the_same(terms))
        }
        _ => !known.contains(document.bytes()),
    };
    let Some(lost) = before.iter().find(is_unknown) else { return Ok(None) };
    let cause = format!(
        "the new bundle would drop its {} of node ID {}, from {}, so the file stays. The CA's folder \
         is a stale copy, or is another CA's: use the current folder. If that is lost, repeat what \
         it had revoked and signed, and then remove this file",
        lost.name(),
        lost.subject().node_id(),
        clock::text(lost.issued())
    );
    Err(ErrorKind::Superseded.because(cause).within(out))
}
