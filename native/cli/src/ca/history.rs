//! Keeps ca.log short, by moving the certificates that renewals have replaced into the folder
//! history/. No command reads that folder, so it may be compressed or moved elsewhere.

use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::Path;

use barrel_quic_identity::clock::{self, Millis};
use barrel_quic_identity::disk;
use tempfile::NamedTempFile;

use super::register::Register;

/// Lines are moved only once there are this many, so that a small CA has few files.
pub const MIN_LINES: usize = 1000;

/// Moves the replaced certificates' lines, unchanged, from ca.log to a new file that is named after
/// `time`. The new file is on disk before ca.log is replaced, so a crash can repeat lines in the
/// history but cannot lose any. The caller must hold the folder's lock.
pub fn move_lines(folder: &Path, register: &Register, time: Millis) -> io::Result<()> {
    // If ca.log is a symbolic link, replace the file that it points to.
    let (log, history) = (folder.join("ca.log").canonicalize()?, folder.join("history"));
    let log_folder = log.parent().unwrap_or(folder);
    fs::create_dir_all(&history)?;
    let (kept, moved) = (NamedTempFile::new_in(log_folder)?, NamedTempFile::new_in(&history)?);
    let mut writers = [kept.as_file(), moved.as_file()].map(BufWriter::new);
    for (number, line) in (1..).zip(BufReader::new(File::open(&log)?).split(b'\n')) {
        let writer = &mut writers[usize::from(register.replaced.contains(&number))];
        writer.write_all(&line?)?;
        writer.write_all(b"\n")?;
    }
    let metadata = log.metadata()?;
    for writer in writers {
        let file = writer.into_inner()?;
        disk::copy_access(&metadata, file)?;
        file.sync_all()?;
    }
    let path = history.join(format!("{}-{time}.log", &clock::text(time)[.."YYYY-MM-DD".len()]));
    moved.persist_noclobber(&path)?;
    File::open(&history)?.sync_all()?;
    File::open(folder)?.sync_all()?;
    if let Err(error) = register.log.check_unchanged().and_then(|()| Ok(kept.persist(&log)?)) {
        fs::remove_file(&path)?;
        return Err(error);
    }
    File::open(log_folder)?.sync_all()
}
