//! The admission rule for guest links, and the rights that an admitted guest has.
//!
//! A host that this node has dialled must have the dialled key or role, and gains no rights by being
//! dialled. A guest that dials in needs a certificate whose role has an exposed name, a live dist
//! link, or a grant. A revoked key is refused in both directions.

use std::collections::BTreeSet;

use super::Trust;
use crate::ca::{Certified, Vetting};
use crate::store::HandlerName;
use crate::{ErrorKind, PublicKey, Reason, Refusal, clock};

/// The peer on a guest link, whose signatures have been verified. A guest has no node name, so it
/// cannot be passed to the functions that admit a peer to distribution.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Guest {
    pub(crate) keys: Vec<PublicKey>,
    pub(crate) credentials: Vec<u8>,
}

impl Guest {
    /// The keys that the guest proved, newest first. There is at least one.
    pub fn keys(&self) -> &[PublicKey] {
        &self.keys
    }

    /// The certificate and endorsements that the guest presented, which have not been checked.
    pub fn credentials(&self) -> &[u8] {
        &self.credentials
    }
}

/// The key or the role that the dialled host of a guest link must prove.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Dialled {
    /// The host must prove this key.
    Key(PublicKey),
    /// The host must have a valid certificate with this role, for as long as the link lasts.
    Role(String),
}

impl Dialled {
    /// Checks that the host is the one that was dialled, and returns the key that identifies it.
    fn check(&self, keys: &[PublicKey], certificate: &Vetting) -> Result<PublicKey, Refusal> {
        let found = keys[0].node_id();
        match (self, certificate) {
            (Self::Key(key), _) if keys.contains(key) => Ok(*key),
            (Self::Key(key), _) => Err(Reason::KeyMismatch.because(format!(
                "node ID {} was dialled, and node ID {found} has answered",
                key.node_id()
            ))),
            (Self::Role(role), Ok(certified)) => match certified.terms.metadata.get("role") {
                Some(has) if has == role => Ok(certified.key),
                other => Err(Reason::RoleNotAllowed.because(format!(
                    "the role {role:?} was dialled, and node ID {found} has {}",
                    other.map_or("no role".into(), |has| format!("the role {has:?}"))
                ))),
            },
            (Self::Role(role), Err(fault)) => Err(fault.reason.because(format!(
                "the role {role:?} was dialled, and node ID {found} has no valid certificate{}{}",
                if fault.detail.is_empty() { "" } else { ": " },
                fault.detail
            ))),
        }
    }
}

/// The grants, certificate and membership that an admitted guest has on this node. Each call or
/// stream is checked against these rights separately.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rights {
    /// The key that identifies the guest: the key that this node dialled, or else the key that got
    /// the guest admitted. The guest cannot choose a different identity by proving additional keys.
    pub key: PublicKey,
    /// The handler names in the guest's grants, or `None` if none of its keys has a grant.
    pub granted: Option<BTreeSet<HandlerName>>,
    /// The guest's certificate, if it presented a valid one.
    pub certificate: Option<Certified>,
    /// True if the guest presented a certificate that has expired, and was admitted without it.
    pub has_expired: bool,
    /// True if one of the guest's keys has a live dist link to this node.
    pub is_member: bool,
    /// True if the guest was admitted because a name is exposed to the role in its certificate.
    pub by_role: bool,
}

/// The questions that guest admission asks about the running node.
pub trait Surroundings {
    /// True if this node has a live dist link to a peer with this key.
    fn is_member(&self, key: &PublicKey) -> bool;
    /// True if at least one handler name is exposed to this role.
    fn serves_role(&self, role: &str) -> bool;
    /// True if the application may not have exposed its handlers yet.
    fn is_booting(&self) -> bool {
        false
    }
    /// True if this node takes no new guests, because it is about to stop.
    fn is_draining(&self) -> bool {
        false
    }
    /// Fails if the limits on guest links leave no room for a guest that dials in with these rights.
    fn check_room(&self, _newcomer: &Rights) -> Result<(), Refusal> {
        Ok(())
    }
}

/// True if a live link keeps its grant after this error, because a read error may be temporary.
pub(super) fn keeps_grant(error: &crate::Error) -> bool {
    matches!(error.kind, ErrorKind::File | ErrorKind::System)
}

impl Trust {
    /// Decides whether to admit a guest, and returns its rights. `dialled` is `None` unless this
    /// node is the dialler. When a live link is checked again, `before` holds
    /// the rights that the guest had until now.
    pub fn admit_guest(
        &self,
        guest: &Guest,
        dialled: Option<&Dialled>,
        before: Option<&Rights>,
        node: &dyn Surroundings,
    ) -> Result<Rights, Refusal> {
        let decision = self.decide_on_guest(guest, dialled, before, node);
        let rights = decision.inspect_err(|_| self.memory.remember_refused(&guest.keys))?;
        if node.is_draining() && dialled.is_none() && before.is_none() && !rights.is_member {
            return Err(Reason::Unavailable.because("this node is draining"));
        }
        Ok(rights)
    }

