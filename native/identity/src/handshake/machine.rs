//! The handshake as a state machine: bytes in, bytes out, and no socket or clock.
//!
//! Each state is a type that its transition consumes, and the last one can be built only from a
//! verified peer, an admission and a checked cookie proof.

use std::sync::Arc;

use zeroize::Zeroizing;

use crate::admission::{Admission, Method, Offer, Peer, Position, Profile};
use crate::clock::Millis;
use crate::handshake::message::{Challenge, Hello, LIFELINE, Message, VERSIONS, unexpected};
use crate::handshake::proof::{Binding, Channel, Side};
use crate::{Identity, Keyring, NodeName, PublicKey, Reason, Refusal, Trust};

/// A cookie, as UTF-8.
pub type Cookie = Zeroizing<Vec<u8>>;

/// Which end this is.
#[derive(Clone, Debug)]
pub enum Role {
    /// It dials the node with this name.
    Dial(NodeName),
    /// It accepts whoever dials.
    Accept,
    /// It dials whoever is there, and stops once that node has proved its keys. It proves none.
    Scan,
}

/// What a handshake starts from.
pub struct Setup {
    /// Decides admission, and holds the keys.
    pub trust: Arc<Trust>,
    /// What this node says of itself.
    pub own: Profile,
    /// Which end this is.
    pub role: Role,
    /// The TLS connection underneath.
    pub channel: Channel,
    /// A fresh nonce, and the time.
    pub challenge: Challenge,
    /// Offers a lifeline. An acceptor gives its port, as in [`Hello::lifeline_port`], and a dialler 0.
    pub lifeline: Option<u16>,
}

/// What a handshake needs next.
#[derive(Debug)]
pub enum Progress {
    /// More bytes from the peer.
    NeedsInput,
    /// The cookie for this admitted peer, through [`Handshake::handle_cookie`].
    NeedsCookie(NodeName),
    /// Nothing: both OKs have crossed.
    Done(Authenticated),
    /// Nothing: a scan has found this peer, which has been neither admitted nor refused.
    Scanned(Peer),
}

/// The outcome of a whole handshake. Nothing else can open a link.
#[derive(Clone, Debug)]
pub struct Authenticated {
    own: Profile,
    peer: Peer,
    version: u16,
    lifeline: Option<u16>,
    end: End,
}

/// One end of one link. A renewal that it signs verifies at the other end, and nowhere else.
#[derive(Clone, Debug)]
pub(crate) struct End {
    pub side: Side,
    /// The hash of the handshake's binding.
    pub link: [u8; 32],
    /// The keys that this end had in its HELLO.
    pub keys: Vec<PublicKey>,
}

impl Authenticated {
    /// What this node said of itself.
    pub fn own(&self) -> &Profile {
        &self.own
    }

    /// Where this node stands towards the peer.
    pub fn position(&self) -> Position<'_> {
        self.own.position(self.end.side == Side::Acceptor)
    }

    /// The other end.
    pub fn peer(&self) -> &Peer {
        &self.peer
    }

    /// The protocol version in use.
    pub fn version(&self) -> u16 {
        self.version
    }

    /// The acceptor's port for the lifeline, if both sides have offered one.
    pub fn lifeline_port(&self) -> Option<u16> {
        self.lifeline
    }

    pub(crate) fn end(&self) -> &End {
        &self.end
    }
}

/// One side of a handshake.
pub struct Handshake {
    context: Context,
    /// `None` once it has ended, either way.
    state: Option<State>,
    input: Vec<u8>,
    cookie: Option<Cookie>,
}

struct Context {
    setup: Setup,
    /// Fixed at the start, so that a rotation cannot come between HELLO and RESPONSE.
    keyring: Option<Arc<Keyring>>,
    claimed_name: Option<NodeName>,
    lifeline: Option<u16>,
    output: Vec<u8>,
    sent_ok: bool,
}

/// What is awaited.
enum State {
    /// The acceptor speaks second, because its offer depends on who dials.
    Hello(Option<SentHello>),
    Challenge(Greeted),
    Response(Greeted),
    OwnCookie(Admitted),
    CookieProof(Admitted, Cookie),
    Ok(CookieChecked),
}

struct SentHello {
    bytes: Vec<u8>,
    offer: Offer,
}

struct Greeted {
    hello: Hello,
    version: u16,
    method: Method,
    binding: Binding,
}

struct Verified {
    peer: Peer,
    version: u16,
    binding: Binding,
}

struct Admitted {
    peer: Peer,
    version: u16,
    binding: Binding,
    _admission: Admission,
}

struct CookieChecked(Admitted);

