//! The commands that sign a certificate on new terms: `ca sign` and `ca issue`.

use std::time::Duration;

use barrel_quic_identity::ca::{Certificate, Document, Kind, Metadata};
use barrel_quic_identity::clock::Millis;
use barrel_quic_identity::{ErrorKind, Identity, Pattern, Result, clock};

use super::folder::CaFolder;
use super::subject::{key_name, subject};
use super::{advice, output, revoke};
use crate::args::{SigningOptions, Terms};
use crate::report::Report;

/// Runs `ca sign`, which certifies an existing public key.
pub fn sign(options: &SigningOptions, key: &str, terms: Terms) -> Result<Report> {
    let mut ca = output::open(options, Kind::Certificate)?;
    let (key, mut warnings) = subject(&ca, key_name(key)?)?;
    let (lifetime, no_renew, issued) = (terms.expires, terms.no_renew, ca.register.log.next_time());
    let terms = certificate(terms)?;
    warnings.extend(advice::likely_mistakes(&terms, lifetime));
    if let Some(record) = ca.register.get(&key) {
        warnings.extend(record.revoked_at.map(|time| {
            format!(
                "THIS KEY WAS REVOKED at {}, AND THIS CERTIFICATE LETS IT BACK IN. `ca renew` never does \
                 that. If you did not mean it, run this and give the result to barrel_quic:revoke/1: {}",
                clock::text(time),
                revoke::command(&ca, &key.node_id())
            )
        }));
        warnings.extend(advice::kind_change(record, &terms));
        warnings.extend(advice::older(record, &terms));
        let renewed = "the key's last certificate had --no-renew and this one does not, so `ca renew` renews it";
        warnings.extend((record.no_renew() && !no_renew).then(|| renewed.into()));
    }
    let (certificate, lost) =
        (Document::certify(&*ca.key, key, issued, terms)?, ca.register.warning());
    ca.record_certificate("sign", &certificate, no_renew)?;
    let report = output::emit(&ca.with_endorsements(certificate), options.out.as_deref())?;
    Ok(report.warn(lost).warn(warnings))
}

/// Runs `ca issue`, which generates a key, certifies it, and outputs both as an identity line.
pub fn issue(options: &SigningOptions, terms: Terms) -> Result<Report> {
    if let Some(out) = &options.out {
        output::check_replaceable_by_line(out, None)?;
    }
    let (mut ca, identity) = (CaFolder::open(options)?, Identity::generate());
    let (lifetime, no_renew, issued) = (terms.expires, terms.no_renew, ca.register.log.next_time());
    let terms = certificate(terms)?;
    let (mistakes, lost) = (advice::likely_mistakes(&terms, lifetime), ca.register.warning());
    let certificate = Document::certify(&*ca.key, identity.public(), issued, terms)?;
    ca.record_certificate("issue", &certificate, no_renew)?;
    let report = output::emit_line(&ca, identity, &certificate, options.out.as_deref())?;
    Ok(report.warn(mistakes).warn(lost))
}

fn certificate(Terms { name, guest, expires, meta, .. }: Terms) -> Result<Certificate> {
    let names = name.map_or_else(|| Pattern::parse("guest@*"), Ok)?;
    Ok(Certificate { expires: time_after(expires), names, metadata: unique(meta)?, guest })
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

/// Returns the wall-clock time that is `duration` from now.
pub fn time_after(duration: Duration) -> Millis {
    clock::now() + duration.as_millis() as Millis
}
