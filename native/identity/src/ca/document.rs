//! The binary encoding and the signatures of certificates, revocations and endorsements. Each
//! document has exactly one valid encoding, so documents can be compared by their bytes.

use std::collections::BTreeMap;
use std::sync::Arc;

use base64ct::{Base64, Encoding};
use bytes::BufMut;
use ed25519_dalek::{Signature, VerifyingKey};
use sha2::{Digest, Sha256};

use super::signer::{Message, Signer};
use crate::{Error, ErrorKind, Pattern, PublicKey, Result, base::reader::Reader, clock::Millis};

const VERSION: u8 = 1;
/// The maximum size of a document in bytes. The limit ensures that a certificate and its
/// endorsements fit in a HELLO message.
const MAX_LENGTH: usize = 2048;
/// A guest certificate has its own kind code and its own signature label. A release without guest
/// links therefore cannot read it, and changing the code cannot turn it into a node's certificate.
pub(super) const GUEST_CODE: u8 = 4;
pub(super) const GUEST_NAME: &str = "guest certificate";

/// The key-value pairs that a certificate states about its node, such as `role` and `zone`.
pub type Metadata = BTreeMap<String, String>;

/// The kinds of document that a CA signs.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    /// A certificate lets the holder of a key in.
    Certificate = 1,
    /// A revocation shuts the holder of a key out.
    Revocation = 2,
    /// An endorsement names a new CA as the successor of the CA that signs it.
    Endorsement = 3,
}

impl Kind {
    pub(crate) const ALL: [Self; 3] = [Self::Certificate, Self::Revocation, Self::Endorsement];

    /// The name of the document kind, as used in messages and in signature labels.
    pub fn name(self) -> &'static str {
        match self {
            Self::Certificate => "certificate",
            Self::Revocation => "revocation",
            Self::Endorsement => "endorsement",
        }
    }
}

/// The conditions under which a certificate admits its key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Certificate {
    /// The time at which the certificate expires.
    pub expires: Millis,
    /// The node names that the key's holder may use.
    pub names: Pattern,
    /// Other facts that the CA states about the node, such as its role.
    pub metadata: Metadata,
    /// True for a guest certificate, which is valid only on guest links. Its `names` are just a
    /// label, and are not checked.
    pub guest: bool,
}

/// The statement that a document makes about its subject key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Terms {
    /// The subject key is admitted under these conditions.
    Certificate(Certificate),
    /// The subject key is revoked.
    Revocation,
    /// The subject key is the next CA. The issuer's certificates stay valid until the given
    /// deadline at the latest.
    Endorsement(Millis),
}

/// A document with a valid signature from its issuer. The caller must still check that the issuer
/// is a trusted CA.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Document(Arc<Fields>);

#[derive(Debug, PartialEq, Eq)]
struct Fields {
    issuer: PublicKey,
    subject: PublicKey,
    issued: Millis,
    terms: Terms,
    bytes: Vec<u8>,
}

/// A document whose signatures have not been checked.
pub(crate) struct Unverified(Fields);

impl Document {
    /// Creates a certificate for `key`, signed by `ca`.
    pub fn certify(
        ca: &dyn Signer,
        key: PublicKey,
        now: Millis,
        terms: Certificate,
    ) -> Result<Self> {
        terms.metadata.iter().try_for_each(|(key, value)| check_metadata(key, value))?;
        if terms.metadata.len() > u8::MAX.into() {
            return Err(too_long());
        }
        Self::sign(&[ca], key, now, Terms::Certificate(terms))
    }

    /// Creates a revocation of `key`, signed by `ca`.
    pub fn revoke(ca: &dyn Signer, key: PublicKey, now: Millis) -> Result<Self> {
        Self::sign(&[ca], key, now, Terms::Revocation)
    }

