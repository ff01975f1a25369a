//! The handshake of a guest link: the shared exchange, then guest admission, then OK.
//!
//! A guest has no node name and no cookie. The result is an [`AdmittedGuest`], which no function
//! can turn into a dist link.

use std::sync::Arc;

use super::exchange::{Exchange, Rules, Step, Verified};
use super::message::{
    Challenge, FALLBACK, Hello, Message, REASSEMBLY, STATEMENTS, TimingOptions, VERSIONS,
};
use super::proof::Channel;
use super::stream::AuthStream;
use crate::admission::{Dialled, Guest, Method, Offer, Profile, Rights, Surroundings};
use crate::ca::{Authority, Document};
use crate::{Keyring, NodeName, Reason, Refusal, Trust};

/// The placeholder that both ends of a guest link send in the name field of HELLO.
const NO_NAME: &[u8] = b"guest@guest";
const KEY_REQUIRED: &str = "a guest must prove a key";

/// The result of a completed guest handshake. A guest link can only be created from this type.
#[derive(Clone, Debug)]
pub struct AdmittedGuest {
    guest: Guest,
    /// This node as the peer sees it: the keys and the credentials in this node's HELLO.
    own: Guest,
    dialled: Option<Dialled>,
    rights: Rights,
    digest: [u8; 32],
    takes_statements: bool,
    timing_options: (TimingOptions, Option<TimingOptions>),
}

impl AdmittedGuest {
    /// The peer at the other end of the link.
    pub fn guest(&self) -> &Guest {
        &self.guest
    }

    /// The key or the role that this node dialled, or `None` if this node accepted the connection.
    pub fn dialled(&self) -> Option<&Dialled> {
        self.dialled.as_ref()
    }

    /// True if the peer exchanges the CA's statements on this link, which release 0.2.0 does not.
    pub fn takes_statements(&self) -> bool {
        self.takes_statements
    }

    /// This node's options for keep-alives, and the peer's unless the peer runs release 0.2.0.
    pub fn timing_options(&self) -> (TimingOptions, Option<TimingOptions>) {
        self.timing_options
    }

    /// Returns the certificates that have replaced those which the two ends showed in the handshake.
    pub fn renewed_certificates<'a>(&self, authority: &'a Authority) -> Vec<&'a Document> {
        let own = authority.own_certificate(&self.own.keys).filter(|own| {
            self.own.keys.contains(&own.subject()) && !self.own.credentials.starts_with(own.bytes())
        });
        own.into_iter()
            .chain(authority.successor(&self.guest.keys, &self.guest.credentials))
            .collect()
    }

    /// The rights that the peer had at the time of the handshake.
    pub fn rights(&self) -> &Rights {
        &self.rights
    }

    /// A hash that identifies this link: both ends compute the same value, and no other link has
    /// it. The value is not secret.
    pub fn digest(&self) -> [u8; 32] {
        self.digest
    }
}

/// One side of a guest link's handshake.
pub struct GuestHandshake {
    trust: Arc<Trust>,
    dialled: Option<Dialled>,
    rules: GuestRules,
    stream: AuthStream,
    /// `None` once the handshake has succeeded or failed.
    state: Option<State>,
}

enum State {
    Exchanging(Exchange),
    /// This end has admitted the peer and sent OK, and is waiting for the peer's OK.
    AwaitingOk(Box<AdmittedGuest>),
}

impl GuestHandshake {
    /// Starts a handshake. A dialler says whom it expects to answer, and has output to send
    /// straight away. An acceptor passes `None`.
    pub fn new(
        trust: Arc<Trust>,
        dialled: Option<Dialled>,
        channel: Channel,
        challenge: Challenge,
        timing: TimingOptions,
    ) -> Result<Self, Refusal> {
        let rules = GuestRules::new(&trust, timing)?;
        let mut stream = AuthStream::default();
        let exchange = match dialled {
            Some(_) => Exchange::dial(channel, challenge, rules.hello.clone(), &mut stream),
            None => Exchange::accept(channel, challenge),
        };
        Ok(Self { trust, dialled, rules, stream, state: Some(State::Exchanging(exchange)) })
    }

    /// Buffers bytes from the peer's auth stream, for [`Self::advance`] to handle.
    pub fn handle_input(&mut self, bytes: &[u8]) {
        self.stream.handle_input(bytes);
    }

    /// Takes the bytes that are waiting to be sent to the peer. There may be none.
    pub fn take_output(&mut self) -> Vec<u8> {
        self.stream.take_output()
    }

