//! The `ca revoke` command, which revokes one key or all the keys of a node name.

use barrel_quic_identity::ca::{Document, Kind};
use barrel_quic_identity::{ErrorKind, KeyName, Pattern, PublicKey, Result, shell};

use super::folder::CaFolder;
use super::output;
use super::register::Record;
use super::subject::{key_name, subject};
use crate::args::SigningOptions;
use crate::report::{self, Report};

/// The maximum number of keys to list in the warning that other keys still have access under a
/// revoked name.
const MAX_KEYS_SHOWN: usize = 10;

/// Revokes the one key that the command-line argument refers to.
pub fn by_key(options: &SigningOptions, argument: &str) -> Result<Report> {
    let (ca, name) = (output::open(options, Kind::Revocation)?, key_name(argument)?);
    if matches!(name, KeyName::Hex(_)) && name.find(ca.register.keys()).is_none() {
        let cause = "that is not in ca.log, and may be a fingerprint; give the key as a file or as an \
                     ssh-ed25519 line";
        return Err(ErrorKind::BadKey.because(cause));
    }
    let (key, _) = subject(&ca, name)?;
    let names: Vec<_> = ca.register.get(&key).into_iter().flat_map(patterns).cloned().collect();
    let unknown = names.is_empty().then(|| {
        "this CA has never signed that key. If its node had another before, that one still gets in; \
         `ca list` shows them".into()
    });
    Ok(revoke(ca, options, &[key], &names)?.warn(unknown))
}

/// Revokes every key that the log has a certificate for under the node name or pattern `name`.
pub fn by_name(options: &SigningOptions, name: &Pattern) -> Result<Report> {
    let ca = output::open(options, Kind::Revocation)?;
    // A certificate for `c@*` belongs to the node c, so revoking `c@host` includes it. A pattern
    // with a * before the @ may be shared by many nodes, so its keys are revoked only if `name`
    // covers the whole pattern.
    let is_of_name = |names: &Pattern| {
        let is_one_node =
            names.as_str().split('@').next().is_some_and(|alive| !alive.contains('*'));
        name.covers(names) || (is_one_node && names.covers(name))
    };
    let all = ca.register.all();
    let matching = all.iter().filter(|(_, record)| patterns(record).any(is_of_name));
    let keys: Vec<_> = matching.map(|(key, _)| *key).collect();
    if keys.is_empty() {
        let wider =
            all.iter().flat_map(|(_, record)| patterns(record)).find(|names| names.covers(name));
        let hint = wider.map_or("`ca list` shows the names".into(), |wider| {
            format!("{} covers it, and other nodes may share that", wider.as_str())
        });
        let cause = format!("ca.log has no certificate under the name {}; {hint}", name.as_str());
        return Err(ErrorKind::BadName.because(cause));
    }
    revoke(ca, options, &keys, std::slice::from_ref(name))
}

/// Formats a `ca revoke` command line for this CA, which the user can paste into a shell.
pub fn command(ca: &CaFolder, what: &str) -> String {
    format!("barrel-quic ca revoke {what} --ca-dir {}", shell::path(&ca.folder))
}

/// Signs, logs and outputs a revocation for each of `keys`. Warns about other keys that still have
/// a valid certificate for any of `names`.
fn revoke(
    mut ca: CaFolder,
    options: &SigningOptions,
    keys: &[PublicKey],
    names: &[Pattern],
) -> Result<Report> {
    let (time, lost) = (ca.register.log.next_time(), ca.register.warning());
    let revocations = keys.iter().map(|key| Document::revoke(&*ca.key, *key, time));
    let revocations = revocations.collect::<Result<Vec<_>>>()?;
    ca.record("revoke", &revocations)?;
    let register = &ca.register;
    let mut report = output::emit(&revocations, options.out.as_deref())?;
    let line = |key: &PublicKey| {
        format!("{} {}", key.node_id(), register.get(key).map_or("-", Record::names))
    };
    report.json["keys"] = keys.iter().map(|key| Report::facts(report::key(key)).json).collect();
    if let Some(out) = &options.out {
        let out = std::path::absolute(out).unwrap_or(out.clone());
        report.add("revoked", keys.iter().map(line).collect());
        let next = format!(
            "publish a new bundle from `barrel-quic ca bundle --ca-dir {}`, which nodes with no disk \
             need after a restart. To act at once, over dist links and guest links, run on any one \
             node: barrel_quic:revoke({{file, {:?}}})",
            shell::path(&ca.folder),
            out.to_string_lossy()
        );
        report.add("next", next.into());
    }
    let overlaps =
        |theirs: &Pattern| names.iter().any(|ours| ours.covers(theirs) || theirs.covers(ours));
    // An identity line is usually revoked because a newer line has replaced it. The newer line is
    // meant to keep its access, so leave it out of the warning.
    let is_successor = |record: &Record| {
        keys.iter().all(|key| {
            let old = register.get(key).and_then(Record::line_issued);
            old.is_some() && old < record.line_issued()
        })
    };
    let others: Vec<_> = (register.all().into_iter())
        .filter(|(key, record)| {
            !keys.contains(key) && record.is_admitted() && patterns(record).any(overlaps)
        })
        .filter(|(_, record)| !is_successor(record))
        .map(|(key, record)| format!("\n  {}: {}", record.names(), command(&ca, &key.node_id())))
        .collect();
    let left = (!others.is_empty()).then(|| {
        let (count, shown) = (others.len(), others[..others.len().min(MAX_KEYS_SHOWN)].concat());
        format!(
            "other keys can still get in under that name, {count} in all. Revoke any that is \
             not to stay, such as an earlier key of the same node:{shown}"
        )
    });
    Ok(report.warn(lost).warn(left))
}

fn patterns(record: &Record) -> impl Iterator<Item = &Pattern> {
    record.certificates.iter().map(|each| &each.terms().names)
}
