//! The layout of the auth stream's messages.

use anyhow::{Context, Result, bail};

pub const METHOD_KEY: u8 = 1;
pub const METHOD_COOKIE: u8 = 2;
pub const FLAG_HIDDEN: u8 = 1;
pub const FLAG_NOT_LISTENING: u8 = 2;
pub const CAPABILITY_LIFELINE: u64 = 1;
const EXTENSION_LIFELINE_PORT: u16 = 1;

/// The length of a message's type and length.
pub const HEADER: usize = 3;

const VERSION: u16 = 1;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Hello = 1,
    Challenge = 2,
    Response = 3,
    Cookie = 4,
    Ok = 5,
    Fail = 6,
}

impl Kind {
    pub fn from_byte(byte: u8) -> Result<Self> {
        Ok(match byte {
            1 => Self::Hello,
            2 => Self::Challenge,
            3 => Self::Response,
            4 => Self::Cookie,
            5 => Self::Ok,
            6 => Self::Fail,
            _ => bail!("no message has type {byte}"),
        })
    }

    pub fn frame(self, body: &[u8]) -> Vec<u8> {
        let length = u16::try_from(body.len()).expect("a body fits its length");
        [&[self as u8][..], &length.to_be_bytes(), body].concat()
    }
}

/// The fields of a HELLO that the rest of the handshake depends on.
pub struct Hello {
    pub capabilities: u64,
    /// Only an acceptor sends it.
    pub lifeline_port: Option<u16>,
    pub methods: u8,
    pub flags: u8,
    pub name: Vec<u8>,
    pub keys: Vec<[u8; 32]>,
}

impl Hello {
    pub fn encode(&self) -> Vec<u8> {
        let (version, capabilities, no_certificate) =
            (VERSION.to_be_bytes(), self.capabilities.to_be_bytes(), [0; 2]);
        [
            &version[..],
            &version,
            &capabilities,
            &[self.methods, self.flags, self.name.len() as u8],
            &self.name,
            &[self.keys.len() as u8],
            self.keys.as_flattened(),
            &no_certificate,
        ]
        .concat()
    }

    pub fn decode(body: &[u8]) -> Result<Self> {
        let mut fields = Fields(body);
        let _versions = fields.take(4)?;
        let capabilities = u64::from_be_bytes(fields.array()?);
        let [methods, flags, name_length] = fields.array()?;
        let name = fields.take(name_length.into())?.to_vec();
        let [key_count] = fields.array()?;
        let keys = (0..key_count).map(|_| fields.array()).collect::<Result<_>>()?;
        let _credentials = fields.long()?;
        let mut lifeline_port = None;
        while !fields.0.is_empty() {
            let (kind, value) = (u16::from_be_bytes(fields.array()?), fields.long()?);
            if kind == EXTENSION_LIFELINE_PORT {
                lifeline_port = Some(u16::from_be_bytes(value.try_into()?));
            }
        }
        Ok(Self { capabilities, lifeline_port, methods, flags, name, keys })
    }
}

/// The bytes of a body that are not read yet.
pub struct Fields<'a>(pub &'a [u8]);

impl<'a> Fields<'a> {
    pub fn take(&mut self, length: usize) -> Result<&'a [u8]> {
        self.0.split_off(..length).context("a body is shorter than its fields")
    }

    pub fn long(&mut self) -> Result<&'a [u8]> {
        let length = u16::from_be_bytes(self.array()?);
        self.take(length.into())
    }

    pub fn array<const N: usize>(&mut self) -> Result<[u8; N]> {
        Ok(self.take(N)?.try_into()?)
    }
}
