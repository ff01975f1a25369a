//! Reads a command-line argument that may be a file, a named pipe, `-` for standard input, or the
//! value itself as text.

use std::fs::File;
use std::io::Read;
use std::os::unix::fs::FileTypeExt;
use std::path::{Path, PathBuf};

use barrel_quic_identity::ca::{Bundle, Document, Kind, armour};
use barrel_quic_identity::store::{IdentityLine, LineSource};
use barrel_quic_identity::{Error, ErrorKind, KeyName, PublicKey, Result, disk, keyfile};
use zeroize::Zeroizing;

/// The contents of an argument, and where they came from. The bytes are zeroed on drop, because
/// they may be a private key.
pub struct Input {
    bytes: Zeroizing<Vec<u8>>,
    from: Origin,
}

enum Origin {
    File(PathBuf),
    Pipe,
    Text,
}

impl Input {
    /// Reads an argument. An argument that is neither `-` nor an existing path is taken as literal
    /// text.
    pub fn read(argument: &str) -> Result<Self> {
        let path = Path::new(if argument == "-" { "/dev/stdin" } else { argument });
        if argument == "-" || path.metadata().is_ok_and(|file| file.file_type().is_fifo()) {
            return Ok(Self { bytes: read_pipe(path)?, from: Origin::Pipe });
        }
        Ok(match path.symlink_metadata() {
            Ok(_) => Self {
                bytes: disk::read_up_to(path, armour::MAX_TEXT)?,
                from: Origin::File(path.into()),
            },
            Err(_) => Self { bytes: argument.as_bytes().to_vec().into(), from: Origin::Text },
        })
    }

    /// Returns whether the input looks like an identity line, whether or not that line is valid.
    pub fn is_line(&self) -> bool {
        IdentityLine::is_meant(&self.bytes)
    }

    /// Returns whether the input looks like a trust bundle, whether or not that bundle is whole.
    pub fn is_bundle(&self) -> bool {
        Bundle::is_meant(&self.bytes)
    }

    pub fn into_bundle(self) -> Result<Bundle> {
        Bundle::parse(&self.bytes).map_err(|error| match &self.from {
            Origin::File(path) => error.within(path),
            _ => error,
        })
    }

    pub fn into_line(self) -> Result<LineSource> {
        match self.from {
            Origin::File(path) => LineSource::locate(&path),
            _ => Ok(LineSource::Text(self.bytes)),
        }
    }

    /// Reads the input as a reference to a key: the key itself, its fingerprint or its node ID. A
    /// certificate or an identity line stands for the key that it was issued for.
    pub fn key_name(self) -> Result<KeyName> {
        if self.is_bundle() {
            return Err(ErrorKind::BadKey.because("that is a trust bundle, and one key is needed"));
        }
        if self.is_line() {
            return Ok(KeyName::Key(self.into_line()?.read()?.0.identity.public()));
        }
        let documents = armour::unwrap(&self.bytes).and_then(|bytes| Document::decode_all(&bytes));
        match (documents, &self.from) {
            (Ok(documents), _) => one_subject(&documents).map(KeyName::Key),
            (_, Origin::File(path)) => keyfile::read_public(path).map(KeyName::Key),
            (_, Origin::Pipe) => KeyName::parse(&self.bytes),
            // The error message does not quote the argument, because the argument may be a private
            // key.
            (_, Origin::Text) => KeyName::parse(&self.bytes).map_err(|error| {
                error.kind.because(format!("there is no such file, and as text: {error}"))
            }),
        }
    }
}

/// Returns the key that the documents are about, or an error if they are about several keys.
/// Endorsements that follow the first document are ignored.
fn one_subject(documents: &[Document]) -> Result<PublicKey> {
    let is_other = |each: &Document| {
        each.kind() != Kind::Endorsement && each.subject() != documents[0].subject()
    };
    if documents.iter().any(is_other) {
        return Err(ErrorKind::BadKey.because("it is about several keys, and one is needed"));
    }
    Ok(documents[0].subject())
}

fn read_pipe(path: &Path) -> Result<Zeroizing<Vec<u8>>> {
    let mut bytes = Zeroizing::new(Vec::new());
    let read =
        File::open(path).and_then(|pipe| pipe.take(armour::MAX_TEXT + 1).read_to_end(&mut bytes));
    if read.map_err(Error::file("read", path))? as u64 > armour::MAX_TEXT {
        return Err(ErrorKind::File.because(disk::too_large(armour::MAX_TEXT)).within(path));
    }
    Ok(bytes)
}