    /// Creates an endorsement that makes `new` the successor of `old`. Both CAs sign it, so that a
    /// node that trusts only the new CA can also trust the old one.
    pub fn endorse(
        old: &dyn Signer,
        new: &dyn Signer,
        now: Millis,
        deadline: Millis,
    ) -> Result<Self> {
        Self::sign(&[old, new], new.public(), now, Terms::Endorsement(deadline))
    }

    /// Decodes concatenated documents and verifies their signatures.
    pub fn decode_all(bytes: &[u8]) -> Result<Vec<Self>> {
        Unverified::split(bytes)?.into_iter().map(Unverified::verify).collect()
    }

    /// Concatenates the encodings of documents, in the form that [`Self::decode_all`] reads.
    pub fn encode_all<'a>(documents: impl IntoIterator<Item = &'a Self>) -> Vec<u8> {
        documents.into_iter().map(Self::bytes).collect::<Vec<_>>().concat()
    }

    /// The kind of the document. A guest certificate has the kind [`Kind::Certificate`].
    pub fn kind(&self) -> Kind {
        self.0.terms.kind()
    }

    /// The name of the document's kind for messages. Unlike [`Self::kind`], the name tells a guest
    /// certificate from a node's.
    pub fn name(&self) -> &'static str {
        self.0.terms.name()
    }

    /// True if the document is a guest certificate.
    pub fn is_for_guest(&self) -> bool {
        self.0.terms.is_for_guest()
    }

    /// The public key of the CA that signed the document.
    pub fn issuer(&self) -> PublicKey {
        self.0.issuer
    }

    /// The public key that the document is about.
    pub fn subject(&self) -> PublicKey {
        self.0.subject
    }

    /// The time at which the document was signed, by the CA's clock.
    pub fn issued(&self) -> Millis {
        self.0.issued
    }

    /// The statement that the document makes about its subject.
    pub fn terms(&self) -> &Terms {
        &self.0.terms
    }

    /// The binary encoding of the document, including its signatures.
    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    pub(crate) fn digest(&self) -> [u8; 32] {
        Sha256::digest(self.bytes()).into()
    }

    fn sign(
        signers: &[&dyn Signer],
        subject: PublicKey,
        issued: Millis,
        terms: Terms,
    ) -> Result<Self> {
        subject.sound()?;
        let issuer = signers[0].public();
        let mut bytes = [&[terms.code(), VERSION][..], &issuer.0, &subject.0].concat();
        bytes.put_u64(issued);
        terms.encode(&mut bytes);
        if bytes.len() + 64 * signers.len() > MAX_LENGTH {
            return Err(too_long());
        }
        if spells_marker(&bytes) {
            return Err(ErrorKind::BadKey.because(
                "this key, name or metadata spells BARRELQUIC in base64, which would make the CA's \
                 files unreadable. That does not happen by chance, so do not trust its sender",
            ));
        }
        let message = Message(terms.signed(&bytes));
        for signer in signers {
            bytes.extend(signer.sign_document(&message)?);
        }
        Ok(Self(Arc::new(Fields { issuer, subject, issued, terms, bytes })))
    }
}

impl Unverified {
    /// Decodes concatenated documents without checking their signatures.
    pub fn split(mut bytes: &[u8]) -> Result<Vec<Self>> {
        let mut documents = Vec::new();
        while !bytes.is_empty() {
            if let [1..=GUEST_CODE, version, ..] = *bytes
                && version > VERSION
            {
                return Err(bad(format!("it is of version {version}, from a later release")));
            }
            let next = Self::decode(bytes).ok_or_else(|| bad("it is cut short or damaged"))?;
            bytes = &bytes[next.0.bytes.len()..];
            documents.push(next);
        }
        Ok(documents)
    }

    pub fn kind(&self) -> Kind {
        self.0.terms.kind()
    }

    pub fn is_for_guest(&self) -> bool {
        self.0.terms.is_for_guest()
    }

    pub fn issuer(&self) -> PublicKey {
        self.0.issuer
    }

