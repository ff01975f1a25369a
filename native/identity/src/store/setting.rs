//! Interprets the path in a setting such as `auth_key_dir`. Stray quotes and spaces are removed,
//! and other common mistakes, such as an unexpanded variable, are reported.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use crate::{Error, ErrorKind, Result, disk, secret};

const MAX_PATH: usize = 4096;
/// Words that templates and programming languages produce for a missing value.
const UNSET: [&str; 7] = ["nil", "null", "none", "undefined", "false", "<nil>", "<no value>"];
/// Fragments that show that a path contains an unexpanded variable or template, or a trailing
/// comment.
const UNEXPANDED: [&str; 6] = ["$", "{{", "<%", "#{", " #", "`"];

/// Returns the folder that a setting refers to, without the spaces and quotes that config files and
/// environment variables often leave around a path.
///
/// `key` is the name of the key file that the folder should hold. A folder that already holds that
/// file is in use, so its name is accepted however odd it looks.
pub fn folder(setting: &Path, key: &str) -> Result<PathBuf> {
    let bytes = setting.as_os_str().as_bytes();
    if bytes.len() > MAX_PATH {
        return Err(
            ErrorKind::BadOption.because(format!("a folder's path has at most {MAX_PATH} bytes"))
        );
    }
    let bad =
        |cause: &str| Err(ErrorKind::BadOption.because(format!("the folder {setting:?} {cause}")));
    let intended = trim(setting);
    let trimmed = &*intended.to_string_lossy();
    let is_in_use = |folder: &Path| !folder.as_os_str().is_empty() && folder.join(key).exists();
    match (is_in_use(setting), is_in_use(intended)) {
        (true, true) if !is_same(setting, intended) => {
            return bad(&format!(
                "and the folder {intended:?} each have a {key}; remove the wrong one"
            ));
        }
        (true, _) => return Ok(setting.into()),
        (false, true) => return Ok(intended.into()),
        (false, false) => {}
    }
    let first = trimmed.split('/').next().unwrap_or_default();
    if trimmed.is_empty() || UNSET.iter().any(|word| first.eq_ignore_ascii_case(word)) {
        bad("is what an unset variable leaves; give a path, or leave the setting out")
    } else if first.starts_with('~') || UNEXPANDED.iter().any(|mark| trimmed.contains(mark)) {
        bad("has a ~, a variable or a comment that nothing has expanded; give the full path")
    } else if trimmed.contains(|c: char| c.is_control() || c == '"')
        || trimmed.ends_with([',', ';'])
    {
        bad("has a stray character in it")
    } else if secret::redact(trimmed.into()) != trimmed {
        bad("is an identity line")
    } else if intended.is_file() {
        bad("is a file; give the folder that holds it")
    } else {
        Ok(intended.into())
    }
}

/// Returns the absolute path of the file that a setting refers to. Spaces and quotes around the path
/// are removed, unless a file with exactly that name exists.
pub(super) fn file(setting: &Path) -> Result<PathBuf> {
    let intended = if disk::exists(setting) { setting } else { trim(setting) };
    std::path::absolute(intended).map_err(Error::file("locate", intended))
}

/// Removes white space, quotes and invisible characters from both ends of a path.
fn trim(setting: &Path) -> &Path {
    let is_wrapping = |c: char| {
        c.is_whitespace() || "\"'\u{feff}\u{200b}\u{2018}\u{2019}\u{201c}\u{201d}".contains(c)
    };
    let bytes = setting.as_os_str().as_bytes();
    let text = setting.to_str().map(|text| text.trim_matches(is_wrapping).as_bytes());
    Path::new(OsStr::from_bytes(text.unwrap_or(bytes.trim_ascii())))
}

fn is_same(one: &Path, other: &Path) -> bool {
    one.canonicalize().ok() == other.canonicalize().ok()
}
