//! The HELLO, CHALLENGE, RESPONSE exchange on both kinds of link: what each end sends, and the
//! order in which it finds faults.

use barrel_quic_identity::admission::{Dialled, Method, Offer, Policy, Profile, Surroundings};
use barrel_quic_identity::handshake::message::{
    Challenge, FALLBACK, Hello, Message, REASSEMBLY, STATEMENTS,
};
use barrel_quic_identity::handshake::{GuestHandshake, Handshake, Progress, Role, Setup};
use barrel_quic_identity::{Identity, Party, PublicKey, Reason, Refusal};
use ed25519_dalek::{Signer, SigningKey};
use sha2::{Digest, Sha256};
use support::{CHANNEL, NOW, Node, name};

mod support;

const DIST_LABEL: &str = "barrel_quic response v1\0";
const GUEST_LABEL: &str = "barrel_quic guest response v1\0";
const DIALLER_SEED: u8 = 1;
const ACCEPTOR_SEED: u8 = 2;
const DIALLER_CHALLENGE: Challenge = Challenge { nonce: [0xa1; 32], time: NOW };
const ACCEPTOR_CHALLENGE: Challenge = Challenge { nonce: [0xb2; 32], time: NOW };
/// A point of small order.
const WEAK_KEY: PublicKey = PublicKey([0; 32]);

/// A node that admits every guest as a member.
struct AllMembers;

impl Surroundings for AllMembers {
    fn is_member(&self, _: &PublicKey) -> bool {
        true
    }

    fn serves_role(&self, _: &str) -> bool {
        false
    }
}

fn key(seed: u8) -> PublicKey {
    Identity::from_seed(&[seed; 32]).public()
}

fn hello(node: &str, seed: u8) -> Hello {
    Hello {
        versions: 1..=1,
        capabilities: REASSEMBLY | if node == "guest@guest" { FALLBACK | STATEMENTS } else { 0 },
        offer: Offer { key: true, cookie: false },
        profile: Profile { name: name(node), hidden: false, dial_only: false },
        keys: vec![key(seed)],
        certificate: Vec::new(),
        lifeline_port: None,
        timing: (node == "guest@guest").then(Default::default),
    }
}

fn encode(messages: &[Message]) -> Vec<u8> {
    messages.iter().flat_map(Message::encode).collect()
}

/// The HELLO, CHALLENGE and RESPONSE of the dialler and of the acceptor, with the signatures made
/// from docs/protocol.md alone.
fn transcript(names: [&str; 2], label: &str) -> [Vec<Message>; 2] {
    let seeds = [DIALLER_SEED, ACCEPTOR_SEED];
    let challenges = [DIALLER_CHALLENGE, ACCEPTOR_CHALLENGE];
    let hellos = [0, 1].map(|end| Message::Hello(hello(names[end], seeds[end])));
    let binding =
        [CHANNEL.certificate_hash, CHANNEL.exporter, Sha256::digest(encode(&hellos)).into()];
    [0, 1].map(|end| {
        let challenge = &Message::Challenge(challenges[1 - end]).encode()[3..];
        let (side, key) = ([end as u8 + 1], key(seeds[end]).0);
        let signed = [label.as_bytes(), &side, binding.as_flattened(), challenge, &key].concat();
        let signature = SigningKey::from_bytes(&[seeds[end]; 32]).sign(&signed).to_bytes();
        let response = Message::Response(Method::Key, vec![signature]);
        vec![hellos[end].clone(), Message::Challenge(challenges[end]), response]
    })
}

fn guest_transcript(label: &str) -> [Vec<Message>; 2] {
    transcript(["guest@guest"; 2], label)
}

/// Gives `input` to one end of a guest link. Returns what that end sent, and whether it finished.
fn run_guest(dialled: Option<PublicKey>, input: &[Message]) -> (Vec<u8>, Result<bool, Refusal>) {
    let (node, challenge) = match dialled {
        Some(_) => (Node::new("a@host", DIALLER_SEED), DIALLER_CHALLENGE),
        None => (Node::new("b@host", ACCEPTOR_SEED), ACCEPTOR_CHALLENGE),
    };
    let mut end = GuestHandshake::new(
        node.trust.clone(),
        dialled.map(Dialled::Key),
        CHANNEL,
        challenge,
        Default::default(),
    )
    .unwrap();
    end.handle_input(&encode(input));
    let outcome = end.advance(&AllMembers).map(|admitted| admitted.is_some());
    (end.take_output(), outcome)
}

/// Gives `input` to one end of a dist link. Returns what that end sent, and what it needs next.
fn run_dist(role: Role, input: &[Message]) -> (Vec<u8>, Result<Progress, Refusal>) {
    let (node, challenge) = match role {
        Role::Accept => (Node::new("b@host", ACCEPTOR_SEED), ACCEPTOR_CHALLENGE),
        _ => (Node::new("a@host", DIALLER_SEED), DIALLER_CHALLENGE),
    };
    let policy = Policy { timestamp_window: Some(1000), ..Policy::clone(&node.trust.policy()) };
    node.trust.configure(policy, false).unwrap();
    let (trust, own) = (node.trust.clone(), node.profile.clone());
    let mut end =
        Handshake::new(Setup { trust, own, role, channel: CHANNEL, challenge, lifeline: None });
    end.handle_input(&encode(input));
    let outcome = end.advance(NOW);
    (end.take_output(), outcome)
}