    pub fn subject(&self) -> PublicKey {
        self.0.subject
    }

    pub fn issued(&self) -> Millis {
        self.0.issued
    }

    pub fn bytes(&self) -> &[u8] {
        &self.0.bytes
    }

    /// Checks the issuer's signature, and for an endorsement the subject's signature too.
    pub fn verify(self) -> Result<Document> {
        let Fields { issuer, subject, terms, bytes, .. } = &self.0;
        let signers = &[issuer, subject][..terms.signers()];
        let (body, signatures) = bytes.split_at(bytes.len() - 64 * signers.len());
        let signed = terms.signed(body);
        let mut pairs = signers.iter().zip(signatures.as_chunks().0);
        if !pairs.all(|(signer, signature)| signer.verifies(&signed, signature)) {
            let cause =
                format!("the {}'s signature is wrong: it is forged or damaged", terms.name());
            return Err(bad(cause));
        }
        Ok(Document(Arc::new(self.0)))
    }

    /// Verifies many documents, several times faster than calling [`Self::verify`] on each. Batch
    /// verification refuses forgeries just as well, but the issuer itself can craft a signature that
    /// passes only here. So use this for a node's files, and never for documents from a peer.
    pub fn verify_stored(documents: Vec<Self>) -> Vec<Result<Document>> {
        const BATCH: usize = 1024;
        let are_whole: Vec<_> = documents.chunks(BATCH).map(Self::verify_batch).collect();
        let verdict = |(index, document): (usize, Self)| match are_whole[index / BATCH] {
            Some(()) => Ok(Document(Arc::new(document.0))),
            None => document.verify(),
        };
        documents.into_iter().enumerate().map(verdict).collect()
    }

    /// Returns `Some` if all of the documents are correctly signed. A batch that contains an
    /// endorsement always gives `None`, so that its documents are verified one by one.
    fn verify_batch(documents: &[Self]) -> Option<()> {
        let (mut issuers, mut keys) = (BTreeMap::new(), Vec::new());
        let (mut signed, mut signatures) = (Vec::new(), Vec::new());
        for Self(Fields { issuer, terms, bytes, .. }) in documents {
            let (body, signature) = bytes.split_last_chunk().filter(|_| terms.signers() == 1)?;
            let key =
                issuers.entry(issuer).or_insert_with(|| VerifyingKey::from_bytes(&issuer.0).ok());
            keys.push((*key)?);
            signed.push(terms.signed(body));
            signatures.push(Signature::from_bytes(signature));
        }
        let signed: Vec<_> = signed.iter().map(Vec::as_slice).collect();
        ed25519_dalek::verify_batch(&signed, &signatures, &keys).ok()
    }

    fn decode(bytes: &[u8]) -> Option<Self> {
        let mut reader = Reader(&bytes[..bytes.len().min(MAX_LENGTH)]);
        let room = reader.0.len();
        let (code, _version) = (reader.u8()?, reader.u8().filter(|&found| found == VERSION)?);
        let (issuer, subject) = (PublicKey(reader.array()?), PublicKey(reader.array()?));
        let issued = reader.u64()?;
        let terms = match Kind::ALL.into_iter().find(|&kind| kind as u8 == code) {
            Some(Kind::Certificate) => Terms::Certificate(Certificate::decode(&mut reader, false)?),
            Some(Kind::Revocation) => Terms::Revocation,
            Some(Kind::Endorsement) => Terms::Endorsement(reader.u64()?),
            None if code == GUEST_CODE => {
                Terms::Certificate(Certificate::decode(&mut reader, true)?)
            }
            None => return None,
        };
        reader.take(64 * terms.signers())?;
        let bytes = bytes[..room - reader.0.len()].to_vec();
        Some(Self(Fields { issuer, subject, issued, terms, bytes }))
    }
}

