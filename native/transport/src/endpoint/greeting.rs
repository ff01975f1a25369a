//! The first bytes on a connection to the TCP port, which say what the connection is for. See "Links over TCP"
//! in docs/protocol.md.

use std::io;

use barrel_quic_identity::{Reason, Refusal};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::TcpStream;

use crate::lifeline::{self, Token};

/// A greeting and its answer are frames that hold `BQLT` and one more byte. inet_tcp reads the greeting as one
/// complete, invalid packet, so a node with that carrier closes the connection at once.
const MAGIC: &[u8] = b"\x00\x05BQLT";
const SIZE: usize = MAGIC.len() + 1;
const VERSION: u8 = 1;

/// The detail of the refusal for a connection that was closed before its greeting was answered.
const NO_ANSWER: &str = "the port closed the connection without an answer, so either the peer is too old for links \
    over TCP (0.2.0 or earlier), or it runs another carrier, or a tunnel has nothing behind it";

const HTTP_METHODS: [&[u8]; 9] =
    [b"GET ", b"HEAD ", b"POST ", b"PUT ", b"DELETE ", b"CONNECT", b"OPTIONS", b"PATCH ", b"PRI "];

/// The acceptor's answer to a greeting.
#[derive(Clone, Copy, PartialEq)]
pub enum Status {
    Accepted = 0,
    NotOverTcp = 1,
    Overloaded = 2,
    UnknownVersion = 3,
}

/// Why a dialler's greeting has not led to a link.
pub enum Failure {
    /// The acceptor has closed the connection without an answer.
    Unanswered,
    Overloaded,
    /// Greeting again would not help.
    Final(Refusal),
}

impl From<Refusal> for Failure {
    fn from(refusal: Refusal) -> Self {
        Self::Final(refusal)
    }
}

impl From<Failure> for Refusal {
    fn from(failure: Failure) -> Self {
        match failure {
            Failure::Unanswered => Reason::Unreachable.because(NO_ANSWER),
            Failure::Overloaded => Reason::Overloaded.by_peer(),
            Failure::Final(refusal) => refusal,
        }
    }
}

/// What a new connection to the TCP port is for.
pub enum Visitor {
    Lifeline(Token),
    Link {
        has_our_version: bool,
    },
    /// The client speaks the protocol with this name.
    Foreign(&'static str),
    Junk,
}

/// Reads the start of a new connection, and no byte of the frames that may follow.
pub async fn identify(stream: &mut TcpStream) -> io::Result<Visitor> {
    let (mut token, mut filled): (Token, _) = ([0; size_of::<Token>()], 0);
    while filled < SIZE {
        match stream.read(&mut token[filled..SIZE]).await? {
            0 => return Err(io::ErrorKind::UnexpectedEof.into()),
            count => filled += count,
        }
        let agrees =
            |magic: &[u8]| token[..filled].iter().zip(magic).all(|(got, ours)| got == ours);
        if !agrees(MAGIC) && !agrees(lifeline::MAGIC) {
            return Ok(protocol_of(&token[..filled]).map_or(Visitor::Junk, Visitor::Foreign));
        }
    }
    if token.starts_with(MAGIC) {
        return Ok(Visitor::Link { has_our_version: token[MAGIC.len()] == VERSION });
    }
    stream.read_exact(&mut token[SIZE..]).await?;
    Ok(Visitor::Lifeline(token))
}

fn protocol_of(start: &[u8]) -> Option<&'static str> {
    match start {
        // The first packet of OTP's dist handshake has a length of two bytes, and then one of these tags.
        [0..=2, _, b'N' | b'n', ..] => Some("inet_tcp"),
        // A TLS record of the type handshake (RFC 8446 §5.1).
        [22, 3, ..] => Some("TLS (as inet_tls and HTTPS do)"),
        _ if HTTP_METHODS.iter().any(|method| start.starts_with(method)) => Some("HTTP"),
        _ => None,
    }
}

/// Answers a greeting. The write never waits, because the send buffer of a new connection is empty.
pub async fn answer(stream: &mut TcpStream, status: Status) -> io::Result<()> {
    stream.write_all(&[MAGIC, &[status as u8]].concat()).await
}

/// Greets the acceptor, and succeeds if the acceptor will take a link.
pub async fn greet(stream: &mut TcpStream) -> Result<(), Failure> {
    let mut answer = [0; SIZE];
    let exchange = async {
        stream.write_all(&[MAGIC, &[VERSION]].concat()).await?;
        stream.read_exact(&mut answer).await
    };
    let no_link = |detail: &str| Err(Failure::Final(Reason::Unreachable.because(detail)));
    if exchange.await.is_err() {
        return Err(Failure::Unanswered);
    }
    const ACCEPTED: u8 = Status::Accepted as u8;
    const NOT_OVER_TCP: u8 = Status::NotOverTcp as u8;
    const OVERLOADED: u8 = Status::Overloaded as u8;
    match answer.strip_prefix(MAGIC) {
        Some([ACCEPTED]) => Ok(()),
        Some([NOT_OVER_TCP]) => no_link(
            "the peer takes no links over TCP: its transport option is udp, or this port is only for lifelines",
        ),
        Some([OVERLOADED]) => Err(Failure::Overloaded),
        Some(_) => no_link("the peer does not know this release's version of links over TCP"),
        None => no_link("another program than barrel_quic answered"),
    }
}
