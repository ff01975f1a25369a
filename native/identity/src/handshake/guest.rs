//! The handshake of a guest link: the messages of the other, with no name and no cookie.
//!
//! Its last state gives an [`AdmittedGuest`], from which nothing makes a dist link.

use std::sync::Arc;

use super::message::{Challenge, Hello, Message, VERSIONS, unexpected};
use super::proof::{Binding, Channel, Side};
use crate::admission::{Guest, Method, Offer, Profile, Rights, Surroundings};
use crate::{Keyring, NodeName, PublicKey, Reason, Refusal, Trust};

/// What stands in HELLO in place of a name.
const NO_NAME: &[u8] = b"guest@guest";

/// The outcome of a whole handshake. Nothing else can open a guest link.
#[derive(Clone, Debug)]
pub struct AdmittedGuest {
    guest: Guest,
    dialled: Option<PublicKey>,
    rights: Rights,
    digest: [u8; 32],
}

impl AdmittedGuest {
    /// The other end.
    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// The key that was dialled, if this node has dialled.
    pub fn dialled(&self) -> Option<PublicKey> {
        self.dialled
    }

    /// What it had at the handshake.
    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    /// The same at both ends, and for no other link. It is no secret.
    pub fn digest(&self) -> [u8; 32] {
        self.digest
    }
}

/// One side of a guest link's handshake.
pub struct GuestHandshake {
    trust: Arc<Trust>,
    dialled: Option<PublicKey>,
    channel: Channel,
    challenge: Challenge,
    /// Fixed at the start, so that a rotation cannot come between HELLO and RESPONSE.
    keyring: Arc<Keyring>,
    own_hello: Vec<u8>,
    /// `None` once it has ended, either way.
    state: Option<State>,
    input: Vec<u8>,
    output: Vec<u8>,
    sent_ok: bool,
}

/// What is awaited.
enum State {
    Hello,
    Challenge(Hello, Binding),
    Response(Hello, Binding),
    Ok(Box<AdmittedGuest>),
}

impl GuestHandshake {
    /// Starts a handshake. A dialler gives the key that must answer, and has output at once.
    pub fn new(
        trust: Arc<Trust>,
        dialled: Option<PublicKey>,
        channel: Channel,
        challenge: Challenge,
    ) -> Result<Self, Refusal> {
        let keyring = trust.keyring().map_err(|error| error.refuse(Reason::NoCommonMethod))?;
        let name = NodeName::parse(NO_NAME).expect("it is a node name");
        let hello = Hello {
            versions: VERSIONS,
            capabilities: 0,
            offer: Offer { key: true, cookie: false },
            profile: Profile { name, hidden: false, dial_only: false },
            keys: keyring.public_keys(),
            certificate: trust.authority().map_or(Vec::new(), |known| known.credentials()),
            lifeline_port: None,
        };
        let mut handshake = Self {
            trust,
            dialled,
            channel,
            challenge,
            keyring,
            own_hello: Message::Hello(hello).encode(),
            state: Some(State::Hello),
            input: Vec::new(),
            output: Vec::new(),
            sent_ok: false,
        };
        if handshake.side() == Side::Dialler {
            handshake.greet();
        }
        Ok(handshake)
    }

    /// Takes bytes from the peer's stream.
    pub fn handle_input(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// The bytes to send, which may be none.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.output)
    }

    /// Whether a FAIL may still follow.
    pub fn may_fail(&self) -> bool {
        !self.sent_ok
    }

    /// Goes as far as the input allows, and gives the guest once both OKs have crossed.
    pub fn advance(&mut self, node: &dyn Surroundings) -> Result<Option<AdmittedGuest>, Refusal> {
        loop {
            let state = self.state.take().ok_or(Reason::UnexpectedMessage)?;
            let Some((message, length)) = Message::decode(&self.input)? else {
                self.state = Some(state);
                return Ok(None);
            };
            let bytes: Vec<u8> = self.input.drain(..length).collect();
            self.state = Some(match (state, message) {
                (_, Message::Fail(code)) => return Err(Reason::from_wire(code.into()).by_peer()),
                (State::Hello, Message::Hello(hello)) => self.on_hello(hello, &bytes)?,
                (State::Challenge(hello, binding), Message::Challenge(challenge)) => {
                    self.respond(&binding, &challenge);
                    State::Response(hello, binding)
                }
                (State::Response(hello, binding), Message::Response(Method::Key, signatures)) => {
                    State::Ok(self.admit(hello, &binding, &signatures, node)?.into())
                }
                (State::Response(..), Message::Response(..)) => {
                    return Err(Reason::MethodNotOffered.because("a guest must prove a key"));
                }
                (State::Ok(admitted), Message::Ok) if self.input.is_empty() => {
                    return Ok(Some(*admitted));
                }
                _ => return Err(unexpected(&bytes)),
            });
        }
    }

    fn side(&self) -> Side {
        if self.dialled.is_some() { Side::Dialler } else { Side::Acceptor }
    }

    fn greet(&mut self) {
        self.output.extend(&self.own_hello);
        self.output.extend(Message::Challenge(self.challenge).encode());
    }

    fn on_hello(&mut self, hello: Hello, bytes: &[u8]) -> Result<State, Refusal> {
        hello.common_version()?;
        if !hello.keys.iter().all(PublicKey::is_sound) {
            return Err(Reason::WeakKey.into());
        }
        if !hello.offer.key {
            return Err(Reason::NoCommonMethod.because("a guest must prove a key"));
        }
        let binding = match self.side() {
            Side::Dialler => Binding::new(&self.channel, &self.own_hello, bytes),
            Side::Acceptor => {
                self.greet();
                Binding::new(&self.channel, bytes, &self.own_hello)
            }
        };
        Ok(State::Challenge(hello, binding))
    }

    /// The peer's clock is not judged: a device may have none, and the nonce keeps a proof fresh.
    fn respond(&mut self, binding: &Binding, challenge: &Challenge) {
        let sign = |identity| binding.sign_as_guest(self.side(), identity, challenge);
        let response =
            Message::Response(Method::Key, self.keyring.identities().map(sign).collect());
        self.output.extend(response.encode());
    }

    fn admit(
        &mut self,
        hello: Hello,
        binding: &Binding,
        signatures: &[[u8; 64]],
        node: &dyn Surroundings,
    ) -> Result<AdmittedGuest, Refusal> {
        let guest =
            binding.verify_guest(self.side().other(), hello, &self.challenge, signatures)?;
        let rights = self.trust.admit_guest(&guest, self.dialled, None, node)?;
        self.output.extend(Message::Ok.encode());
        self.sent_ok = true;
        Ok(AdmittedGuest { guest, dialled: self.dialled, rights, digest: binding.digest() })
    }
}
