//! Many connections at once.

use std::net::{Ipv4Addr, SocketAddr};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ed25519_dalek::SigningKey;
use tokio::task::JoinSet;

use crate::message::{CAPABILITY_LIFELINE, FLAG_HIDDEN, FLAG_NOT_LISTENING, Kind};
use crate::quic::{self, Dialling, Socket, Sockets, Transport};
use crate::session::Session;
use crate::transcript::{Persona, Protocol, Side};
use crate::{Lines, dist, lifeline};

/// Below the number of pending handshakes at which a node asks for a Retry.
const AT_ONCE: usize = 32;
const LARGEST_BODY: usize = 4096;

#[derive(Clone, clap::Args)]
pub struct Login {
    /// The node's address.
    #[arg(long, value_parser = quic::loopback)]
    to: SocketAddr,
    /// The node's name.
    #[arg(long)]
    node: String,
    /// The cookie to prove.
    #[arg(long)]
    cookie: String,
    /// The number of connections.
    #[arg(long)]
    count: usize,
    /// The milliseconds of silence after which a held link sends a PING.
    #[arg(long, default_value_t = 3000)]
    ping: u64,
    /// Whether a held link's peer says in its HELLO that it is a node, and no tool.
    #[arg(long, default_value_t = false, action = clap::ArgAction::Set)]
    nodes: bool,
    /// What carries the connections.
    #[arg(long, value_enum, default_value = "udp")]
    transport: Transport,
}

#[derive(clap::Args)]
pub struct Guests {
    /// The node's address.
    #[arg(long, value_parser = quic::loopback)]
    to: SocketAddr,
    /// The number of links. The secret key of each is its number, from 1, in 32 bytes.
    #[arg(long)]
    count: usize,
    /// Whether each guest dials again when its first link ends. `ready` is printed again once all are back.
    #[arg(long, default_value_t = false, action = clap::ArgAction::Set)]
    redial: bool,
    /// What carries the connections.
    #[arg(long, value_enum, default_value = "udp")]
    transport: Transport,
}

#[derive(clap::Args)]
pub struct Stall {
    /// The node's address.
    #[arg(long, value_parser = quic::loopback)]
    to: SocketAddr,
    /// The number of connections.
    #[arg(long)]
    count: usize,
    /// The first source address.
    #[arg(long)]
    from: Ipv4Addr,
    /// The number of source addresses, which take turns. Each is in the /24 after the last.
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u16).range(1..))]
    sources: u16,
    /// The number of connections that are in TLS at one time.
    #[arg(long, default_value_t = AT_ONCE)]
    at_once: usize,
    /// What carries the connections.
    #[arg(long, value_enum, default_value = "udp")]
    transport: Transport,
}

/// Fails if a link is lost, since a measurement would then be of fewer links than it says.
pub async fn hold(login: Login, sockets: &mut Sockets) -> Result<()> {
    let dialling =
        Dialling { ping: Duration::from_millis(login.ping), ..Dialling::over(login.transport) };
    let diallers: Vec<_> = (0..login.count)
        .map(|_| sockets.dialler(login.to.ip(), dialling))
        .collect::<Result<_>>()?;
    let links = run_all(login.count, AT_ONCE, |index| {
        let (socket, login) = (diallers[index].clone(), login.clone());
        async move {
            let name = format!("hold{}@127.0.0.1", index + 1);
            let mut session = link(&socket, &login, &name).await.context(name.clone())?;
            // It ticks from now on, however long the other links take.
            Ok(tokio::spawn(async move {
                let _open = lifeline::dial(&session).await.context(name.clone())?;
                dist::idle(&mut session).await.map(|()| name)
            }))
        }
    });
    let mut links: JoinSet<_> = links.await?.into_iter().collect();
    println!("ready");
    match links.join_next().await {
        Some(ended) => bail!("the link of {} has ended", ended???),
        None => std::future::pending().await,
    }
}

async fn link(socket: &Socket, login: &Login, name: &str) -> Result<Session> {
    let flags = if login.nodes { 0 } else { FLAG_HIDDEN | FLAG_NOT_LISTENING };
    let persona = persona(name, &login.cookie, flags);
    let mut session = dial(socket, login.to, persona).await?;
    let response = session.withhold(Kind::Response).await?;
    check_name(&session, &login.node)?;
    session.say(&response).await?;
    session.authenticate().await?;
    dist::handshake(&mut session, name, 0).await?;
    Ok(session)
}

/// Fails if a link is lost, as `hold` does.
pub async fn hold_guests(guests: Guests, sockets: &mut Sockets) -> Result<()> {
    let Guests { to, count, transport, redial } = guests;
    let dialling = Dialling { protocol: Protocol::Guest, ..Dialling::over(transport) };
    let diallers: Vec<_> =
        (0..count).map(|_| sockets.dialler(to.ip(), dialling)).collect::<Result<_>>()?;
    let sessions = run_all(count, AT_ONCE, |index| guest(diallers[index].clone(), to, index));
    // To drop a session would end its control stream, and so its link.
    let mut sessions = sessions.await?;
    if redial {
        println!("ready");
        let again = run_all(count, count, |index| {
            let (socket, lost) = (diallers[index].clone(), sessions[index].connection.clone());
            async move {
                lost.closed().await;
                loop {
                    match guest(socket.clone(), to, index).await {
                        Ok(session) => return Ok(session),
                        Err(_) => tokio::time::sleep(Duration::from_millis(200)).await,
                    }
                }
            }
        });
        sessions = again.await?;
    }
    let connections = sessions.iter().map(|session| session.connection.clone());
    let mut links: JoinSet<_> =
        connections.map(|each| async move { each.closed().await }).collect();
    println!("ready");
    match links.join_next().await {
        Some(ended) => bail!("a guest's link has ended: {}", quic::ending(&ended?)),
        None => std::future::pending().await,
    }
}

