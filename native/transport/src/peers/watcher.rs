//! Watches the key folder, the identity line's file and the bundle, and applies changes to them without
//! an operator having to call `reload/0`.
//!
//! The watcher polls, because file notifications such as inotify miss swapped symbolic links, new
//! mounts, and changes on network file systems.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::Duration;

use barrel_quic_identity::admission::Files;
use barrel_quic_identity::{ErrorKind, Result, Warnings};

use super::carrier::{Carrier, Notice, Source};

const INTERVAL: Duration = Duration::from_secs(1);
/// Changed files are read once they have stayed the same for this many polls, so that the program
/// that is writing them has time to finish.
const QUIET_POLLS: u32 = 2;
/// If the files keep changing, reading them is put off for at most this many polls.
const MAX_DEFERRED_POLLS: u32 = 3;
/// If reading the folder gave warnings, the folder is read again after this many polls even without
/// a change. The cause may have been a temporary system error.
const RETRY_POLLS: u32 = 3;
/// The maximum number of warnings from one reload, so that a folder full of wrong files cannot
/// flood the log.
const MAX_WARNINGS: usize = 20;

/// A handle to the thread that watches the key folder. Dropping the handle stops the thread.
pub struct Watcher {
    _stop: mpsc::Sender<()>,
}

/// The state that the watcher's thread keeps between polls.
#[derive(Default)]
struct Watch {
    /// The key folder's stamp at the last poll. A stamp is a hash of the files' metadata, and
    /// changes when any file does.
    polled_stamp: Option<u64>,
    /// The key folder's stamp when its files were last read.
    loaded_stamp: Option<u64>,
    /// The number of polls since the folder's stamp last changed.
    quiet_polls: u32,
    /// The number of polls in a row that found the folder different from when it was last read.
    stale_polls: u32,
    has_failed: bool,
    /// The warnings from the previous reload, which are not logged a second time.
    warnings: Warnings,
}

impl Watcher {
    /// Starts to watch the carrier's key folder. The watcher has its own thread, so that a file
    /// system that hangs blocks nothing else.
    pub fn start(carrier: Arc<Carrier>) -> Result<Self> {
        carrier.count_pins();
        let (stop, stopped) = mpsc::channel();
        let run = move || {
            let mut watch = Watch::default();
            while stopped.recv_timeout(INTERVAL) == Err(RecvTimeoutError::Timeout) {
                // Keep polling after a panic. The panic hook has already printed the message, and
                // the next poll may succeed.
                let _ = catch_unwind(AssertUnwindSafe(|| watch.poll(&carrier)));
            }
        };
        let thread = std::thread::Builder::new().name("barrel_quic_dir".into()).spawn(run);
        thread.map_err(|cause| {
            ErrorKind::System.because(format!("cannot start a thread: {cause}"))
        })?;
        Ok(Self { _stop: stop })
    }
}

impl Watch {
    fn poll(&mut self, carrier: &Arc<Carrier>) {
        let stamp = Some(carrier.trust.home().stamp());
        self.quiet_polls =
            if stamp == self.polled_stamp { self.quiet_polls.saturating_add(1) } else { 0 };
        self.stale_polls = if stamp == self.loaded_stamp { 0 } else { self.stale_polls + 1 };
        if stamp != self.polled_stamp {
            carrier.count_pins();
        }
        self.polled_stamp = stamp;
        let is_due = match self.stale_polls {
            0 => self.has_failed && self.quiet_polls.is_multiple_of(RETRY_POLLS),
            stale_polls => self.quiet_polls >= QUIET_POLLS || stale_polls > MAX_DEFERRED_POLLS,
        };
        if is_due {
            (self.loaded_stamp, self.stale_polls) = (stamp, 0);
            self.reload(carrier);
        }
    }

    /// Reads the key folder again, reviews all links, and logs what has changed or is wrong.
    fn reload(&mut self, carrier: &Arc<Carrier>) {
        let trust = &carrier.trust;
        let snapshot = || {
            let (keyring, authority) = (trust.keyring().ok()?, trust.authority().ok()?);
            let ca = authority.lineage().map(|lineage| lineage.current());
            let bundle = authority.bundle().map(|bundle| bundle.id.clone());
            Some((keyring.public_keys(), trust.credentials().ok()?, authority.digest(), ca, bundle))
        };
        let before = snapshot();
        let reload_error = trust.reload().err();
        let reload_error = reload_error
            .map(|error| format!("{error}. The node goes on with what it had read before"));
        let warnings: Vec<_> =
            reload_error.into_iter().chain(trust.faulty_files()).take(MAX_WARNINGS).collect();
        let after = snapshot();
        if let (Some((old, ..)), Some((new, credentials, ..))) = (&before, &after)
            && !new.contains(&old[0])
            && credentials.is_empty()
        {
            carrier.notify(Notice::FaultyFile(format!(
                "node.key has changed, from node ID {} to {}. Peers that have pinned the old key keep \
                 their links, and will refuse the next",
                old[0].node_id(),
                new[0].node_id()
            )));
        }
        if after != before {
            carrier.notify(Notice::Reloaded);
        }
        carrier.report_changes(Files::All, Source::File);
        carrier.review();
        for warning in warnings.iter().filter(|warning| !self.warnings.contains(warning)) {
            carrier.notify(Notice::FaultyFile(warning.clone()));
        }
        (self.has_failed, self.warnings) = (!warnings.is_empty(), warnings);
    }
}
