//! Links over TCP: the greeting, and a socket for quinn that carries each datagram in a frame.
//!
//! A test can also make the TCP connection misbehave:
//!
//! | command | what it does |
//! |---|---|
//! | `write BYTES` | writes these bytes between two frames |
//! | `trickle MICROSECONDS` | from now on writes one byte at a time, with this pause after each |
//! | `stop-reading` | reads nothing after the next frame |

use std::io::{self, IoSliceMut};
use std::net::{IpAddr, SocketAddr};
use std::pin::Pin;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use std::sync::{Arc, Mutex};
use std::task::{Context, Poll};
use std::time::Duration;

use anyhow::{Context as _, Result, bail, ensure};
use quinn::udp::{RecvMeta, Transmit};
use quinn::{AsyncUdpSocket, UdpPoller};
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::net::tcp::{OwnedReadHalf, OwnedWriteHalf};
use tokio::net::{TcpListener, TcpSocket, TcpStream};
use tokio::sync::mpsc::{UnboundedReceiver, UnboundedSender, unbounded_channel};
use tokio::sync::watch;

pub const MAX_FRAME: u16 = 16_384;
const GREETING: &[u8; 7] = b"\0\x05BQLT\x01";
const ACCEPTED: &[u8; 7] = b"\0\x05BQLT\x00";
/// Small, so that the node soon notices a peer that has stopped reading.
const RECEIVE_BUFFER: u32 = 32 << 10;
/// The time that quinn gets to handle the last frames, which may hold the node's close code.
const LAST_FRAMES: Duration = Duration::from_millis(50);

/// How a TCP connection failed to carry a link. It is displayed as an Erlang term.
#[derive(Debug)]
pub enum Ending {
    /// The acceptor answered the greeting with a status other than 0.
    Status(u8),
    Closed,
}

impl std::fmt::Display for Ending {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        match self {
            Self::Status(status) => write!(f, "{{status, {status}}}"),
            Self::Closed => write!(f, "tcp_closed"),
        }
    }
}

impl std::error::Error for Ending {}

/// One TCP connection, from before it is made. quinn uses it in place of a UDP socket.
#[derive(Debug)]
pub struct Wire {
    local: SocketAddr,
    unopened: Mutex<Option<Unopened>>,
    outgoing: UnboundedSender<Vec<u8>>,
    incoming: Mutex<UnboundedReceiver<(SocketAddr, Vec<u8>)>>,
    has_ended: watch::Sender<bool>,
    /// The microseconds between two bytes, or 0 to write whole frames.
    trickle: AtomicU64,
    has_stopped_reading: AtomicBool,
}

#[derive(Debug)]
struct Unopened {
    socket: Socket,
    outgoing: UnboundedReceiver<Vec<u8>>,
    incoming: UnboundedSender<(SocketAddr, Vec<u8>)>,
}

#[derive(Debug)]
enum Socket {
    Bound(TcpSocket),
    Listening(TcpListener),
}

impl Wire {
    pub fn dialler(source: IpAddr) -> Result<Arc<Self>> {
        let socket = bind((source, 0).into(), false)?;
        Ok(Self::new(socket.local_addr()?, Socket::Bound(socket)))
    }

    pub fn acceptor(address: SocketAddr) -> Result<Arc<Self>> {
        let listener = bind(address, true)?.listen(1)?;
        Ok(Self::new(listener.local_addr()?, Socket::Listening(listener)))
    }

    fn new(local: SocketAddr, socket: Socket) -> Arc<Self> {
        let (outgoing, to_write) = unbounded_channel();
        let (read, incoming) = unbounded_channel();
        Arc::new(Self {
            local,
            unopened: Mutex::new(Some(Unopened { socket, outgoing: to_write, incoming: read })),
            outgoing,
            incoming: Mutex::new(incoming),
            has_ended: watch::Sender::new(false),
            trickle: AtomicU64::new(0),
            has_stopped_reading: AtomicBool::new(false),
        })
    }