impl Terms {
    fn kind(&self) -> Kind {
        match self {
            Self::Certificate(_) => Kind::Certificate,
            Self::Revocation => Kind::Revocation,
            Self::Endorsement(_) => Kind::Endorsement,
        }
    }

    fn is_for_guest(&self) -> bool {
        matches!(self, Self::Certificate(Certificate { guest: true, .. }))
    }

    fn code(&self) -> u8 {
        if self.is_for_guest() { GUEST_CODE } else { self.kind() as u8 }
    }

    fn name(&self) -> &'static str {
        if self.is_for_guest() { GUEST_NAME } else { self.kind().name() }
    }

    /// Builds the bytes that are signed: the domain separation label for this kind of document,
    /// then the body.
    fn signed(&self, body: &[u8]) -> Vec<u8> {
        [format!("barrel_quic {} v1\0", self.name()).as_bytes(), body].concat()
    }

    /// The number of signatures at the end of the document.
    fn signers(&self) -> usize {
        if self.kind() == Kind::Endorsement { 2 } else { 1 }
    }

    fn encode(&self, bytes: &mut Vec<u8>) {
        let put_text = |bytes: &mut Vec<u8>, text: &str| {
            bytes.put_u8(text.len() as u8);
            bytes.put_slice(text.as_bytes());
        };
        match self {
            Self::Certificate(Certificate { expires, names, metadata, .. }) => {
                bytes.put_u64(*expires);
                put_text(bytes, names.as_str());
                bytes.put_u8(metadata.len() as u8);
                metadata.iter().flat_map(<[_; 2]>::from).for_each(|text| put_text(bytes, text));
            }
            Self::Revocation => {}
            Self::Endorsement(deadline) => bytes.put_u64(*deadline),
        }
    }
}

impl Certificate {
    fn decode(reader: &mut Reader, guest: bool) -> Option<Self> {
        let text = |reader: &mut Reader| String::from_utf8(reader.short()?.to_vec()).ok();
        let (expires, names) = (reader.u64()?, Pattern::parse(&text(reader)?).ok()?);
        let pairs = reader.list(u8::MAX.into(), |pair| Some((text(pair)?, text(pair)?)))?;
        let is_canonical = pairs.is_sorted_by(|(before, _), (after, _)| before < after)
            && pairs.iter().all(|(key, value)| check_metadata(key, value).is_ok());
        is_canonical.then(|| Self { expires, names, metadata: pairs.into_iter().collect(), guest })
    }
}

/// Validates one metadata pair. Metadata is printed on terminals, so control characters are not
/// allowed.
fn check_metadata(key: &str, value: &str) -> Result<()> {
    let is_sound = (1..=255).contains(&key.len())
        && key.bytes().all(|c| c.is_ascii_alphanumeric() || b"_-.".contains(&c))
        && value.len() <= 255
        && !value.contains(char::is_control);
    if is_sound {
        return Ok(());
    }
    Err(ErrorKind::BadOption.because(format!(
        "the metadata \"{}\" cannot be used: a key has ASCII letters, digits, _, - and dots, a \
         value has no control characters, and each has at most 255 bytes",
        key.escape_default()
    )))
}

/// True if the base64 of these bytes could be mistaken for a `BEGIN` or `END` line. Bundles and identity
/// lines put a document at any offset, so all three alignments are tried. The symbols `+` and `/` do not
/// count, because readers drop the `-` and `_` that an identity line has in their place.
fn spells_marker(bytes: &[u8]) -> bool {
    (0..3).any(|offset| {
        Base64::encode_string(&bytes[offset..]).replace(['+', '/'], "").contains("BARRELQUIC")
    })
}

fn too_long() -> Error {
    ErrorKind::BadOption.because(format!(
        "there is too much metadata: a certificate has at most {MAX_LENGTH} bytes"
    ))
}

pub(crate) fn bad(cause: impl Into<String>) -> Error {
    ErrorKind::BadDocument.because(cause)
}
