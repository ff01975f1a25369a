//! The `ca renew` command, which signs certificates again on the same terms.

use std::path::Path;
use std::time::Duration;

use barrel_quic_identity::ca::{Certificate, Document, Kind};
use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::{ErrorKind, KeyName, PublicKey, Reason, Result, Warnings};

use super::folder::CaFolder;
use super::register::{Record, Register, Standing};
use super::subject::subject;
use super::{advice, output};
use crate::args::SigningOptions;
use crate::input::Input;
use crate::report::Report;

/// The maximum number of skipped keys that one run names.
const MAX_KEYS_SHOWN: usize = 10;
/// How far the log's last entry may be ahead of the clock before the clock counts as wrong.
const MAX_CLOCK_SKEW: Millis = 60_000;

/// Renews the key that `argument` refers to, or else every key in good standing.
pub fn run(
    options: &SigningOptions,
    argument: Option<&str>,
    lifetime: Option<Duration>,
    out_dir: Option<&Path>,
) -> Result<Report> {
    match argument.map(Input::read).transpose()? {
        Some(input) if input.is_line() && out_dir.is_some() => {
            let cause =
                "--out-dir takes certificates; write a line with --out, or give its node ID";
            Err(ErrorKind::BadOption.because(cause))
        }
        Some(input) if input.is_line() => line(options, input, lifetime),
        input => certificates(options, input.map(Input::key_name).transpose()?, lifetime, out_dir),
    }
}

/// Outputs a new identity line with the same key as the line in `input`.
fn line(options: &SigningOptions, input: Input, lifetime: Option<Duration>) -> Result<Report> {
    let identity = input.into_line()?.read()?.0.identity;
    if let Some(out) = &options.out {
        output::check_replaceable_by_line(out, Some(identity.public()))?;
    }
    let mut ca = CaFolder::open(options)?;
    ca.register.check_complete("Nothing is renewed")?;
    let (certificates, warnings) = sign_again(&mut ca, &[identity.public()], lifetime, false)?;
    let report = output::emit_line(&ca, identity, &certificates[0], options.out.as_deref())?;
    Ok(Report::list(vec![report], "").warn(warnings))
}

fn certificates(
    options: &SigningOptions,
    name: Option<KeyName>,
    lifetime: Option<Duration>,
    out_dir: Option<&Path>,
) -> Result<Report> {
    let mut ca = output::open(options, Kind::Certificate)?;
    ca.register.check_complete("Nothing is renewed")?;
    let (due, skipped) = match name {
        Some(name) => (vec![subject(&ca, name)?.0], Vec::new()),
        None => in_good_standing(&ca.register)?,
    };
    if due.len() > 1 && options.out.is_some() {
        let cause = "--out takes one certificate; name its key, or give --out-dir";
        return Err(ErrorKind::BadOption.because(cause));
    }
    let file = |key: &PublicKey| out_dir.map(|folder| folder.join(key.node_id() + ".cert"));
    let mut files = due.iter().filter_map(file);
    files.try_for_each(|file| output::check_replaceable(&file, Kind::Certificate))?;

    let (certificates, warnings) = sign_again(&mut ca, &due, lifetime, name.is_none())?;
    let mut reports = Vec::new();
    for (key, certificate) in due.iter().zip(certificates) {
        let documents = ca.with_endorsements(certificate);
        reports.push(match (file(key), &options.out) {
            (Some(file), _) => output::emit_unsynced(&documents, &file)?,
            (None, Some(out)) => output::emit(&documents, Some(out))?,
            (None, None) => {
                let report = output::emit(&documents, None)?;
                let names = ca.register.get(key).map_or("-", Record::names);
                let text = format!("# {names}, node ID {}\n{}", key.node_id(), report.text);
                Report { text, ..report }
            }
        });
    }
    Ok(Report::list(reports, "\n\n").warn(warnings).warn(skipped))
}

