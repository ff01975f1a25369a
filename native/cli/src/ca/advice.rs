//! Warnings about a new certificate that may not do what the operator means.

use std::time::Duration;

use barrel_quic_identity::ca::{Certificate, Metadata};
use barrel_quic_identity::{Warnings, clock};

use super::register::{IssuedCertificate, Record};

/// Warns if an older certificate of the key allows more than the new `terms`, because signing a
/// certificate does not cancel the ones before it.
pub fn older(record: &Record, terms: &Certificate) -> Option<String> {
    let same_kind = record.beyond(terms).filter(|each| each.terms().guest == terms.guest);
    let old = same_kind.max_by_key(|each| each.valid_until)?;
    Some(format!(
        "an older certificate of this key still holds {}. It ends on the nodes that get a new \
         bundle from `ca bundle`. To end it without a bundle, revoke the key and use a new one",
        describe(old)
    ))
}

/// Says until when a certificate holds, and on what terms.
pub fn describe(certificate: &IssuedCertificate) -> String {
    let Certificate { names, metadata, guest, .. } = certificate.terms();
    let (end, guest) = (clock::text(certificate.valid_until), if *guest { " (guest)" } else { "" });
    format!("until {end}, for {}{guest}{}", names.as_str(), pairs(metadata))
}

/// Writes metadata as ` key=value` for each pair.
pub fn pairs(metadata: &Metadata) -> String {
    metadata.iter().map(|(key, value)| format!(" {key}={value}")).collect()
}

/// Warns when a key changes between a node's certificate and a guest's. A new guest certificate
/// does not cancel an earlier node certificate, even in a bundle. In the other direction,
/// forgetting --guest would give a guest full access to the cluster.
pub fn kind_change(record: &Record, terms: &Certificate) -> Option<String> {
    if terms.guest {
        let as_node = record.beyond(terms).filter(|each| !each.terms().guest);
        let end = clock::text(as_node.map(|each| each.valid_until).max()?);
        Some(format!(
            "its earlier certificate admits this key to distribution until {end}, and a bundle does \
             not change that. To end it, revoke the key and give its holder a new one"
        ))
    } else {
        let warning = "THIS KEY WAS A GUEST'S, AND THIS CERTIFICATE ADMITS IT TO DISTRIBUTION. If --guest \
                       was meant, revoke the key and give the guest a new one";
        record.is_guest().then(|| warning.into())
    }
}

/// Warns about a lifetime of under an hour.
pub fn short_life(terms: &Certificate, lifetime: Duration) -> Option<String> {
    (lifetime < Duration::from_secs(3600)).then(|| {
        let end = clock::text(terms.expires);
        format!("it holds only until {end}. In --expires, m is minutes and M is months")
    })
}

/// Warns about certificate terms that are valid but probably unintended: a lifetime of under an
/// hour, a mistyped role, or a guest without a role.
pub fn likely_mistakes(terms: &Certificate, lifetime: Duration) -> Warnings {
    let is_like_role = |(key, value): &(&String, &String)| {
        let is_role = *key == "role"
            && value.trim_matches([' ', '"', '\'']) == *value
            && !value.is_empty()
            && !value.contains(['=', ',']);
        key.to_ascii_lowercase().trim_end_matches('s') == "role" && !is_role
    };
    let role = terms.metadata.iter().find(is_like_role).map(|(key, value)| {
        format!("allowed_roles goes by --meta role=NAME, letter for letter, and this has {key}={value:?}")
    });
    let no_role = (terms.guest && !terms.metadata.contains_key("role")).then(|| {
        "a guest's certificate reaches what is exposed to its role, and this has none; give --meta role=NAME".into()
    });
    short_life(terms, lifetime).into_iter().chain(role.or(no_role)).collect()
}
