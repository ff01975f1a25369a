//! Signs with an Ed25519 key that ssh-agent holds, by two requests of the SSH agent protocol
//! (draft-ietf-sshm-ssh-agent): "Requesting a list of keys" and "Private key operations".
//!
//! The ssh-key crate does the encoding. The crates for the whole protocol would add RSA, ECDSA and a
//! second Ed25519 to the command.

use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::time::Duration;

use barrel_quic_identity::ca::{Message, Signer};
use barrel_quic_identity::{Error, ErrorKind, PublicKey, Result};
use socket2::{Domain, SockAddr, Socket, Type};
use ssh_key::encoding::{Decode, Decoder, Encode};
use ssh_key::public::Ed25519PublicKey;

const REQUEST_IDENTITIES: u8 = 11;
const IDENTITIES_ANSWER: u8 = 12;
const SIGN_REQUEST: u8 = 13;
const SIGN_RESPONSE: u8 = 14;
/// The maximum size of a reply in bytes, which is the same as in OpenSSH.
const MAX_REPLY: u32 = 256 << 10;

/// A connection to the agent that holds a key.
pub struct AgentKey {
    key: PublicKey,
    /// The key in SSH's wire encoding.
    blob: Vec<u8>,
    socket: Socket,
    path: PathBuf,
    timeout: Duration,
}

impl AgentKey {
    /// Connects to the agent at SSH_AUTH_SOCK, and checks that the agent has the key. The agent gets
    /// `timeout` for each answer.
    pub fn connect(key: PublicKey, timeout: Duration) -> Result<Self> {
        let path = std::env::var_os("SSH_AUTH_SOCK").filter(|path| !path.is_empty());
        let path = PathBuf::from(path.ok_or_else(|| {
            ErrorKind::System.because(
                "the CA's key is held by ssh-agent, and SSH_AUTH_SOCK is not set. Start an agent, and \
                 add the key with ssh-add",
            )
        })?);
        // A socket takes a timeout of zero to mean no timeout.
        let timeout = timeout.max(Duration::from_millis(1));
        let connect = || {
            let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
            socket.set_read_timeout(Some(timeout))?;
            // This timeout also limits the wait to connect to an agent whose backlog is full.
            socket.set_write_timeout(Some(timeout))?;
            socket.connect(&SockAddr::unix(&path)?)?;
            Ok(socket)
        };
        let socket = connect().map_err(|error| unreachable(&path, timeout, &error))?;
        let blob = ssh_key::PublicKey::from(Ed25519PublicKey(key.0)).to_bytes();
        let agent =
            Self { key, blob: blob.expect("an Ed25519 key always encodes"), socket, path, timeout };
        agent.check_loaded()?;
        Ok(agent)
    }

    fn check_loaded(&self) -> Result<()> {
        let reply = self.ask(&[REQUEST_IDENTITIES], IDENTITIES_ANSWER)?;
        let blobs = key_blobs(&reply).map_err(|_| self.fault("has sent a damaged list of keys"))?;
        let cause = match blobs.len() {
            _ if blobs.contains(&self.blob) => return Ok(()),
            // A locked agent answers with an empty list.
            0 => "is locked or has no keys. Unlock it with ssh-add -X, or use ssh-add to add",
            _ => "does not have the CA's key. Use ssh-add to add",
        };
        let (path, key) = (self.path.display(), self.key.to_text());
        Err(ErrorKind::MissingPrivateKey.because(format!("the ssh-agent at {path} {cause} {key}")))
    }

    /// Sends a request, and returns the contents of the reply, which must be of the type `expected`.
    fn ask(&self, request: &[u8], expected: u8) -> Result<Vec<u8>> {
        let exchange = || {
            let (mut socket, mut length) = (&self.socket, [0; 4]);
            socket.write_all(&request.encode_vec().map_err(io::Error::other)?)?;
            socket.read_exact(&mut length)?;
            let length = u32::from_be_bytes(length);
            if length > MAX_REPLY {
                return Err(io::Error::other("what answers there is not an ssh-agent"));
            }
            let mut reply = vec![0; length as usize];
            socket.read_exact(&mut reply)?;
            Ok(reply)
        };
        let reply = exchange().map_err(|error| unreachable(&self.path, self.timeout, &error))?;
        reply.strip_prefix(&[expected]).map(Vec::from).ok_or_else(|| {
            self.fault(
                "has refused the request. It may be locked, or the key may need a confirmation or be \
                 limited to certain hosts (ssh-add -c or -h)",
            )
        })
    }

    fn fault(&self, what: &str) -> Error {
        ErrorKind::System.because(format!("the ssh-agent at {} {what}", self.path.display()))
    }
}

impl Signer for AgentKey {
    fn public(&self) -> PublicKey {
        self.key
    }

    fn sign_document(&self, message: &Message) -> Result<[u8; 64]> {
        const NO_FLAGS: u32 = 0;
        let mut request = vec![SIGN_REQUEST];
        (self.blob.encode(&mut request))
            .and_then(|()| message.bytes().encode(&mut request))
            .and_then(|()| NO_FLAGS.encode(&mut request))
            .expect("a document is short enough to encode");
        signature(&self.ask(&request, SIGN_RESPONSE)?)
            .filter(|signature| message.is_signed_by(&self.key, signature))
            .ok_or_else(|| self.fault("has returned a signature that does not verify"))
    }
}

/// Decodes the keys in a list of identities. A key is not parsed, so its type does not matter.
fn key_blobs(reply: &[u8]) -> ssh_key::encoding::Result<Vec<Vec<u8>>> {
    let (mut reply, mut blobs) = (Decoder::from_bytes(reply)?, Vec::new());
    for _ in 0..u32::decode(&mut reply)? {
        blobs.push(Vec::<u8>::decode(&mut reply)?);
        // Skip the key's comment.
        reply.drain_prefixed()?;
    }
    Ok(blobs)
}

/// Decodes an Ed25519 signature (RFC 8709 §6).
fn signature(reply: &[u8]) -> Option<[u8; 64]> {
    let blob = Vec::<u8>::decode(&mut Decoder::from_bytes(reply).ok()?).ok()?;
    ssh_key::Signature::try_from(&blob[..]).ok()?.as_bytes().try_into().ok()
}

fn unreachable(path: &Path, timeout: Duration, error: &io::Error) -> Error {
    let path = path.display();
    ErrorKind::System.because(match error.kind() {
        io::ErrorKind::WouldBlock | io::ErrorKind::TimedOut => format!(
            "the ssh-agent at {path} has not answered in {}. If it waits for a touch or a \
             confirmation, give a longer --agent-timeout",
            humantime::format_duration(timeout)
        ),
        io::ErrorKind::UnexpectedEof => {
            format!("the ssh-agent at {path} has closed the connection")
        }
        _ => format!("cannot use the ssh-agent at {path}, which SSH_AUTH_SOCK names: {error}"),
    })
}