/// Signs a new certificate for each key, and logs them all at once. If any signature fails, nothing
/// is logged. `is_all` is true if the keys are all those in good standing.
fn sign_again(
    ca: &mut CaFolder,
    keys: &[PublicKey],
    lifetime: Option<Duration>,
    is_all: bool,
) -> Result<(Vec<Document>, Warnings)> {
    let (now, issued) = (clock::now(), ca.register.log.next_time());
    // A lifetime is measured from the time of issue. If that time is in the future, each renewal
    // would be shorter than the last, until all certificates expired at once.
    if lifetime.is_none() && issued > now + MAX_CLOCK_SKEW {
        return Err(ErrorKind::BadOption.because(format!(
            "ca.log has an entry from {}, which is in the future. Correct the clock, or give --expires",
            clock::text(issued)
        )));
    }
    let (mut certificates, mut warnings) = (Vec::new(), Vec::new());
    for key in keys {
        let (last_issued, terms) = last_certificate(&ca.register, key)?;
        let life = lifetime
            .unwrap_or_else(|| Duration::from_millis(terms.expires.saturating_sub(last_issued)));
        let expires = now.saturating_add(life.as_millis() as Millis);
        let terms = Certificate { expires, ..terms.clone() };
        if !is_all {
            warnings.extend(advice::likely_mistakes(&terms, life));
            warnings.extend(ca.register.get(key).and_then(|record| advice::older(record, &terms)));
        } else if lifetime.is_some() && certificates.is_empty() {
            warnings.extend(advice::short_life(&terms, life));
        }
        certificates.push(Document::certify(&*ca.key, *key, issued, terms)?);
    }
    warnings.extend(ca.record_renewals(&certificates, is_all)?);
    Ok((certificates, warnings))
}

/// Returns the time and the terms of the most recent certificate of `key`, or an error that says
/// why the key cannot be renewed.
fn last_certificate<'a>(
    register: &'a Register,
    key: &PublicKey,
) -> Result<(Millis, &'a Certificate)> {
    let record = register.get(key);
    if let Some(time) = record.and_then(|record| record.revoked_at) {
        let (id, time) = (key.node_id(), clock::text(time));
        let cause =
            format!("the key with node ID {id} was revoked at {time}, and is never renewed");
        return Err(Reason::Revoked.because(cause).into());
    }
    let last = record.and_then(|record| record.certificates.last()).ok_or_else(|| {
        ErrorKind::BadKey.because(format!(
            "ca.log has no certificate for node ID {}; `ca sign` makes the first",
            key.node_id()
        ))
    })?;
    Ok((last.issued(), last.terms()))
}

/// Returns all keys that can be renewed without being named, and warnings about the keys that are
/// skipped. A key that was already revoked or expired at the last such renewal gets no warning.
fn in_good_standing(register: &Register) -> Result<(Vec<PublicKey>, Warnings)> {
    let (good, rest): (Vec<_>, Vec<_>) = register
        .all()
        .into_iter()
        .filter(|(_, record)| !record.no_renew())
        .partition(|(_, record)| record.standing() == Standing::Good);
    if good.is_empty() {
        let cause = "ca.log has no key in good standing that can be renewed. Name one that has expired, or that has --no-renew";
        return Err(ErrorKind::BadKey.because(cause));
    }
    let is_news = |(_, record): &(PublicKey, &Record)| {
        let end = match record.standing() {
            Standing::Expired => record.newest_valid_until(),
            _ => record.valid_until().max(record.revoked_at),
        };
        end > Some(register.log.last_renewal)
    };
    let skipped = |(key, record): (PublicKey, &Record)| {
        let why = match record.standing() {
            Standing::Readmitted => "it was revoked, and gets in again by a later certificate",
            Standing::Revoked => "it is revoked",
            _ => "it has expired; name it to renew it",
        };
        format!("{}, node ID {}, is not renewed: {why}", record.names(), key.node_id())
    };
    let mut warnings: Vec<_> = rest.into_iter().filter(is_news).map(skipped).collect();
    if warnings.len() > MAX_KEYS_SHOWN {
        let more = warnings.drain(MAX_KEYS_SHOWN..).count();
        warnings.push(format!("other keys are not renewed either, {more} in all; see `ca list`"));
    }
    Ok((good.into_iter().map(|(key, _)| key).collect(), warnings))
}
