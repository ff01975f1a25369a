//! Encodes and decodes the handshake's messages, which docs/protocol.md specifies.

use std::ops::RangeInclusive;

use bytes::BufMut;

use crate::admission::{Method, Offer, Profile};
use crate::{Keyring, NodeName, PublicKey, Reason, Refusal, base::reader::Reader, clock::Millis};

/// The protocol versions that this release speaks.
pub const VERSIONS: RangeInclusive<u16> = 1..=1;
/// The maximum size of a message's body in bytes.
pub const MAX_BODY: usize = 4096;
/// The size of a message's header: one byte for the type and two for the length of the body.
const HEADER: usize = 3;
/// The bit in [`Hello::capabilities`] that says that the sender offers a lifeline.
pub const LIFELINE: u64 = 1;
/// The bit in [`Hello::capabilities`] that says that the sender tolerates more than quinn's 1,024 gaps
/// in a stream.
pub const REASSEMBLY: u64 = 2;
/// The bit in [`Hello::capabilities`] that says that the sender understands frames on a lifeline, over which a
/// link can fall back from UDP.
pub const FALLBACK: u64 = 4;
/// The bit in a guest's [`Hello::capabilities`] that says that the sender exchanges the CA's statements on a guest link.
pub const STATEMENTS: u64 = 8;
/// The type of the HELLO extension that carries [`Hello::lifeline_port`].
const LIFELINE_PORT: u16 = 1;
/// The type of the HELLO extension that carries [`Hello::timing`].
const TIMING: u16 = 2;

/// HELLO, the first message from each side, in which the sender says who it is and what it
/// supports.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Hello {
    /// The lowest and highest protocol versions that the sender speaks.
    pub versions: RangeInclusive<u16>,
    /// A bit mask of the optional features that the sender supports, such as [`LIFELINE`]. The
    /// receiver ignores unknown bits.
    pub capabilities: u64,
    /// The authentication methods that the sender allows for this peer.
    pub offer: Offer,
    /// The sender's node name and flags.
    pub profile: Profile,
    /// The public keys that the sender can prove, newest first.
    pub keys: Vec<PublicKey>,
    /// The sender's certificate followed by any endorsements. The field is empty if the sender has
    /// no certificate.
    pub certificate: Vec<u8>,
    /// The TCP port on which an acceptor takes lifelines. 0 means the same number as the UDP port
    /// that was dialled.
    pub lifeline_port: Option<u16>,
    /// The sender's options for the keep-alives of a guest link. Release 0.2.0 sends none.
    pub timing: Option<TimingOptions>,
}

/// The options `guest_keep_alive` and `guest_idle_timeout` of one end of a guest link, in milliseconds.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TimingOptions {
    /// The interval between keep-alives on an idle link, if the option is set.
    pub keep_alive: Option<u32>,
    /// How long the link outlives a silent peer, if the option is set.
    pub idle_timeout: Option<u32>,
}

impl TimingOptions {
    /// An option that is not set is sent as 0. Further bytes are ignored, so that later releases can add more.
    fn decode(value: &[u8]) -> Option<Self> {
        let mut value = Reader(value);
        let mut option = || value.array().map(u32::from_be_bytes).map(|ms| (ms > 0).then_some(ms));
        Some(Self { keep_alive: option()?, idle_timeout: option()? })
    }
}

/// CHALLENGE, whose contents the peer must sign to prove its keys.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Challenge {
    /// Random bytes that are new for each connection, so that an old signature cannot be replayed.
    pub nonce: [u8; 32],
    /// The time on the sender's wall clock.
    pub time: Millis,
}

/// A handshake message.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Message {
    /// HELLO says who the sender is and what it supports.
    Hello(Hello),
    /// CHALLENGE gives the peer a nonce and a time to sign.
    Challenge(Challenge),
    /// RESPONSE gives the method in use. With the key method, it also has a signature by each key
    /// in the sender's HELLO.
    Response(Method, Vec<[u8; 64]>),
    /// COOKIE proves that the sender has the Erlang cookie, without revealing the cookie.
    Cookie([u8; 32]),
    /// OK says that the sender has accepted the peer.
    Ok,
    /// FAIL says that the sender refuses the peer, and gives the wire code of the reason.
    Fail(u16),
}

impl Message {
    /// Encodes the message as its type, the length of its body, and the body.
    pub fn encode(&self) -> Vec<u8> {
        let (kind, body) = match self {
            Self::Hello(hello) => (1, hello.encode()),
            Self::Challenge(c) => (2, [&c.nonce[..], &c.time.to_be_bytes()].concat()),
            Self::Response(method, signatures) => {
                (3, [&[*method as u8, signatures.len() as u8], signatures.as_flattened()].concat())
            }
            Self::Cookie(proof) => (4, proof.to_vec()),
            Self::Ok => (5, Vec::new()),
            Self::Fail(code) => (6, code.to_be_bytes().to_vec()),
        };
        [&[kind][..], &(body.len() as u16).to_be_bytes(), &body].concat()
    }

