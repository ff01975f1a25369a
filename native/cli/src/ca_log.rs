//! ca.log: a line of JSON for each act of the CA.

use std::fs::{self, OpenOptions};
use std::io::Write;
use std::path::{Path, PathBuf};

use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::{Error, PublicKey, Result, disk, keyfile};
use serde_json::Value;

pub struct CaLog {
    path: PathBuf,
    entries: Vec<Value>,
    ends_mid_line: bool,
}

impl CaLog {
    /// A missing log is empty, and a line that a crash has torn is passed over.
    pub fn read(path: &Path) -> Result<Self> {
        let bytes = match disk::exists(path) {
            true => fs::read(path).map_err(Error::file("read", path))?,
            false => Vec::new(),
        };
        let text = String::from_utf8_lossy(&bytes);
        let lines = text.trim_start_matches('\u{feff}').lines();
        let entries = lines.filter_map(|line| serde_json::from_str::<Value>(line).ok());
        let entries = entries.filter(|entry| entry["time_ms"].is_u64()).collect();
        let ends_mid_line = bytes.last().is_some_and(|&last| last != b'\n');
        Ok(Self { path: path.into(), entries, ends_mid_line })
    }

    pub fn count(&self) -> usize {
        self.entries.len()
    }

    /// Later than every act so far, even if the clock has gone back: a revocation must come after
    /// the certificates that it is to cover.
    pub fn next_time(&self) -> Millis {
        let times = self.entries.iter().filter_map(|entry| entry["time_ms"].as_u64());
        times.map(|time| time.saturating_add(1)).fold(clock::now(), Millis::max)
    }

    /// The keys that the acts were about.
    pub fn keys(&self) -> impl Iterator<Item = PublicKey> {
        let texts = self.entries.iter().filter_map(|entry| entry["key"].as_str());
        texts.filter_map(|text| keyfile::parse_public(text.as_bytes()).ok())
    }

    pub fn append(&mut self, act: &str, time: Millis, mut entry: Value) -> Result<()> {
        (entry["act"], entry["time_ms"]) = (act.into(), time.into());
        let line = format!("{}{entry}\n", if self.ends_mid_line { "\n" } else { "" });
        let write = || {
            let mut file = OpenOptions::new().append(true).create(true).open(&self.path)?;
            file.write_all(line.as_bytes())?;
            file.sync_all()
        };
        write().map_err(Error::file("write", &self.path))?;
        self.entries.push(entry);
        self.ends_mid_line = false;
        Ok(())
    }
}
