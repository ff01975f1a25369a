//! The identity line: one line of text that holds a node's private key, its certificate, and the
//! CA's key and statements. docs/protocol.md specifies the format.

use std::fmt;
use std::path::{Path, PathBuf};

use base64ct::{Base64UrlUnpadded, Encoding};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::base::{base64, text};
use crate::ca::document::Unverified;
use crate::ca::{Authority, Document, Kind, Lineage, armour};
use crate::secret::{LINE_MARK, find_line};
use crate::{Error, ErrorKind, Identity, Keyring, PublicKey, Result, disk};

const VERSION: &str = "1";
/// The length in bytes of the checksum at the end of a line, which is a truncated SHA-256.
const CHECKSUM: usize = 8;

/// The decoded contents of an identity line.
#[derive(Clone, Debug)]
pub struct IdentityLine {
    /// The node's key pair.
    pub identity: Identity,
    /// The public key of the CA that certified the node.
    pub ca: PublicKey,
    /// The node's certificate.
    pub certificate: Document,
    /// The CA's endorsements, oldest first, and then its revocations.
    pub statements: Vec<Document>,
}

/// The setting from which a node reads its identity line.
pub enum LineSource {
    /// The line itself, from the option `auth_identity`.
    Text(Zeroizing<Vec<u8>>),
    /// The path of a file that holds the line, from the option `auth_identity_file`.
    File(PathBuf),
}

impl fmt::Debug for LineSource {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_tuple("LineSource").field(&self.file()).finish()
    }
}

impl LineSource {
    /// Creates a file source from the path in a setting.
    pub fn locate(setting: &Path) -> Result<Self> {
        super::setting::file(setting).map(Self::File)
    }

    /// The path of the file that holds the line, or `None` if the line was given directly.
    pub fn file(&self) -> Option<&Path> {
        match self {
            Self::Text(_) => None,
            Self::File(path) => Some(path),
        }
    }

    /// Reads and parses the identity line. Also returns a keyring with the line's key pair.
    pub fn read(&self) -> Result<(IdentityLine, Keyring)> {
        let line = match self {
            Self::Text(text) => IdentityLine::parse(text)?,
            Self::File(path) => IdentityLine::parse(&disk::read_up_to(path, armour::MAX_TEXT)?)
                .map_err(|error| error.within(path))?,
        };
        let warnings = self.file().and_then(disk::secrecy_warning).into_iter().collect();
        let keyring = Keyring {
            created_at: line.certificate.issued(),
            warnings,
            ..Keyring::of(line.identity.clone())
        };
        Ok((line, keyring))
    }
}

impl IdentityLine {
    /// Encodes the identity line. The result has only characters that need no quoting in a shell,
    /// in YAML or in an env file.
    pub fn encode(&self) -> Zeroizing<String> {
        let documents =
            Document::encode_all([&self.certificate].into_iter().chain(&self.statements));
        let body = Zeroizing::new([self.identity.seed(), &self.ca.0, &documents[..]].concat());
        let whole = Zeroizing::new([&body, &Sha256::digest(&body)[..CHECKSUM]].concat());
        let encoded = Zeroizing::new(Base64UrlUnpadded::encode_string(&whole));
        Zeroizing::new([LINE_MARK, VERSION, "_", &encoded].concat())
    }

    /// True if the bytes look like an identity line, even a damaged one.
    pub fn is_meant(bytes: &[u8]) -> bool {
        plain_text(bytes).is_some()
    }

    /// Parses an identity line, tolerating the quoting, wrapping and base64 encoding that secret
    /// stores add. Error messages never include any part of the line.
    pub fn parse(bytes: &[u8]) -> Result<Self> {
        let text = plain_text(bytes).ok_or_else(|| {
            bad("this is not an identity line, or its beginning is lost. One begins with bqid1, and \
                 `barrel-quic ca issue` makes it; the name of a file belongs in auth_identity_file")
        })?;
        let (start, body) = find_line(&text).unwrap_or_default();
        if text[start + LINE_MARK.len()..body - 1] != *VERSION {
            return Err(bad("the identity line is from a later release, or has been changed"));
        }
        let mut encoded = Zeroizing::new(String::with_capacity(text.len()));
        for part in text[body..].split("\\r").flat_map(|part| part.split("\\n")) {
            encoded.extend(part.chars().filter(|&c| c.is_ascii_alphanumeric() || "-_".contains(c)));
        }
        Self::decode(&encoded).ok_or_else(|| match find_line(&text[body..]) {
            Some(_) => bad("there are several identity lines, and one is needed"),
            None => {
                bad("the identity line is cut short or has been changed: its checksum is wrong")
            }
        })
    }

    fn decode(encoded: &str) -> Option<Self> {
        let whole = Zeroizing::new(Base64UrlUnpadded::decode_vec(encoded).ok()?);
        let (body, checksum) = whole.split_last_chunk::<CHECKSUM>()?;
        if !Sha256::digest(body).starts_with(checksum) {
            return None;
        }
        let (seed, rest) = body.split_first_chunk()?;
        let (ca, documents) = rest.split_first_chunk()?;
        let verdicts = Unverified::verify_stored(Unverified::split(documents).ok()?);
        let mut documents = verdicts.into_iter().collect::<Result<Vec<_>>>().ok()?.into_iter();
        let certificate = documents.next().filter(|first| first.kind() == Kind::Certificate)?;
        Some(Self {
            identity: Identity::from_seed(seed),
            ca: PublicKey(*ca),
            certificate,
            statements: documents.collect(),
        })
    }

    /// Loads the line into `authority`, in place of ca.pub and node.cert, and adds the line's
    /// revocations.
    pub(super) fn apply(&self, authority: &mut Authority) {
        let of_kind = |kind| self.statements.iter().filter(move |each| each.kind() == kind);
        authority.lineage = Some(Lineage::new(self.ca));
        authority.has_line = true;
        authority.own =
            [&self.certificate].into_iter().chain(of_kind(Kind::Endorsement)).cloned().collect();
        for revocation in of_kind(Kind::Revocation) {
            authority.keep_revocation(revocation);
        }
    }
}

/// Decodes the bytes into text that contains the start of an identity line, or returns `None`. One
/// layer of base64 is removed if needed, because the value of a Kubernetes Secret may still be
/// encoded.
fn plain_text(bytes: &[u8]) -> Option<Zeroizing<String>> {
    let has_line = |text: &Zeroizing<String>| find_line(text).is_some();
    let text = text::decode(bytes)
        .filter(|_| bytes.len() > 64 || bytes.starts_with(LINE_MARK.as_bytes()))?;
    if has_line(&text) {
        return Some(text);
    }
    let encoded = text::without_whitespace(text.trim_matches(['"', '\'']));
    text::decode(&base64::decode(&encoded)?).filter(has_line)
}

fn bad(cause: &str) -> Error {
    ErrorKind::BadIdentity.because(cause)
}