impl Handshake {
    /// Starts a handshake. A dialler has output at once.
    pub fn new(setup: Setup) -> Self {
        let keyring = if let Role::Scan = setup.role { None } else { setup.trust.keyring().ok() };
        let mut context = Context {
            setup,
            keyring,
            claimed_name: None,
            lifeline: None,
            output: Vec::new(),
            sent_ok: false,
        };
        let sent = match context.setup.role.clone() {
            Role::Dial(name) => Some(context.greet(&name)),
            Role::Scan => Some(context.greet_to_scan()),
            Role::Accept => None,
        };
        Self { context, state: Some(State::Hello(sent)), input: Vec::new(), cookie: None }
    }

    /// Takes bytes from the peer's stream.
    pub fn handle_input(&mut self, bytes: &[u8]) {
        self.input.extend_from_slice(bytes);
    }

    /// Takes the cookie that [`Progress::NeedsCookie`] asked for.
    pub fn handle_cookie(&mut self, cookie: Cookie) {
        self.cookie = Some(cookie);
    }

    /// The bytes to send, which may be none.
    pub fn take_output(&mut self) -> Vec<u8> {
        std::mem::take(&mut self.context.output)
    }

    /// The name in the peer's HELLO. Until the handshake is done, it is only a claim.
    pub fn claimed_name(&self) -> Option<&NodeName> {
        self.context.claimed_name.as_ref()
    }

    /// Whether a FAIL may still follow. After OK the peer may be a link, which reads no more.
    pub fn may_fail(&self) -> bool {
        !self.context.sent_ok
    }

    /// Goes as far as the input allows. After a refusal of ours, the caller sends FAIL.
    pub fn advance(&mut self, now: Millis) -> Result<Progress, Refusal> {
        loop {
            let state = self.state.take().ok_or(Reason::UnexpectedMessage)?;
            if let State::OwnCookie(admitted) = state {
                let Some(cookie) = self.cookie.take() else {
                    let name = admitted.peer.profile.name.clone();
                    self.state = Some(State::OwnCookie(admitted));
                    return Ok(Progress::NeedsCookie(name));
                };
                self.state = Some(self.context.on_own_cookie(admitted, cookie));
                continue;
            }
            let Some((message, length)) = Message::decode(&self.input)? else {
                self.state = Some(state);
                return Ok(Progress::NeedsInput);
            };
            let bytes: Vec<u8> = self.input.drain(..length).collect();
            let context = &mut self.context;
            self.state = Some(match (state, message) {
                (_, Message::Fail(code)) => return Err(Reason::from_wire(code.into()).by_peer()),
                (State::Hello(sent), Message::Hello(hello)) => {
                    State::Challenge(context.on_hello(sent, hello, &bytes)?)
                }
                (State::Challenge(greeted), Message::Challenge(challenge)) => {
                    State::Response(context.on_challenge(greeted, &challenge, now)?)
                }
                (State::Response(greeted), Message::Response(method, signatures)) => {
                    let verified = context.on_response(greeted, method, &signatures)?;
                    if let Role::Scan = context.setup.role {
                        return Ok(Progress::Scanned(verified.peer));
                    }
                    State::OwnCookie(context.admit(verified)?)
                }
                (State::CookieProof(admitted, cookie), Message::Cookie(proof)) => {
                    State::Ok(context.on_cookie_proof(admitted, &cookie, &proof)?)
                }
                (State::Ok(checked), Message::Ok) if self.input.is_empty() => {
                    return Ok(Progress::Done(context.on_ok(checked)));
                }
                _ => return Err(unexpected(&bytes)),
            });
        }
    }
}

impl Context {
    fn side(&self) -> Side {
        match self.setup.role {
            Role::Accept => Side::Acceptor,
            _ => Side::Dialler,
        }
    }

    fn send(&mut self, message: &Message) {
        self.output.extend(message.encode());
    }

    fn greet(&mut self, peer: &NodeName) -> SentHello {
        let trust = &self.setup.trust;
        let certificate = trust.authority().map_or(Vec::new(), |known| known.credentials());
        self.send_hello(trust.offer(peer), self.keys(), certificate)
    }

    fn keys(&self) -> Vec<PublicKey> {
        self.keyring.as_ref().map_or_else(Vec::new, |keyring| keyring.public_keys())
    }

    /// An offer of the key method needs a key, though this one will never sign.
    fn greet_to_scan(&mut self) -> SentHello {
        let offer = Offer { key: true, cookie: false };
        self.send_hello(offer, vec![Identity::generate().public()], Vec::new())
    }

    fn send_hello(
        &mut self,
        offer: Offer,
        keys: Vec<PublicKey>,
        certificate: Vec<u8>,
    ) -> SentHello {
        let hello = Hello {
            versions: VERSIONS,
            capabilities: if self.setup.lifeline.is_some() { LIFELINE } else { 0 },
            offer,
            profile: self.setup.own.clone(),
            keys,
            certificate,
            lifeline_port: self.lifeline,
        };
        let bytes = Message::Hello(hello).encode();
        self.output.extend(&bytes);
        self.send(&Message::Challenge(self.setup.challenge));
        SentHello { bytes, offer }
    }