    /// Dials `to`, or accepts a connection without it. Frames flow once the greeting is answered.
    pub async fn open(self: &Arc<Self>, to: Option<SocketAddr>) -> Result<()> {
        let unopened = self.unopened.lock().unwrap().take();
        let Unopened { socket, mut outgoing, incoming } = unopened.context("the socket is used")?;
        let (stream, remote): (TcpStream, _) = match (socket, to) {
            (Socket::Bound(socket), Some(to)) => (socket.connect(to).await?, to),
            (Socket::Listening(listener), None) => listener.accept().await?,
            _ => bail!("the socket was made for the other side"),
        };
        stream.set_nodelay(true)?;
        let (mut reader, mut writer) = stream.into_split();
        let mut received = [0; GREETING.len()];
        if to.is_some() {
            self.write(&mut writer, GREETING).await.map_err(|_| Ending::Closed)?;
            reader.read_exact(&mut received).await.map_err(|_| Ending::Closed)?;
            ensure!(received[..6] == ACCEPTED[..6], "a wrong answer: {}", received.escape_ascii());
            ensure!(&received == ACCEPTED, Ending::Status(received[6]));
        } else {
            reader.read_exact(&mut received).await?;
            ensure!(&received == GREETING, "a wrong greeting: {}", received.escape_ascii());
            self.write(&mut writer, ACCEPTED).await?;
        }

        let wire = self.clone();
        tokio::spawn(async move {
            while let Some(bytes) = outgoing.recv().await {
                if wire.write(&mut writer, &bytes).await.is_err() {
                    break;
                }
            }
        });
        let wire = self.clone();
        tokio::spawn(async move {
            while let Ok(datagram) = wire.read_frame(&mut reader).await {
                if !datagram.is_empty() {
                    let _ = incoming.send((remote, datagram));
                }
            }
            tokio::time::sleep(LAST_FRAMES).await;
            wire.has_ended.send_replace(true);
        });
        Ok(())
    }

    /// Waits for the end of the TCP connection.
    pub async fn ended(&self) {
        let _ = self.has_ended.subscribe().wait_for(|has_ended| *has_ended).await;
    }

    pub fn obey(&self, words: &[&str]) -> Result<()> {
        match *words {
            ["write", bytes] => self.outgoing.send(hex::decode(bytes)?)?,
            ["trickle", pause] => self.trickle.store(pause.parse()?, Relaxed),
            ["stop-reading"] => self.has_stopped_reading.store(true, Relaxed),
            _ => bail!("no such command"),
        }
        Ok(())
    }

    async fn read_frame(&self, reader: &mut OwnedReadHalf) -> io::Result<Vec<u8>> {
        if self.has_stopped_reading.load(Relaxed) {
            std::future::pending::<()>().await;
        }
        let length = reader.read_u16().await?;
        if length > MAX_FRAME {
            return Err(io::ErrorKind::InvalidData.into());
        }
        let mut datagram = vec![0; length.into()];
        reader.read_exact(&mut datagram).await?;
        Ok(datagram)
    }

    async fn write(&self, writer: &mut OwnedWriteHalf, bytes: &[u8]) -> io::Result<()> {
        let pause = Duration::from_micros(self.trickle.load(Relaxed));
        if pause.is_zero() {
            return writer.write_all(bytes).await;
        }
        for &byte in bytes {
            writer.write_u8(byte).await?;
            // Tokio's own timer cannot wait for less than a millisecond.
            tokio::task::spawn_blocking(move || std::thread::sleep(pause)).await?;
        }
        Ok(())
    }
}

fn bind(address: SocketAddr, is_acceptor: bool) -> Result<TcpSocket> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_recv_buffer_size(RECEIVE_BUFFER)?;
    // An acceptor listens again on a port that its earlier connections still use.
    socket.set_reuseaddr(is_acceptor)?;
    socket.bind(address)?;
    Ok(socket)
}

impl AsyncUdpSocket for Wire {
    fn create_io_poller(self: Arc<Self>) -> Pin<Box<dyn UdpPoller>> {
        Box::pin(AlwaysWritable)
    }

    fn try_send(&self, transmit: &Transmit) -> io::Result<()> {
        let length = u16::try_from(transmit.contents.len()).map_err(io::Error::other)?;
        // After the end of the connection a datagram is lost, as it would be on UDP.
        let _ = self.outgoing.send([&length.to_be_bytes(), transmit.contents].concat());
        Ok(())
    }

    fn poll_recv(
        &self,
        context: &mut Context,
        buffers: &mut [IoSliceMut<'_>],
        meta: &mut [RecvMeta],
    ) -> Poll<io::Result<usize>> {
        // The end is not an error here, because quinn would put that in place of the node's close code.
        let Poll::Ready(Some((addr, datagram))) = self.incoming.lock().unwrap().poll_recv(context)
        else {
            return Poll::Pending;
        };
        let len = datagram.len();
        buffers[0][..len].copy_from_slice(&datagram);
        meta[0] = RecvMeta { addr, len, stride: len, ecn: None, dst_ip: None };
        Poll::Ready(Ok(1))
    }

    fn local_addr(&self) -> io::Result<SocketAddr> {
        Ok(self.local)
    }
}

/// The queue of outgoing frames has no limit of its own. QUIC's flow control bounds it.
#[derive(Debug)]
struct AlwaysWritable;

impl UdpPoller for AlwaysWritable {
    fn poll_writable(self: Pin<&mut Self>, _: &mut Context) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }
}
