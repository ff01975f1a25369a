//! The wall clock, as it appears in messages and files.

use std::time::{Duration, SystemTime, UNIX_EPOCH};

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

/// The time as people read it, in UTC.
pub fn text(time: Millis) -> String {
    /// The last second that RFC 3339 can write.
    const LAST: u64 = 253_402_300_799;
    let time = UNIX_EPOCH + Duration::from_secs(LAST.min(time / 1000));
    humantime::format_rfc3339_seconds(time).to_string()
}