    fn on_hello(
        &mut self,
        sent: Option<SentHello>,
        hello: Hello,
        bytes: &[u8],
    ) -> Result<Greeted, Refusal> {
        let Profile { name, dial_only, .. } = &hello.profile;
        self.claimed_name = Some(name.clone());
        let version = hello.common_version()?;
        if let Role::Dial(dialled) = &self.setup.role
            && name != dialled
        {
            return Err(Reason::NameMismatch.because(format!("{name} answered for {dialled}")));
        }
        // Either claim would let a node that plainly listens go unpinned.
        if self.side() == Side::Dialler && (*dial_only || name.is_dynamic()) {
            return Err(Reason::MalformedMessage.because("an acceptor claims to be a tool node"));
        }
        if !hello.keys.iter().all(PublicKey::is_sound) {
            return Err(Reason::WeakKey.into());
        }
        self.lifeline = match self.setup.lifeline.filter(|_| hello.capabilities & LIFELINE != 0) {
            Some(_) if self.side() == Side::Dialler => hello.lifeline_port,
            own => own,
        };
        let sent = sent.unwrap_or_else(|| self.greet(name));
        let method = sent.offer.agree(hello.offer).ok_or(Reason::NoCommonMethod)?;
        let binding = match self.side() {
            Side::Dialler => Binding::new(&self.setup.channel, &sent.bytes, bytes),
            Side::Acceptor => Binding::new(&self.setup.channel, bytes, &sent.bytes),
        };
        Ok(Greeted { hello, version, method, binding })
    }

    fn on_challenge(
        &mut self,
        greeted: Greeted,
        challenge: &Challenge,
        now: Millis,
    ) -> Result<Greeted, Refusal> {
        if let Role::Scan = self.setup.role {
            return Ok(greeted);
        }
        let skew = now.abs_diff(challenge.time);
        if self.setup.trust.policy().timestamp_window.is_some_and(|window| skew > window) {
            let way = if challenge.time > now { "ahead" } else { "behind" };
            return Err(Reason::ClockSkew.because(format!("the peer's clock is {skew} ms {way}")));
        }
        let signers = self.keyring.iter().filter(|_| greeted.method == Method::Key);
        let signatures = signers
            .flat_map(|keyring| keyring.identities())
            .map(|identity| greeted.binding.sign(self.side(), identity, challenge))
            .collect();
        self.send(&Message::Response(greeted.method, signatures));
        Ok(greeted)
    }

    fn on_response(
        &self,
        greeted: Greeted,
        method: Method,
        signatures: &[[u8; 64]],
    ) -> Result<Verified, Refusal> {
        let Greeted { hello, version, binding, .. } = greeted;
        if method != greeted.method {
            return Err(
                Reason::MethodNotOffered.because(format!("it used the {} method", method.name()))
            );
        }
        let peer = binding.verify(
            self.side().other(),
            hello,
            method,
            &self.setup.challenge,
            signatures,
        )?;
        Ok(Verified { peer, version, binding })
    }

    fn admit(&self, Verified { peer, version, binding }: Verified) -> Result<Admitted, Refusal> {
        let admission = self
            .setup
            .trust
            .decide(self.setup.own.position(self.side() == Side::Acceptor), &peer)?;
        Ok(Admitted { peer, version, binding, _admission: admission })
    }

    fn on_own_cookie(&mut self, admitted: Admitted, cookie: Cookie) -> State {
        // The acceptor waits for the dialler's proof, so a stranger gets nothing to guess against.
        if self.side() == Side::Dialler {
            self.send(&Message::Cookie(admitted.binding.cookie_proof(Side::Dialler, &cookie)));
        }
        State::CookieProof(admitted, cookie)
    }

    fn on_cookie_proof(
        &mut self,
        admitted: Admitted,
        cookie: &[u8],
        proof: &[u8; 32],
    ) -> Result<CookieChecked, Refusal> {
        admitted.binding.check_cookie(self.side().other(), cookie, proof)?;
        if self.side() == Side::Acceptor {
            self.send(&Message::Cookie(admitted.binding.cookie_proof(Side::Acceptor, cookie)));
        }
        self.send(&Message::Ok);
        self.sent_ok = true;
        Ok(CookieChecked(admitted))
    }

    fn on_ok(&self, CookieChecked(admitted): CookieChecked) -> Authenticated {
        Authenticated {
            own: self.setup.own.clone(),
            peer: admitted.peer,
            version: admitted.version,
            lifeline: self.lifeline,
            end: End { side: self.side(), link: admitted.binding.digest(), keys: self.keys() },
        }
    }
}
