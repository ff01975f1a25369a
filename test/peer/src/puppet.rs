//! One connection that a test steers. Each line of input is a command, and gets one line back: an
//! Erlang term, which is `{error, Text}` if the command failed. Bytes are given in hex.
//!
//! | command | what it does |
//! |---|---|
//! | `connect` | completes TLS, or tells how the node ended it. Only `wire` may come before it |
//! | `connect`, again | an acceptor of guest links takes the node's next connection, and leaves the earlier one open |
//! | `withhold TYPE` | behaves well until that message is due, and gives it unsent |
//! | `authenticate` | behaves well for the rest of the handshake |
//! | `authenticate COUNT` | the same, but lets the node open only that many streams on a guest link |
//! | `say BYTES`, `recv`, `end` | writes to, reads a message from, or ends the auth stream |
//! | `data BYTES`, `take COUNT`, `end-data` | writes to, reads from, or ends the data or control stream |
//! | `dribble COUNT` | writes that many zeros to the data or control stream, each in a packet of its own |
//! | `dist NAME FLAGS` | runs the dist handshake, with these flags beside the usual ones |
//! | `frames BYTES` | sends these QUIC frames in a packet of their own, or gives `timeout` if they cannot be sent |
//! | `outcome` | waits for the node to close, and tells what it sent |
//! | `token SERIAL` | gives a lifeline's token, and the answer that the node owes to it |
//! | `wire ...` | makes the [TCP connection](crate::tcp) of a link over TCP misbehave |
//! | `stream ...` | works a guest link's [bidirectional streams](crate::streams) |

use std::net::SocketAddr;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ed25519_dalek::SigningKey;
use tokio::time::timeout;

use crate::message::Kind;
use crate::quic::{self, Dialling, Socket, Sockets, Transport};
use crate::session::{Session, Stream};
use crate::streams::Streams;
use crate::transcript::{Persona, Protocol, Side};
use crate::{Lines, binary, dist, lifeline};

/// How long `frames` waits for credit, and for a packet to carry the frames.
const BLOCKED: Duration = Duration::from_secs(3);

#[derive(clap::Args)]
pub struct Options {
    /// The node to dial. Without it, the peer listens.
    #[arg(long, value_parser = quic::loopback)]
    to: Option<SocketAddr>,
    /// The name in the peer's HELLO.
    #[arg(long)]
    name: String,
    /// The cookie that the peer proves, and expects.
    #[arg(long)]
    cookie: String,
    /// The secret key is 32 of this byte.
    #[arg(long)]
    seed: u8,
    /// The kind of link.
    #[arg(long, value_enum, default_value = "dist")]
    protocol: Protocol,
    /// Signs with this protocol's label, in place of its own.
    #[arg(long, value_enum)]
    label: Option<Protocol>,
    /// The bytes that the peer sends before any is acknowledged.
    #[arg(long)]
    burst: Option<u64>,
    /// What carries the link.
    #[arg(long, value_enum, default_value = "udp")]
    transport: Transport,
}

