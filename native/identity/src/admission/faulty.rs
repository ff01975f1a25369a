//! Reports files in the key folder that are damaged or misplaced, and so do not have the effect
//! that the operator intended.

use super::Trust;
use super::guest::keeps_grant;
use crate::{Error, Warnings, store};

impl Trust {
    /// Returns a warning for each unreadable pin, unusable grant and misplaced file, and one
    /// warning if any revocation is from an unknown CA.
    pub fn faulty_files(&self) -> Warnings {
        let errors = match self.pins() {
            Ok(pins) => pins.into_iter().filter_map(|pin| pin.key.err()).collect(),
            Err(error) => vec![error],
        };
        let unread = errors.iter().map(|error| {
            format!("{error}. Live links go by what it held before, and new ones are refused")
        });
        let authority = self.authority().unwrap_or_default();
        let foreign = authority.revocations().find_map(|each| authority.check(each).err()).map(|error| {
            format!(
                "a revocation in revoked/ counts here alone, as peers cannot verify it: {error}. If the \
                 CA was rotated, give its endorsement to barrel_quic:rotate_ca/1"
            )
        });
        unread
            .chain(foreign)
            .chain(self.stale_bundle())
            .chain(self.faulty_grants())
            .chain(self.home().folder().into_iter().flat_map(store::misplaced::warnings))
            .collect()
    }

    /// Returns a warning if the bundle lacks something that this node knows.
    fn stale_bundle(&self) -> Option<String> {
        let (path, authority) = (self.home().bundle_file()?.display(), self.authority().ok()?);
        let bundle = authority.bundle()?;
        if let Some(key) = bundle.overlooked {
            let id = key.node_id();
            return Some(format!(
                "{path} renews node ID {id}, and lacks the revocation of that key, so it was made from a \
                 stale copy of the CA's folder. This node ignores that certificate, but the key can still \
                 get in by showing it. In the folder that makes the bundle, run: barrel-quic ca revoke {id}"
            ));
        }
        bundle.is_outdated.then(|| {
            format!(
                "{path} is older than a bundle that this node has read before. The node keeps the \
                 newer revocations and certificates, but a new VM would not have them"
            )
        })
    }

    /// Returns a warning for each file in the `grants` folder that cannot be used.
    pub fn faulty_grants(&self) -> Warnings {
        let warning = |error: Error| match keeps_grant(&error) {
            true => format!(
                "{error}. It admits no new link, but a guest that is linked keeps the rights that \
                 it had. To end those, remove the file"
            ),
            false => format!("{error}. It admits no guest"),
        };
        match self.grants() {
            Ok(files) => {
                files.into_iter().filter_map(|file| file.grant.err()).map(warning).collect()
            }
            Err(error) => vec![format!(
                "{error}. A grant that cannot be read admits no new link, but a guest that is \
                 linked keeps the rights that it had"
            )],
        }
    }
}