    fn decide_on_guest(
        &self,
        Guest { keys, credentials }: &Guest,
        dialled: Option<&Dialled>,
        before: Option<&Rights>,
        node: &dyn Surroundings,
    ) -> Result<Rights, Refusal> {
        let authority = self.authority().map_err(|error| error.refuse(Reason::BadCertificate))?;
        let vetted = authority.vet_guest(keys, credentials, clock::now());
        // A host with another key than the dialled one is a `key_mismatch`, even if that key is revoked.
        let shown = vetted.clone().flatten();
        let dialled = dialled.map(|dialled| dialled.check(keys, &shown)).transpose()?;
        let certificate = vetted?;
        let member = keys.iter().copied().find(|key| node.is_member(key));
        // A guest that was admitted by its role stays admitted while it has a valid certificate with
        // that role, so that briefly withdrawing a name does not close the links of its guests.
        let by_role = certificate.as_ref().ok().filter(|certified| {
            let role = certified.terms.metadata.get("role");
            let earlier =
                before.filter(|before| before.by_role).and_then(|it| it.certificate.as_ref());
            earlier.is_some_and(|earlier| earlier.terms.metadata.get("role") == role)
                || role.is_some_and(|role| node.serves_role(role))
        });
        let grants = self.grants_of(keys, before);
        let grant = grants.clone().unwrap_or_default();
        let ground = by_role.map(|certified| certified.key).or(member);
        let by_role = by_role.is_some();
        match (dialled.or(ground).or(grant.as_ref().map(|(key, _)| *key)), certificate) {
            (Some(key), certificate) => Ok(Rights {
                key: before.map_or(key, |before| before.key),
                granted: grant.map(|(_, names)| names),
                has_expired: certificate
                    .as_ref()
                    .is_err_and(|fault| fault.reason == Reason::Expired),
                certificate: certificate.ok(),
                is_member: member.is_some(),
                by_role,
            }),
            (None, Err(fault)) if fault.reason != Reason::NoCertificate => Err(fault),
            (None, Ok(certified))
                if before.is_none()
                    && node.is_booting()
                    && certified.terms.metadata.contains_key("role") =>
            {
                Err(Reason::Unavailable.because("nothing is exposed to the guest's role yet"))
            }
            (None, certificate) => {
                let is_unchecked = authority.lineage().is_none() && !credentials.is_empty();
                let not_admitted = || self.not_admitted(&keys[0], certificate.ok(), is_unchecked);
                Err(grants.err().unwrap_or_else(not_admitted))
            }
        }
    }

    /// Reads the grants of a guest's keys. Returns the newest key that has a grant, and the names
    /// from all of the grants.
    ///
    /// If a file cannot be read, a live link keeps the grant that it had. A file that can be read
    /// but is damaged grants nothing.
    fn grants_of(
        &self,
        keys: &[PublicKey],
        before: Option<&Rights>,
    ) -> Result<Option<(PublicKey, BTreeSet<HandlerName>)>, Refusal> {
        let read: crate::Result<Vec<_>> = keys.iter().map(|key| self.home().grant(key)).collect();
        match (read, before) {
            (Ok(grants), _) => {
                let key = grants.iter().flatten().next().map(|grant| grant.key);
                let names = grants.into_iter().flatten().flat_map(|grant| grant.names);
                Ok(key.map(|key| (key, names.collect())))
            }
            (Err(error), Some(before)) if keeps_grant(&error) => {
                Ok(before.granted.clone().map(|names| (before.key, names)))
            }
            (Err(error), _) => Err(error.refuse(Reason::NotAdmitted)),
        }
    }

    /// The refusal for a guest that has no grant and no exposed role. `is_unchecked` is true if the
    /// guest presented a certificate that this node has no ca.pub to check.
    fn not_admitted(
        &self,
        key: &PublicKey,
        shown: Option<Certified>,
        is_unchecked: bool,
    ) -> Refusal {
        let shown = match shown.as_ref().map(|certified| certified.terms.metadata.get("role")) {
            Some(Some(role)) => format!(", and nothing is exposed to its role {role:?}"),
            Some(None) => ", and its certificate has no role".into(),
            None if is_unchecked => ", and this node has no ca.pub to check its certificate".into(),
            None => String::new(),
        };
        let fix = self
            .home()
            .folder()
            .map(|_| format!(". To let it in: barrel_quic:grant(\"{}\", Names)", key.to_text()));
        Reason::NotAdmitted.because(format!(
            "the key with node ID {} has no grant{shown}{}",
            key.node_id(),
            fix.unwrap_or_default()
        ))
    }
}
