//! One QUIC connection on its socket. A handshake drives it first, and then a link.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::ops::Deref;
use std::sync::Arc;
use std::time::Instant;

use barrel_quic_identity::{Reason, Refusal};
use bytes::Bytes;
use quinn_proto::{
    ConnectionError, ConnectionHandle, DatagramEvent, Dir, Endpoint, Event, ReadError, StreamId,
    Transmit, TransportErrorCode,
};

use super::congestion;
use super::tuning::MAX_PAYLOAD;
use crate::net::socket::{Datagram, Udp};

thread_local! {
    static OUTGOING: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// Each side sends on two unidirectional streams, opened in this order.
#[derive(Clone, Copy)]
pub enum Stream {
    Auth = 0,
    Data = 1,
}

/// What a stream has for us.
pub enum Read {
    Data(Bytes),
    Pending,
    Ended,
}

/// Why [`Connection::transmit`] stopped.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    /// QUIC has nothing more that it may send now.
    Idle,
    /// The socket's buffer is full.
    Blocked,
    /// The budget is spent.
    Spent,
}

/// It lends quinn's connection out for reading alone.
pub struct Connection<S: Udp> {
    pub socket: Arc<S>,
    proto: quinn_proto::Connection,
    endpoint: Endpoint,
    handle: ConnectionHandle,
    /// The latest time that a caller has given.
    now: Instant,
    /// What the socket had no room for.
    held: Option<(Transmit, Vec<u8>)>,
    /// ICMP has said that nothing listens at the far end.
    port_closed: bool,
}

impl<S: Udp> Connection<S> {
    pub fn new(
        endpoint: Endpoint,
        (handle, proto): (ConnectionHandle, quinn_proto::Connection),
        socket: Arc<S>,
        now: Instant,
    ) -> Self {
        Self { socket, proto, endpoint, handle, now, held: None, port_closed: false }
    }

    pub fn poll(&mut self) -> Option<Event> {
        self.proto.poll()
    }

    pub fn poll_timeout(&mut self) -> Option<Instant> {
        self.proto.poll_timeout()
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        self.now = now;
        self.proto.handle_timeout(now);
    }

    pub fn ping(&mut self) {
        self.proto.ping();
    }

    pub fn set_send_window(&mut self, bytes: u64) {
        self.proto.set_send_window(bytes);
    }

    pub fn set_receive_window(&mut self, bytes: u32) {
        self.proto.set_receive_window(bytes.into());
    }

    /// Returns whether the datagram was addressed to this connection.
    pub fn handle_datagram(&mut self, now: Instant, datagram: Datagram) -> bool {
        self.now = now;
        let Datagram { remote, local, ecn, data } = datagram;
        match self.endpoint.handle(now, remote, local, ecn, data, &mut Vec::new()) {
            Some(DatagramEvent::ConnectionEvent(_, event)) => {
                self.proto.handle_event(event);
                return true;
            }
            Some(DatagramEvent::NewConnection(incoming)) => self.endpoint.ignore(incoming),
            Some(DatagramEvent::Response(_)) | None => {}
        }
        false
    }

    pub fn handle_socket_error(&mut self, error: &io::Error) {
        self.port_closed |= error.kind() == io::ErrorKind::ConnectionRefused;
    }

    /// Whether ICMP has reported a closed port since the last call.
    pub fn take_port_closed(&mut self) -> bool {
        std::mem::take(&mut self.port_closed)
    }

    pub fn is_blocked(&self) -> bool {
        self.held.is_some()
    }

    /// Sends about `budget` bytes at most.
    pub fn transmit(&mut self, now: Instant, mut budget: usize) -> Stop {
        self.now = now;
        while let Some(event) = self.proto.poll_endpoint_events() {
            if let Some(answer) = self.endpoint.handle_event(self.handle, event) {
                self.proto.handle_event(answer);
            }
        }
        if let Some((transmit, buffer)) = self.held.take()
            && !self.send(transmit, &buffer)
        {
            return Stop::Blocked;
        }
        OUTGOING.with_borrow_mut(|buffer| {
            while budget > 0 {
                buffer.clear();
                let fit = usize::from(MAX_PAYLOAD / self.proto.current_mtu());
                let segments = fit.min(self.socket.max_segments()).max(1);
                let Some(transmit) = self.proto.poll_transmit(now, segments, buffer) else {
                    return Stop::Idle;
                };
                // A system call costs as much as encrypting several kilobytes.
                budget = budget.saturating_sub(transmit.size + 8192);
                if !self.send(transmit, buffer) {
                    return Stop::Blocked;
                }
            }
            Stop::Spent
        })
    }