/// Prints the peer's port and public key, and then serves commands.
pub async fn run(options: Options, sockets: &mut Sockets, mut lines: Lines) -> Result<()> {
    let Options { to, name, cookie, seed, protocol, label, burst, transport } = options;
    let persona = || {
        let node = Persona::node(&name, &cookie, SigningKey::from_bytes(&[seed; 32]));
        Persona { protocol, label: label.unwrap_or(protocol), ..node }
    };
    let dialling = Dialling { protocol, burst, ..Dialling::over(transport) };
    let (mut socket, mut certificate) = match to {
        Some(to) => (sockets.dialler(to.ip(), dialling)?, Vec::new()),
        None => sockets.acceptor(transport, protocol, burst, 0)?,
    };
    let port = socket.endpoint.local_addr()?.port();
    let key = binary(persona().key.verifying_key().as_bytes());
    println!("#{{port => {port}, key => {key}}}");

    loop {
        let Some(line) = lines.recv().await else { return Ok(()) };
        match line.split(' ').collect::<Vec<_>>()[..] {
            ["connect"] => break,
            ["wire", ref words @ ..] => obey_wire(&socket, words)?,
            _ => bail!("`connect` has to come first"),
        }
        println!("ok");
    }
    let (takes_more, mut earlier) = (to.is_none() && protocol == Protocol::Guest, Vec::new());
    loop {
        let (tls, side) = match to {
            Some(to) => (quic::dial(&socket, to).await, Side::Dialler),
            None => (quic::accept(&socket, &certificate).await, Side::Acceptor),
        };
        let mut session = match tls {
            Ok(tls) => Session::start(tls, side, persona()).await?,
            Err(error) => {
                println!("{}", quic::failure(error)?);
                return Ok(());
            }
        };
        let current = socket.clone();
        // A TCP socket carries one connection, so the next connection needs another on the same port.
        if takes_more && transport == Transport::Tcp {
            (socket, certificate) = sockets.acceptor(transport, protocol, burst, port)?;
        }
        println!("ok");

        let mut streams = Streams::new(session.connection.clone());
        loop {
            let Some(line) = lines.recv().await else { return Ok(()) };
            if takes_more && line == "connect" {
                break;
            }
            match obey(&current, &mut session, &mut streams, &line).await {
                Ok(term) => println!("{term}"),
                Err(error) => println!("{{error, {:?}}}", format!("{error:#}")),
            }
        }
        earlier.push((session, streams));
    }
}

fn obey_wire(socket: &Socket, words: &[&str]) -> Result<()> {
    socket.wire.as_ref().context("the link is not over TCP")?.obey(words)
}

async fn obey(
    socket: &Socket,
    session: &mut Session,
    streams: &mut Streams,
    line: &str,
) -> Result<String> {
    match line.split(' ').collect::<Vec<_>>()[..] {
        ["withhold", kind] => {
            return Ok(binary(&session.withhold(Kind::from_byte(kind.parse()?)?).await?));
        }
        ["recv"] => return Ok(binary(&session.recv().await?)),
        ["outcome"] => return Ok(outcome(session).await),
        ["take", count] => return Ok(binary(&session.read(Stream::Data, count.parse()?).await?)),
        ["stream", ref words @ ..] => return streams.obey(words).await,
        ["token", serial] => {
            let (token, answer) = lifeline::token(session, serial.parse()?)?;
            return Ok(format!("{{{}, {}}}", binary(&token), binary(&answer)));
        }
        ["wire", ref words @ ..] => obey_wire(socket, words)?,
        ["authenticate"] => session.authenticate().await?,
        ["authenticate", count] => {
            session.request_streams = count.parse()?;
            session.authenticate().await?;
        }
        ["say", bytes] => session.say(&hex::decode(bytes)?).await?,
        ["end"] => session.end(Stream::Auth)?,
        ["end-data"] => session.end(Stream::Data)?,
        ["data", bytes] => session.write(Stream::Data, &hex::decode(bytes)?).await?,
        ["dribble", count] => session.dribble(Stream::Data, count.parse()?).await?,
        ["frames", bytes] => {
            let frames = hex::decode(bytes)?;
            let room = vec![0; frames.len()];
            crate::frames::replace_next(frames);
            let send = async {
                session.write(Stream::Data, &room).await?;
                crate::frames::sent().await;
                anyhow::Ok(())
            };
            let Ok(outcome) = timeout(BLOCKED, send).await else { return Ok("timeout".into()) };
            outcome?;
        }
        ["dist", name, flags] => {
            dist::handshake(session, name, flags.parse().context("the flags")?).await?;
        }
        _ => bail!("no such command"),
    }
    Ok("ok".into())
}

/// The close's code, the FAIL's code, the types of all messages received, and the unread data bytes.
async fn outcome(session: &mut Session) -> String {
    let close = quic::ending(&session.connection.closed().await);
    while session.recv().await.is_ok() {}
    let mut data = 0;
    while let Some(length) = session.skip_data().await {
        data += length;
    }
    let transcript = &session.transcript;
    let fail = transcript.refusal().map_or("none".into(), |code| code.to_string());
    let received = transcript.types(transcript.side.other());
    format!("#{{close => {close}, fail => {fail}, received => {received:?}, data => {data}}}")
}