    /// True if this end may still send FAIL, which it may until it has sent OK.
    pub fn may_fail(&self) -> bool {
        !self.stream.has_sent_ok()
    }

    /// The capability bits of the peer's HELLO. They are authentic only once the handshake has succeeded.
    pub fn peer_capabilities(&self) -> u64 {
        self.stream.peer_capabilities
    }

    /// Handles the buffered input. Returns the admitted guest once both ends have sent OK, and `None`
    /// while more input is needed.
    pub fn advance(&mut self, node: &dyn Surroundings) -> Result<Option<AdmittedGuest>, Refusal> {
        let admitted = match self.state.take().ok_or(Reason::UnexpectedMessage)? {
            State::Exchanging(exchange) => {
                match exchange.advance(&mut self.rules, &mut self.stream)? {
                    Step::NeedsInput(exchange) => {
                        self.state = Some(State::Exchanging(exchange));
                        return Ok(None);
                    }
                    Step::Verified(verified) => self.admit(verified, node)?.into(),
                }
            }
            State::AwaitingOk(admitted) => admitted,
        };
        if self.stream.receive_ok()? {
            return Ok(Some(*admitted));
        }
        self.state = Some(State::AwaitingOk(admitted));
        Ok(None)
    }

    /// Applies the admission rules for guests, and queues OK if they let the peer in.
    fn admit(
        &mut self,
        verified: Verified<Guest>,
        node: &dyn Surroundings,
    ) -> Result<AdmittedGuest, Refusal> {
        let rights = self.trust.admit_guest(verified.peer(), self.dialled.as_ref(), None, node)?;
        // After OK, the guest may send a request. If it were refused then, it could not tell whether that request ran.
        if self.dialled.is_none() {
            node.check_room(&rights)?;
        }
        self.stream.send(&Message::Ok);
        let Hello { keys, certificate, timing, .. } = self.rules.hello.clone();
        Ok(AdmittedGuest {
            digest: verified.binding().digest(),
            guest: verified.into_peer(),
            own: Guest { keys, credentials: certificate },
            dialled: self.dialled.clone(),
            rights,
            takes_statements: self.stream.peer_capabilities & STATEMENTS != 0,
            timing_options: (timing.unwrap_or_default(), self.rules.peer_timing),
        })
    }
}

/// A guest link's part in the shared exchange.
struct GuestRules {
    /// The keys are read once, so that a key rotation cannot come between HELLO and RESPONSE.
    keyring: Arc<Keyring>,
    /// This end's HELLO, which is the same for every peer.
    hello: Hello,
    peer_timing: Option<TimingOptions>,
}

impl GuestRules {
    fn new(trust: &Trust, timing: TimingOptions) -> Result<Self, Refusal> {
        let keyring = trust.keyring().map_err(|error| error.refuse(Reason::NoCommonMethod))?;
        let name = NodeName::parse(NO_NAME).expect("it is a node name");
        let keys = keyring.public_keys();
        let hello = Hello {
            versions: VERSIONS,
            capabilities: REASSEMBLY | FALLBACK | STATEMENTS,
            offer: Offer { key: true, cookie: false },
            profile: Profile { name, hidden: false, dial_only: false },
            certificate: trust.authority().map_or(Vec::new(), |known| known.credentials(&keys)),
            keys,
            lifeline_port: None,
            timing: Some(timing),
        };
        Ok(Self { keyring, hello, peer_timing: None })
    }
}

impl Rules for GuestRules {
    type Peer = Guest;

    fn note_hello(&mut self, hello: &Hello) {
        self.peer_timing = hello.timing;
    }

    /// A guest link makes no use of the name and flags in HELLO, so any values are accepted.
    fn check_profile(&self, _: &Hello) -> Result<(), Refusal> {
        Ok(())
    }

    fn check_offer(&self, offer: Offer) -> Result<(), Refusal> {
        if offer.key { Ok(()) } else { Err(Reason::NoCommonMethod.because(KEY_REQUIRED)) }
    }

    fn answer(&self, _: &Hello) -> Hello {
        self.hello.clone()
    }

    fn responds(&self) -> bool {
        true
    }

    /// A guest link does not check the peer's clock, because a device may not have one. The nonce in
    /// CHALLENGE is enough to prevent a replay.
    fn check_challenge(&self, _: &Challenge) -> Result<(), Refusal> {
        Ok(())
    }

    fn keyring(&self) -> Option<&Keyring> {
        Some(&self.keyring)
    }

    fn wrong_method(&self, _: Method) -> Refusal {
        Reason::MethodNotOffered.because(KEY_REQUIRED)
    }
}
