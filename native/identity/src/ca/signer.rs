//! The holder of a CA's private key, which may be outside this process.

use crate::{Identity, PublicKey, Result};

/// The bytes of a document that are to be signed, with their domain separation label. Only this crate
/// can make a message, so a [`Signer`] cannot be used to sign anything else.
pub struct Message(pub(super) Vec<u8>);

impl Message {
    /// The bytes to sign.
    pub fn bytes(&self) -> &[u8] {
        &self.0
    }

    /// True if `signature` is this key's signature of the message, as strictly as a node checks it.
    pub fn is_signed_by(&self, key: &PublicKey, signature: &[u8; 64]) -> bool {
        key.verifies(&self.0, signature)
    }
}

/// Something that signs documents with a CA's Ed25519 key.
pub trait Signer {
    /// The CA's public key.
    fn public(&self) -> PublicKey;

    /// Signs the message. A signature that comes from another process must be checked with
    /// [`Message::is_signed_by`] before it is returned.
    fn sign_document(&self, message: &Message) -> Result<[u8; 64]>;
}

impl Signer for Identity {
    fn public(&self) -> PublicKey {
        Identity::public(self)
    }

    fn sign_document(&self, message: &Message) -> Result<[u8; 64]> {
        Ok(self.sign(message.bytes()))
    }
}