fn reason<T>((_, outcome): (Vec<u8>, Result<T, Refusal>)) -> Option<Reason> {
    outcome.err().map(|refusal| refusal.reason)
}

#[test]
fn both_ends_of_a_guest_link_send_the_documented_messages() {
    let [dialler, acceptor] =
        guest_transcript(GUEST_LABEL).map(|sent| [sent, vec![Message::Ok]].concat());
    assert_eq!(run_guest(None, &dialler), (encode(&acceptor), Ok(true)));
    assert_eq!(run_guest(Some(key(ACCEPTOR_SEED)), &acceptor), (encode(&dialler), Ok(true)));
    assert_eq!(run_guest(None, &[]), (Vec::new(), Ok(false)));
    assert_eq!(run_guest(None, &dialler[..3]), (encode(&acceptor), Ok(false)));
}

#[test]
fn a_signature_for_one_kind_of_link_is_refused_on_the_other() {
    let dist = |label| run_dist(Role::Accept, &transcript(["a@host", "b@host"], label)[0]);
    assert!(matches!(dist(DIST_LABEL).1, Ok(Progress::NeedsCookie(_))));
    assert_eq!(reason(dist(GUEST_LABEL)), Some(Reason::BadSignature));
    let guest = run_guest(None, &guest_transcript(DIST_LABEL)[0]);
    assert_eq!(reason(guest), Some(Reason::BadSignature));
}

#[test]
fn the_faults_of_a_hello_are_found_in_the_documented_order() {
    let cookie = Offer { key: false, cookie: true };
    let no_method = Hello { offer: cookie, ..hello("b@host", ACCEPTOR_SEED) };
    let weak = Hello { keys: vec![WEAK_KEY], ..no_method.clone() };
    let renamed = Hello { profile: hello("c@host", 3).profile, ..weak.clone() };
    let later = Hello { versions: 2..=2, ..renamed.clone() };
    for (hello, on_dist_link, on_guest_link) in [
        (later, Reason::NoCommonVersion, Reason::NoCommonVersion),
        (renamed, Reason::NameMismatch, Reason::WeakKey),
        (weak, Reason::WeakKey, Reason::WeakKey),
        (no_method, Reason::NoCommonMethod, Reason::NoCommonMethod),
    ] {
        let input = [Message::Hello(hello)];
        assert_eq!(reason(run_dist(Role::Dial(name("b@host")), &input)), Some(on_dist_link));
        let (sent, outcome) = run_guest(None, &input);
        assert_eq!((sent, outcome.unwrap_err().reason), (Vec::new(), on_guest_link));
    }
}

#[test]
fn only_a_dist_link_checks_the_peers_clock() {
    let challenge = Message::Challenge(Challenge { time: 0, ..DIALLER_CHALLENGE });
    let input = [Message::Hello(hello("a@host", DIALLER_SEED)), challenge];
    assert_eq!(reason(run_dist(Role::Accept, &input)), Some(Reason::ClockSkew));
    assert_eq!(run_guest(None, &input).1, Ok(false));
}

#[test]
fn a_scan_verifies_the_peer_and_sends_no_response() {
    let challenge = Message::Challenge(Challenge { time: 0, ..ACCEPTOR_CHALLENGE });
    let unsigned = Message::Response(Method::Key, Vec::new());
    let input = [Message::Hello(hello("b@host", ACCEPTOR_SEED)), challenge, unsigned];
    let (sent, outcome) = run_dist(Role::Scan, &input);
    assert!(sent.ends_with(&Message::Challenge(DIALLER_CHALLENGE).encode()));
    assert_eq!(outcome.unwrap_err().reason, Reason::BadSignature);
}

#[test]
fn a_message_out_of_turn_is_refused_at_every_step_of_a_guest_handshake() {
    let [dialler, _] = guest_transcript(GUEST_LABEL);
    let dialler = [dialler, vec![Message::Ok]].concat();
    let after =
        |count: usize, more: &[Message]| run_guest(None, &[&dialler[..count], more].concat());
    for count in 0..dialler.len() {
        let others = dialler.iter().filter(|message| **message != dialler[count]).cloned();
        for message in others.chain([Message::Cookie([0; 32])]) {
            assert_eq!(reason(after(count, &[message])), Some(Reason::UnexpectedMessage));
        }
        let refusal = after(count, &[Message::Fail(Reason::Revoked as u16)]).1.unwrap_err();
        assert_eq!((refusal.reason, refusal.by), (Reason::Revoked, Party::Peer));
    }
    assert_eq!(reason(after(4, &[Message::Ok])), Some(Reason::UnexpectedMessage));
    let by_cookie = Message::Response(Method::Cookie, Vec::new());
    assert_eq!(reason(after(2, &[by_cookie])), Some(Reason::MethodNotOffered));
}
