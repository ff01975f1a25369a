//! The signatures and the cookie proof, and what binds them to one TLS connection.

use hmac::{Hmac, Mac};
use sha2::{Digest, Sha256};
use zeroize::Zeroizing;

use crate::admission::{Guest, Method, Peer};
use crate::handshake::message::{Challenge, Hello};
use crate::{Identity, PublicKey, Reason, Refusal, keys::key};

/// The label under which both sides export [`Channel::exporter`] from TLS.
pub const EXPORTER_LABEL: &[u8] = b"EXPORTER-barrel_quic-auth";
const RESPONSE_LABEL: &[u8] = b"barrel_quic response v1\0";
const GUEST_LABEL: &[u8] = b"barrel_quic guest response v1\0";
const COOKIE_LABEL: &[u8] = b"barrel_quic cookie v1\0";

/// An end of a connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Side {
    /// The QUIC client.
    Dialler = 1,
    /// The QUIC server.
    Acceptor = 2,
}

impl Side {
    pub(crate) fn other(self) -> Self {
        match self {
            Self::Dialler => Self::Acceptor,
            Self::Acceptor => Self::Dialler,
        }
    }
}

/// What two ends share only when one TLS connection joins them.
#[derive(Clone, Copy)]
pub struct Channel {
    /// The SHA-256 of the acceptor's TLS certificate.
    pub certificate_hash: [u8; 32],
    /// Keying material from the TLS exporter.
    pub exporter: [u8; 32],
}

/// The channel and both HELLOs: everything that a proof vouches for.
pub(crate) struct Binding(Vec<u8>);

impl Binding {
    pub fn new(channel: &Channel, dialler_hello: &[u8], acceptor_hello: &[u8]) -> Self {
        let hellos = Sha256::new().chain_update(dialler_hello).chain_update(acceptor_hello);
        Self([channel.certificate_hash, channel.exporter, hellos.finalize().into()].concat())
    }

    /// Names the connection, and tells nothing of its secrets.
    pub fn digest(&self) -> [u8; 32] {
        Sha256::digest(&self.0).into()
    }

    pub fn sign(&self, signer: Side, identity: &Identity, challenge: &Challenge) -> [u8; 64] {
        identity.sign(&self.signed(RESPONSE_LABEL, signer, &identity.public(), challenge))
    }

    /// For a guest link. It verifies in no dist handshake.
    pub fn sign_as_guest(
        &self,
        signer: Side,
        identity: &Identity,
        challenge: &Challenge,
    ) -> [u8; 64] {
        identity.sign(&self.signed(GUEST_LABEL, signer, &identity.public(), challenge))
    }

    /// The way from a handshake to a [`Peer`]: every key in its HELLO has signed, or it has none.
    pub fn verify(
        &self,
        signer: Side,
        hello: Hello,
        method: Method,
        challenge: &Challenge,
        signatures: &[[u8; 64]],
    ) -> Result<Peer, Refusal> {
        let (keys, certificate) = match method {
            Method::Key => (hello.keys, hello.certificate),
            Method::Cookie => (Vec::new(), Vec::new()),
        };
        self.check(RESPONSE_LABEL, signer, &keys, challenge, signatures)?;
        Ok(Peer { profile: hello.profile, keys, certificate })
    }

    /// The way from a handshake to a [`Guest`]: it has a key, and every key in its HELLO has signed.
    pub fn verify_guest(
        &self,
        signer: Side,
        Hello { keys, certificate, .. }: Hello,
        challenge: &Challenge,
        signatures: &[[u8; 64]],
    ) -> Result<Guest, Refusal> {
        self.check(GUEST_LABEL, signer, &keys, challenge, signatures)?;
        let guest = Guest { keys, credentials: certificate };
        (!guest.keys.is_empty()).then_some(guest).ok_or(Reason::BadSignature.into())
    }

    fn check(
        &self,
        label: &[u8],
        signer: Side,
        keys: &[PublicKey],
        challenge: &Challenge,
        signatures: &[[u8; 64]],
    ) -> Result<(), Refusal> {
        let has_signed = |(key, signature): (&PublicKey, _)| {
            key.verifies(&self.signed(label, signer, key, challenge), signature)
        };
        let is_whole =
            keys.len() == signatures.len() && keys.iter().zip(signatures).all(has_signed);
        is_whole.then_some(()).ok_or(Reason::BadSignature.into())
    }

    pub fn cookie_proof(&self, prover: Side, cookie: &[u8]) -> [u8; 32] {
        self.cookie_mac(prover, cookie).finalize().into_bytes().into()
    }

    pub fn check_cookie(&self, prover: Side, cookie: &[u8], proof: &[u8]) -> Result<(), Refusal> {
        self.cookie_mac(prover, cookie).verify_slice(proof).map_err(|_| Reason::BadCookie.into())
    }

    fn signed(
        &self,
        label: &[u8],
        signer: Side,
        key: &PublicKey,
        challenge: &Challenge,
    ) -> Vec<u8> {
        let time = challenge.time.to_be_bytes();
        [label, &[signer as u8], &self.0, &challenge.nonce, &time, &key.0].concat()
    }

    fn cookie_mac(&self, prover: Side, cookie: &[u8]) -> Hmac<Sha256> {
        let key = Sha256::new().chain_update(COOKIE_LABEL).chain_update(cookie).finalize();
        let key = Zeroizing::new(<[u8; 32]>::from(key));
        key::hmac(&*key, &[COOKIE_LABEL, &[prover as u8], &self.0].concat())
    }
}
