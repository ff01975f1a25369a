//! Reports each change of the node's trust to the log.

use barrel_quic_identity::admission::Files;

use super::carrier::{Carrier, Notice, Source};

impl Carrier {
    /// Logs what has changed in the node's memory and in `files` since the last call, as coming from
    /// `source`. Call this method before a review, so that the log has a cause before its effects.
    pub fn report_changes(&self, files: Files, source: Source) {
        for change in self.trust.changes(files) {
            self.notify(Notice::TrustChanged(change, source.clone()));
        }
    }
}
