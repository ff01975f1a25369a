//! For unit tests: both ends of a QUIC connection in memory, with a clock that the test moves.

use std::io;
use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::sync::Arc;
use std::time::{Duration, Instant};

use bytes::BytesMut;
use parking_lot::Mutex;
use quinn_proto::{
    ClientConfig, DatagramEvent, Dir, Endpoint, Event, Incoming, ServerConfig, StreamId, Transmit,
};

use super::congestion::Congestion;
use super::connection::{Connection, Read, Stream};
use super::ids::IdIssuer;
use super::loss_detection::LossDetection;
use super::tls::{self, ServerCertificate};
use super::tuning::Tuning;
use crate::net::socket::{Buffer, Datagram, Memory, PacketSocket};

const CLIENT: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 1);
const SERVER: SocketAddr = SocketAddr::new(IpAddr::V4(Ipv4Addr::LOCALHOST), 2);
pub const ONE_WAY: Duration = Duration::from_millis(5);
const WINDOW: u32 = 4 << 20;
pub const TUNING: Tuning =
    Tuning { congestion: Congestion::Cubic, max_window: WINDOW, ..Tuning::MINIMAL };

/// A socket that only collects what is sent. Each test decides which datagrams arrive.
#[derive(Default)]
pub struct Outbox(Mutex<Vec<BytesMut>>);

impl PacketSocket for Outbox {
    fn max_segments(&self) -> usize {
        4
    }

    fn buffer(&self, _: Buffer) -> io::Result<usize> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn set_buffer(&self, _: Buffer, _: usize) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn send(&self, transmit: &Transmit, buffer: &[u8]) -> io::Result<()> {
        let segment_size = transmit.segment_size.unwrap_or(transmit.size);
        self.0.lock().extend(buffer[..transmit.size].chunks(segment_size).map(BytesMut::from));
        Ok(())
    }

    fn receive(&self, _: Memory, _: impl FnMut(Datagram)) -> io::Result<bool> {
        Ok(false)
    }
}

pub type End = Connection<Outbox>;

/// Takes the datagrams that an end has already put on its socket.
pub fn sent(end: &End) -> Vec<BytesMut> {
    std::mem::take(&mut end.socket.0.lock())
}

/// Lets an end send all that it can, and takes the datagrams.
pub fn transmit(end: &mut End, now: Instant) -> Vec<BytesMut> {
    end.transmit(now, usize::MAX);
    sent(end)
}

pub fn deliver(end: &mut End, now: Instant, datagrams: Vec<BytesMut>) {
    let remote = end.remote_address();
    for data in datagrams {
        end.handle_datagram(now, Datagram::new(remote, data));
    }
}

pub fn events(end: &mut End) -> Vec<Event> {
    std::iter::from_fn(|| end.poll()).collect()
}

/// Writes zeroes to the data stream, and returns how many of them QUIC accepted.
pub fn write(end: &mut End, bytes: usize) -> usize {
    end.outgoing(Stream::Data).write(&vec![0; bytes]).unwrap_or(0)
}

/// Reads all that has arrived on the data stream, and returns the number of bytes.
pub fn read_all(end: &mut End) -> usize {
    let mut total = 0;
    while let Read::Data(bytes) = end.read(Stream::Data) {
        total += bytes.len();
    }
    total
}

pub fn server_config() -> Arc<ServerConfig> {
    let certificate = ServerCertificate::generate(b"test").unwrap();
    ServerConfig::with_crypto(certificate.config).into()
}

/// Starts a client, and shows its first datagram to the server's endpoint.
pub fn dial(server: &mut Endpoint, now: Instant) -> (End, Incoming) {
    let socket = Arc::new(Outbox::default());
    let mut config = ClientConfig::new(tls::client(b"test").unwrap());
    let (mut endpoint, _) = IdIssuer::new(&[1; 32]).endpoint(None);
    let (detection, proto) =
        LossDetection::configure(TUNING.transport(&*socket, SERVER, false), |transport| {
            config.transport_config(transport);
            endpoint.connect(now, config, SERVER, tls::SERVER_NAME).unwrap()
        });
    let mut client = Connection::new(endpoint, proto, detection, socket, now);
    client.transmit(now, 1);
    let mut datagrams = sent(&client).into_iter();
    let event = server.handle(now, CLIENT, None, None, datagrams.next().unwrap(), &mut Vec::new());
    let Some(DatagramEvent::NewConnection(incoming)) = event else { panic!("no Initial") };
    client.socket.0.lock().extend(datagrams);
    (client, incoming)
}

/// Both ends of a connection with the product's transport parameters, and their clock.
pub struct Pair {
    pub client: End,
    pub server: End,
    pub now: Instant,
}

impl Pair {
    /// An idle connection that still has the small receive window of the handshake.
    pub fn after_handshake() -> Self {
        let now = Instant::now();
        let base = server_config();
        let (mut endpoint, _) = IdIssuer::new(&[2; 32]).endpoint(Some(base.clone()));
        let (client, incoming) = dial(&mut endpoint, now);
        let transport = TUNING.transport(&Outbox::default(), CLIENT, false);
        let (detection, proto) = LossDetection::configure(transport, |transport| {
            let mut config = ServerConfig::clone(&base);
            config.transport = transport;
            endpoint.accept(incoming, now, &mut Vec::new(), Some(config.into())).unwrap()
        });
        let server = Connection::new(endpoint, proto, detection, Arc::default(), now);
        let mut pair = Self { client, server, now };
        pair.run_until_idle();
        for end in [&mut pair.client, &mut pair.server] {
            end.open_streams().unwrap();
            events(end);
        }
        pair
    }

    /// An idle connection with large receive windows, on which the client may open 16 bidirectional streams.
    pub fn new() -> Self {
        let mut pair = Self::after_handshake();
        pair.client.set_receive_window(WINDOW);
        pair.server.set_receive_window(WINDOW);
        pair.server.allow_streams(16);
        pair.run_until_idle();
        events(&mut pair.client);
        pair
    }

    /// Carries datagrams both ways and runs the timers, until neither end has anything left to do.
    pub fn run_until_idle(&mut self) {
        for _ in 0..10_000 {
            let to_server = transmit(&mut self.client, self.now);
            let to_client = transmit(&mut self.server, self.now);
            let has_timer = self.client.poll_timeout().or(self.server.poll_timeout()).is_some();
            if to_server.is_empty() && to_client.is_empty() && !has_timer {
                return;
            }
            self.now += ONE_WAY;
            for (end, datagrams) in [(&mut self.server, to_server), (&mut self.client, to_client)] {
                deliver(end, self.now, datagrams);
                end.handle_timeout(self.now);
            }
        }
        panic!("the connection never became idle");
    }

    /// Has the client send until its congestion window is full, with more data waiting. Nothing arrives.
    pub fn fill_congestion_window(&mut self) {
        write(&mut self.client, 1 << 20);
        // The clock moves so that the pacer allows more. No timer runs, so no packet is declared lost.
        while !transmit(&mut self.client, self.now).is_empty() {
            self.now += ONE_WAY;
        }
    }

    /// Opens a bidirectional stream from the client, and writes to it.
    pub fn open(&mut self, bytes: &[u8]) -> StreamId {
        let id = self.client.streams().open(Dir::Bi).unwrap();
        assert_eq!(self.client.send_stream(id).write(bytes), Ok(bytes.len()));
        id
    }
}
