//! What the tests share.
#![allow(dead_code, reason = "each test file uses a part")]

use std::sync::Arc;

use barrel_quic_identity::admission::{Mode, Policy, Profile};
use barrel_quic_identity::handshake::message::Challenge;
use barrel_quic_identity::handshake::proof::Channel;
use barrel_quic_identity::handshake::{Authenticated, Handshake, Progress, Role, Setup};
use barrel_quic_identity::{KeyFolder, NodeName, Refusal, Trust};
use proptest::test_runner::{Config, RngSeed};

pub const NOW: u64 = 1_700_000_000_000;
pub const CHANNEL: Channel = Channel { certificate_hash: [0xcc; 32], exporter: [0xee; 32] };

pub fn seeded() -> Config {
    Config { rng_seed: RngSeed::Fixed(1), failure_persistence: None, ..Config::default() }
}

pub fn doc(name: &str) -> String {
    std::fs::read_to_string(format!("{}/../../docs/{name}", env!("CARGO_MANIFEST_DIR"))).unwrap()
}

/// The text as editors and shells save it.
pub fn as_saved(text: &str) -> Vec<Vec<u8>> {
    let windows = format!("\u{feff}{}\r\n", text.replace('\n', "\r\n"));
    let utf16 =
        |text: &str, order: fn(u16) -> [u8; 2]| text.encode_utf16().flat_map(order).collect();
    vec![
        text.into(),
        format!("\n\n  {}  \n\n", text.replace('\n', " \n\n")).into(),
        utf16(&windows, u16::to_le_bytes),
        utf16(&windows, u16::to_be_bytes),
        utf16(text, u16::to_le_bytes),
        windows.into(),
    ]
}

pub fn name(text: &str) -> NodeName {
    NodeName::parse(text.as_bytes()).unwrap()
}

pub struct Node {
    pub trust: Arc<Trust>,
    pub profile: Profile,
    pub folder: tempfile::TempDir,
}

impl Node {
    pub fn new(node: &str, seed: u8) -> Self {
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("node.key"), [seed; 32]).unwrap();
        let policy = Policy { mode: Mode::Tofu, ..Policy::default() };
        let trust = Trust::new(KeyFolder::new(folder.path()).unwrap(), policy).into();
        Self {
            trust,
            profile: Profile { name: name(node), hidden: false, dial_only: false },
            folder,
        }
    }

    pub fn end(&self, role: Role, channel: Channel, nonce: u8, time: u64) -> End {
        let challenge = Challenge { nonce: [nonce; 32], time };
        let setup = Setup {
            trust: self.trust.clone(),
            own: self.profile.clone(),
            role,
            channel,
            challenge,
            lifeline: None,
        };
        End { handshake: Handshake::new(setup), sent: Vec::new(), outcome: None }
    }
}

pub struct End {
    handshake: Handshake,
    pub sent: Vec<u8>,
    pub outcome: Option<Result<Authenticated, Refusal>>,
}

impl End {
    fn feed(&mut self, bytes: &[u8]) {
        self.handshake.handle_input(bytes);
        while self.outcome.is_none() {
            match self.handshake.advance(NOW) {
                Ok(Progress::NeedsInput) => break,
                Ok(Progress::NeedsCookie(_)) => {
                    self.handshake.handle_cookie(b"demo".to_vec().into())
                }
                Ok(Progress::Done(authenticated)) => self.outcome = Some(Ok(authenticated)),
                Ok(Progress::Scanned(_)) => unreachable!("no end scans"),
                Err(refusal) => self.outcome = Some(Err(refusal)),
            }
        }
        self.sent.extend(self.handshake.take_output());
    }
}

/// Joins two ends until neither has more to say. `alter` sees each byte, with its end and offset.
pub fn converse(ends: &mut [End; 2], piece: usize, alter: impl Fn(usize, usize, u8) -> u8) {
    let mut delivered = [0, 0];
    ends[0].feed(&[]);
    while let Some(from) = (0..2).find(|&from| delivered[from] < ends[from].sent.len()) {
        let offsets = delivered[from]..ends[from].sent.len().min(delivered[from] + piece);
        delivered[from] = offsets.end;
        let bytes: Vec<_> = offsets.map(|at| alter(from, at, ends[from].sent[at])).collect();
        ends[1 - from].feed(&bytes);
    }
}

pub fn ends(dialler: &Node, acceptor: &Node, acceptors_channel: Channel) -> [End; 2] {
    [
        dialler.end(Role::Dial(acceptor.profile.name.clone()), CHANNEL, 0xa1, NOW),
        acceptor.end(Role::Accept, acceptors_channel, 0xb2, NOW + 250),
    ]
}

/// What an acceptor makes of a dialler.
pub fn handshake(dialler: &Node, acceptor: &Node) -> Result<Authenticated, Refusal> {
    let mut ends = ends(dialler, acceptor, CHANNEL);
    converse(&mut ends, 4096, |_, _, byte| byte);
    ends[1].outcome.take().expect("the dialler refused")
}
