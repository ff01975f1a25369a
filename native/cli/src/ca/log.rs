//! Reads and appends to ca.log, which has one line of JSON for each action of the CA, such as
//! signing or revoking.

use std::fs::{self, File, OpenOptions};
use std::io::{self, BufRead, BufReader, Read, Write};
use std::path::{Path, PathBuf};

use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::{Error, Result, disk};
use serde_json::Value;

/// The maximum size of ca.log in bytes, which is enough for over a million entries.
const MAX_FILE: u64 = 1 << 30;
/// The maximum length of a line of ca.log in bytes. The limit is several times the longest line
/// that the command writes.
const MAX_LINE: usize = 64 << 10;
/// The number of entries that are held in memory, and verified, together.
const BATCH: usize = 1024;
/// A file that has no entry in this many lines is not a log.
const MAX_LINES_BEFORE_ENTRY: usize = 1000;

/// What is known about the log as a whole. The entries themselves are not kept.
#[derive(Default)]
pub struct CaLog {
    path: PathBuf,
    /// The number of entries.
    pub count: usize,
    /// The latest time of any entry.
    pub last_time: Millis,
    /// When `ca renew` last renewed all keys, or 0 if it never has.
    pub last_renewal: Millis,
    /// True if the log has the entry of `ca init`.
    pub has_init: bool,
    /// The number of the first line that cannot be parsed.
    pub damaged: Option<usize>,
    /// True if the file lacks a final newline, as after a crash in the middle of a write. The next
    /// entry must then start with a newline.
    ends_mid_line: bool,
    /// The size of the file in bytes when this command last read or wrote it.
    size: u64,
}

/// One line of the log. Nothing in an entry has been verified.
#[derive(Default)]
pub struct Entry {
    pub line: usize,
    pub act: String,
    pub key: String,
    pub document: String,
    pub no_renew: bool,
}

impl CaLog {
    /// Reads the log at `path`, and passes its entries to `take` in batches. A missing file counts
    /// as an empty log. A line that cannot be parsed, for example because a crash cut it short, is
    /// skipped and noted in `damaged`.
    pub fn read(path: &Path, take: impl FnMut(&[Entry])) -> Result<Self> {
        let mut log = Self { path: path.into(), ..Self::default() };
        if disk::exists(path) {
            log.scan(take).map_err(Error::file("read", path))?;
        }
        Ok(log)
    }

    fn scan(&mut self, mut take: impl FnMut(&[Entry])) -> io::Result<()> {
        // Check the file type before opening, because opening a named pipe can block for ever.
        let metadata = fs::metadata(&self.path)?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        if metadata.len() > MAX_FILE {
            return Err(io::Error::other(disk::too_large(MAX_FILE)));
        }
        self.size = metadata.len();
        let mut file = BufReader::new(File::open(&self.path)?);
        let (mut bytes, mut batch) = (Vec::new(), Vec::new());
        for number in 1.. {
            bytes.clear();
            if file.by_ref().take(MAX_LINE as u64).read_until(b'\n', &mut bytes)? == 0 {
                break;
            }
            if self.count == 0 && number > MAX_LINES_BEFORE_ENTRY {
                return Err(io::Error::other(
                    "it is not a CA's log; restore the log from a backup",
                ));
            }
            self.ends_mid_line = !bytes.ends_with(b"\n");
            let is_too_long = self.ends_mid_line && file.skip_until(b'\n')? > 0;
            let text = bytes.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&bytes).trim_ascii();
            if text.is_empty() && !is_too_long {
                continue;
            }
            let json = serde_json::from_slice(text).ok().filter(|_| !is_too_long);
            match json.and_then(|json| self.note(number, &json)) {
                Some(entry) => batch.push(entry),
                None => self.damaged = self.damaged.or(Some(number)),
            }
            if batch.len() == BATCH {
                take(&std::mem::take(&mut batch));
            }
        }
        take(&batch);
        Ok(())
    }

    /// Updates the totals from one line, and returns its entry, or `None` if it is not an entry.
    fn note(&mut self, line: usize, json: &Value) -> Option<Entry> {
        let time = json["time_ms"].as_u64()?;
        self.count += 1;
        self.last_time = self.last_time.max(time);
        self.has_init |= json["act"] == "init";
        if json["renew_all"] == true {
            self.last_renewal = self.last_renewal.max(time);
        }
        let text = |name: &str| json[name].as_str().unwrap_or_default().to_owned();
        Some(Entry {
            line,
            act: text("act"),
            key: text("key"),
            document: text("document"),
            no_renew: json["no_renew"] == true,
        })
    }

    /// Returns the timestamp for the next entry, which is later than every existing entry even if
    /// the clock has been set back. A revocation covers only the certificates that have an earlier
    /// time.
    pub fn next_time(&self) -> Millis {
        clock::now().max(self.last_time.saturating_add(1))
    }

    /// Fails if another command has written to the log since this one read it. The folder's lock
    /// normally prevents that, but it does not work on every file system.
    pub fn check_unchanged(&self) -> io::Result<()> {
        if fs::metadata(&self.path)?.len() == self.size {
            return Ok(());
        }
        Err(io::Error::other("another command has changed it meanwhile; run this one again"))
    }

    /// Adds `action` and `time` to each JSON object in `entries`, appends them to the log, and
    /// syncs the file to disk once. If that fails, as on a full disk, the log is left as it was.
    pub fn append(
        &mut self,
        action: &str,
        time: Millis,
        entries: impl IntoIterator<Item = Value>,
    ) -> Result<()> {
        let mut text = String::from(if self.ends_mid_line { "\n" } else { "" });
        for mut entry in entries {
            (entry["act"], entry["time_ms"]) = (action.into(), time.into());
            self.note(0, &entry);
            text += &format!("{entry}\n");
        }
        let write = || {
            let mut file = OpenOptions::new().append(true).create(true).open(&self.path)?;
            self.check_unchanged()?;
            file.write_all(text.as_bytes()).and_then(|()| file.sync_all()).inspect_err(|_| {
                // If this fails too, the next command reports the torn line.
                let _ = file.set_len(self.size);
            })
        };
        write().map_err(Error::file("write", &self.path))?;
        (self.ends_mid_line, self.size) = (false, self.size + text.len() as u64);
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_appends_nothing_to_a_log_that_has_changed_since_it_was_read() {
        let folder = tempfile::tempdir().unwrap();
        let path = folder.path().join("ca.log");
        let [mut first, mut second] = [(); 2].map(|()| CaLog::read(&path, |_| ()).unwrap());
        let entry = || [serde_json::json!({})];
        first.append("revoke", 1, entry()).unwrap();
        let error = second.append("sign", 2, entry()).unwrap_err();
        assert!(error.message.contains("another command has changed it"), "{error}");
        first.append("sign", 3, entry()).unwrap();
        assert_eq!(CaLog::read(&path, |_| ()).unwrap().count, 2);
    }
}