    /// Decodes the first message in `bytes`, and returns it with its encoded length. Returns `None`
    /// if the message is not complete yet.
    pub fn decode(bytes: &[u8]) -> Result<Option<(Self, usize)>, Refusal> {
        let mut reader = Reader(bytes);
        let (Some(kind), Some(length)) = (reader.u8(), reader.u16().map(usize::from)) else {
            return Ok(None);
        };
        if length > MAX_BODY {
            return Err(Reason::MessageTooLarge.because(format!("it announces {length} bytes")));
        }
        let Some(body) = reader.take(length) else {
            return Ok(None);
        };
        let message = match kind {
            1 => Self::Hello(Hello::decode(body)?),
            _ => Self::decode_fixed(kind, &mut Reader(body)).ok_or_else(|| malformed(kind))?,
        };
        Ok(Some((message, HEADER + length)))
    }

    fn decode_fixed(kind: u8, body: &mut Reader) -> Option<Self> {
        let message = match kind {
            2 => Self::Challenge(Challenge { nonce: body.array()?, time: body.u64()? }),
            3 => {
                let code = body.u8()?;
                let method =
                    [Method::Key, Method::Cookie].into_iter().find(|&m| m as u8 == code)?;
                Self::Response(method, body.list(Keyring::MAX_KEYS, Reader::array)?)
            }
            4 => Self::Cookie(body.array()?),
            5 => Self::Ok,
            6 => Self::Fail(body.u16()?),
            _ => return None,
        };
        body.end().map(|()| message)
    }
}

fn malformed(kind: u8) -> Refusal {
    Reason::MalformedMessage.because(format!("it is a message of type {kind}"))
}

impl Hello {
    /// Returns the highest protocol version that both the sender of this HELLO and this release
    /// speak.
    pub(super) fn common_version(&self) -> Result<u16, Refusal> {
        let version = *VERSIONS.end().min(self.versions.end());
        if !VERSIONS.contains(&version) || !self.versions.contains(&version) {
            let detail = format!("the peer speaks {:?}, this node {VERSIONS:?}", self.versions);
            return Err(Reason::NoCommonVersion.because(detail));
        }
        Ok(version)
    }

    fn encode(&self) -> Vec<u8> {
        let Profile { name, hidden, dial_only } = &self.profile;
        let mut body = Vec::new();
        body.put_u16(*self.versions.start());
        body.put_u16(*self.versions.end());
        body.put_u64(self.capabilities);
        body.put_u8(u8::from(self.offer.key) | u8::from(self.offer.cookie) << 1);
        body.put_u8(u8::from(*hidden) | u8::from(*dial_only) << 1);
        body.put_u8(name.as_str().len() as u8);
        body.put_slice(name.as_str().as_bytes());
        body.put_u8(self.keys.len() as u8);
        self.keys.iter().for_each(|key| body.put_slice(&key.0));
        body.put_u16(self.certificate.len() as u16);
        body.put_slice(&self.certificate);
        if let Some(port) = self.lifeline_port {
            [LIFELINE_PORT, 2, port].into_iter().for_each(|field| body.put_u16(field));
        }
        if let Some(TimingOptions { keep_alive, idle_timeout }) = self.timing {
            [TIMING, 8].into_iter().for_each(|field| body.put_u16(field));
            [keep_alive, idle_timeout].into_iter().for_each(|ms| body.put_u32(ms.unwrap_or(0)));
        }
        body
    }

    fn decode(body: &[u8]) -> Result<Self, Refusal> {
        let mut body = Reader(body);
        let mut fields = || {
            let versions = body.u16()?..=body.u16()?;
            let (capabilities, methods, flags) = (body.u64()?, body.u8()?, body.u8()?);
            let name = NodeName::parse(body.short()?);
            let keys = body.list(Keyring::MAX_KEYS, |key| key.array().map(PublicKey))?;
            let certificate = body.long()?.to_vec();
            // The rest of the body is extensions, each with a type, a length and a value. Unknown
            // extensions are skipped, so that later releases can add more.
            let (mut lifeline_port, mut timing) = (None, None);
            while body.end().is_none() {
                match (body.u16()?, body.long()?) {
                    (LIFELINE_PORT, &[high, low]) => {
                        lifeline_port = Some(u16::from_be_bytes([high, low]))
                    }
                    (TIMING, value) => timing = TimingOptions::decode(value),
                    _ => {}
                }
            }
            let offer = Offer { key: methods & 1 != 0, cookie: methods & 2 != 0 };
            if offer.key && keys.is_empty() {
                return None;
            }
            Some(name.map(|name| {
                let profile = Profile { name, hidden: flags & 1 != 0, dial_only: flags & 2 != 0 };
                Self {
                    versions,
                    capabilities,
                    offer,
                    profile,
                    keys,
                    certificate,
                    lifeline_port,
                    timing,
                }
            }))
        };
        fields()
            .ok_or_else(|| malformed(1))?
            .map_err(|error| Reason::BadName.because(error.message))
    }
}
