//! The wall clock, as it appears in messages and files.

use std::time::{SystemTime, UNIX_EPOCH};

/// Milliseconds since the Unix epoch.
pub type Millis = u64;

/// The present time.
pub fn now() -> Millis {
    millis(SystemTime::now())
}

/// Converts a system time; one before the epoch counts as the epoch.
pub fn millis(time: SystemTime) -> Millis {
    let since_epoch = time.duration_since(UNIX_EPOCH).unwrap_or_default();
    since_epoch.as_millis().try_into().unwrap_or(Millis::MAX)
}