async fn guest(socket: Socket, to: SocketAddr, index: usize) -> Result<Session> {
    let mut seed = [0; 32];
    seed[24..].copy_from_slice(&(index as u64 + 1).to_be_bytes());
    let mut session = dial(&socket, to, Persona::guest(SigningKey::from_bytes(&seed))).await?;
    session.authenticate().await.with_context(|| format!("guest {}", index + 1))?;
    Ok(session)
}

/// Prints a list with the code of each handshake's FAIL, or `admitted`.
pub async fn knock(login: Login, sockets: &mut Sockets) -> Result<()> {
    let diallers =
        sockets.diallers(&[login.to.ip()], login.count, Dialling::over(login.transport))?;
    let endings = run_all(login.count, AT_ONCE, |index| {
        let (socket, login) = (diallers[index].clone(), login.clone());
        async move {
            let persona = persona(&format!("knock{}@127.0.0.1", index + 1), &login.cookie, 0);
            let mut session = dial(&socket, login.to, persona).await?;
            let result = session.authenticate().await;
            match session.transcript.refusal() {
                Some(code) => Ok(code.to_string()),
                None => result.and(check_name(&session, &login.node)).map(|()| "admitted".into()),
            }
        }
    });
    println!("[{}]", endings.await?.join(","));
    Ok(())
}

/// Each handshake stops one byte short of the largest HELLO, which the node has to keep meanwhile.
/// Once all are tried, it prints `ready`. A state is `pending`, or how the connection ended.
pub async fn stall(stall: Stall, sockets: &mut Sockets, mut lines: Lines) -> Result<()> {
    let mut sources = Vec::new();
    for index in 0..u32::from(stall.sources) {
        let source = Ipv4Addr::from_bits(stall.from.to_bits().wrapping_add(index << 8));
        ensure!(source.is_loopback(), "{source} is not a loopback address");
        sources.push(source.into());
    }
    let diallers = sockets.diallers(&sources, stall.count, Dialling::over(stall.transport))?;
    let attempts = run_all(stall.count, stall.at_once, |index| {
        let socket = diallers[index].clone();
        async move {
            match dial(&socket, stall.to, persona("", "", 0)).await {
                Ok(mut session) => {
                    let hello = Kind::Hello.frame(&[0; LARGEST_BODY]);
                    // A write fails if the node has closed already, which the state then shows.
                    let _ = session.say(&hello[..hello.len() - 1]).await;
                    Ok(Ok(session))
                }
                Err(error) => Ok(Err(quic::failure(error)?)),
            }
        }
    });
    let attempts = attempts.await?;
    println!("ready");
    while lines.recv().await.is_some() {
        let states = attempts.iter().map(|attempt| match attempt {
            Ok(session) => {
                session.connection.close_reason().as_ref().map_or("pending".into(), quic::ending)
            }
            Err(ending) => ending.clone(),
        });
        println!("[{}]", states.collect::<Vec<_>>().join(","));
    }
    Ok(())
}

fn persona(name: &str, cookie: &str, flags: u8) -> Persona {
    let key = SigningKey::from_bytes(&crate::random());
    Persona { flags, capabilities: CAPABILITY_LIFELINE, ..Persona::node(name, cookie, key) }
}

async fn dial(socket: &Socket, to: SocketAddr, mut persona: Persona) -> Result<Session> {
    if socket.wire.is_some() {
        // A link over TCP offers no lifeline.
        persona.capabilities &= !CAPABILITY_LIFELINE;
    }
    Session::start(quic::dial(socket, to).await?, Side::Dialler, persona).await
}

fn check_name(session: &Session, dialled: &str) -> Result<()> {
    let found = session.transcript.hello(Side::Acceptor)?.name;
    ensure!(found == dialled.as_bytes(), "{} answered for {dialled}", found.escape_ascii());
    Ok(())
}

/// Runs numbered jobs, a few at a time, and gives their results in order, or the first error.
async fn run_all<T, F>(count: usize, at_once: usize, job: impl Fn(usize) -> F) -> Result<Vec<T>>
where
    T: Send + 'static,
    F: Future<Output = Result<T>> + Send + 'static,
{
    let (mut waiting, mut running, mut done) = (0..count, JoinSet::new(), Vec::new());
    loop {
        for index in waiting.by_ref().take(at_once - running.len()) {
            let work = job(index);
            running.spawn(async move { work.await.map(|value| (index, value)) });
        }
        let Some(result) = running.join_next().await else { break };
        done.push(result??);
    }
    done.sort_by_key(|(index, _)| *index);
    Ok(done.into_iter().map(|(_, value)| value).collect())
}