    /// Any failure but a full buffer counts as loss, which QUIC mends.
    fn send(&mut self, transmit: Transmit, buffer: &[u8]) -> bool {
        let mut sent = self.socket.send(&transmit, buffer);
        // The error was left by an earlier datagram, and this one has not gone yet.
        if let Err(error) = &sent
            && error.kind() == io::ErrorKind::ConnectionRefused
        {
            self.port_closed = true;
            sent = self.socket.send(&transmit, buffer);
        }
        if sent.is_err_and(|error| error.kind() == io::ErrorKind::WouldBlock) {
            self.held = Some((transmit, buffer.to_vec()));
        }
        self.held.is_none()
    }

    /// Opens both of our streams. It fails if the peer does not allow two.
    pub fn open_streams(&mut self) -> Option<()> {
        self.proto.streams().open(Dir::Uni)?;
        self.proto.streams().open(Dir::Uni).map(drop)
    }

    pub fn outgoing(&mut self, stream: Stream) -> quinn_proto::SendStream<'_> {
        self.proto.send_stream(StreamId::new(self.proto.side(), Dir::Uni, stream as u64))
    }

    pub fn read(&mut self, stream: Stream) -> Read {
        self.read_ahead(stream, 0, &mut VecDeque::new())
    }

    /// Also moves about `more` of the bytes that follow into `ahead`. Opening the stream for each
    /// packet's worth costs more than copying it does.
    pub fn read_ahead(
        &mut self,
        stream: Stream,
        mut more: usize,
        ahead: &mut VecDeque<Bytes>,
    ) -> Read {
        let id = StreamId::new(!self.proto.side(), Dir::Uni, stream as u64);
        let mut incoming = self.proto.recv_stream(id);
        let Ok(mut chunks) = incoming.read(true) else {
            return Read::Ended;
        };
        match chunks.next(usize::MAX) {
            Ok(Some(first)) => {
                while more > 0
                    && let Ok(Some(next)) = chunks.next(usize::MAX)
                {
                    more = more.saturating_sub(next.bytes.len().max(1024));
                    ahead.push_back(next.bytes);
                }
                Read::Data(first.bytes)
            }
            Err(ReadError::Blocked) => Read::Pending,
            Ok(None) | Err(ReadError::Reset(_)) => Read::Ended,
        }
    }

    /// Closes the connection, with the code of a refusal if that is why.
    pub fn close(&mut self, reason: Option<Reason>) {
        let code = reason.and_then(Reason::wire_code).unwrap_or(0);
        self.proto.close(self.now, code.into(), Bytes::new());
        congestion::lift(&self.proto);
        self.held = None;
        self.transmit(self.now, 1);
    }
}

impl<S: Udp> Deref for Connection<S> {
    type Target = quinn_proto::Connection;

    fn deref(&self) -> &Self::Target {
        &self.proto
    }
}

impl<S: Udp> Drop for Connection<S> {
    fn drop(&mut self) {
        // After a panic the connection's state is unknown, and a second panic would abort the VM.
        if !self.proto.is_closed() && !std::thread::panicking() {
            self.close(None);
        }
    }
}

/// What a lost connection means. Text from the peer is left out.
pub fn explain(error: &ConnectionError) -> Refusal {
    let by_code = |code: TransportErrorCode| match code {
        // TLS's no_application_protocol.
        _ if code == TransportErrorCode::crypto(120) => Reason::ClusterMismatch.into(),
        TransportErrorCode::CONNECTION_REFUSED => Reason::Overloaded.into(),
        TransportErrorCode::APPLICATION_ERROR | TransportErrorCode::NO_ERROR => {
            Reason::Closed.into()
        }
        _ => Reason::QuicFailed.because(code.to_string()),
    };
    match error {
        ConnectionError::ApplicationClosed(close) => match close.error_code.into_inner() {
            0 => Reason::Closed.by_peer(),
            code => Reason::from_wire(code).by_peer(),
        },
        ConnectionError::ConnectionClosed(close) => {
            Refusal { by: barrel_quic_identity::Party::Peer, ..by_code(close.error_code) }
        }
        ConnectionError::TransportError(error) => by_code(error.code),
        ConnectionError::Reset => Reason::Closed.by_peer(),
        other => Reason::QuicFailed.because(other.to_string()),
    }
}
