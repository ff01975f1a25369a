//! One QUIC connection on its socket. A handshake drives it first, and then a link.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::io;
use std::sync::Arc;
use std::time::Instant;

use barrel_quic_identity::{Reason, Refusal};
use bytes::Bytes;
use quinn_proto::{
    Connection, ConnectionError, ConnectionHandle, DatagramEvent, Dir, Endpoint, ReadError,
    StreamId, Transmit, TransportErrorCode,
};

use crate::net::socket::{Datagram, Socket};
use crate::quic::congestion;
use crate::quic::tuning::MAX_PAYLOAD;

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

/// Why [`Wire::transmit`] stopped.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    /// QUIC has nothing more that it may send now.
    Idle,
    /// The socket's buffer is full.
    Blocked,
    /// The budget is spent.
    Spent,
}

pub struct Wire {
    pub connection: Connection,
    pub socket: Arc<Socket>,
    endpoint: Endpoint,
    handle: ConnectionHandle,
    /// What the socket had no room for.
    held: Option<(Transmit, Vec<u8>)>,
    /// ICMP has said that nothing listens at the far end.
    port_closed: bool,
}

impl Wire {
    pub fn new(
        endpoint: Endpoint,
        (handle, connection): (ConnectionHandle, Connection),
        socket: Arc<Socket>,
    ) -> Self {
        Self { connection, socket, endpoint, handle, held: None, port_closed: false }
    }

    /// Returns whether the datagram was addressed to this connection.
    pub fn handle_datagram(&mut self, now: Instant, datagram: Datagram) -> bool {
        let Datagram { remote, local, ecn, data } = datagram;
        match self.endpoint.handle(now, remote, local, ecn, data, &mut Vec::new()) {
            Some(DatagramEvent::ConnectionEvent(_, event)) => {
                self.connection.handle_event(event);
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
        while let Some(event) = self.connection.poll_endpoint_events() {
            if let Some(answer) = self.endpoint.handle_event(self.handle, event) {
                self.connection.handle_event(answer);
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
                let fit = usize::from(MAX_PAYLOAD / self.connection.current_mtu());
                let segments = fit.min(self.socket.max_segments()).max(1);
                let Some(transmit) = self.connection.poll_transmit(now, segments, buffer) else {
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
        self.connection.streams().open(Dir::Uni)?;
        self.connection.streams().open(Dir::Uni).map(drop)
    }

    pub fn outgoing(&mut self, stream: Stream) -> quinn_proto::SendStream<'_> {
        self.connection.send_stream(StreamId::new(self.connection.side(), Dir::Uni, stream as u64))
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
        let id = StreamId::new(!self.connection.side(), Dir::Uni, stream as u64);
        let mut incoming = self.connection.recv_stream(id);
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
    pub fn close(&mut self, now: Instant, reason: Option<Reason>) {
        let code = reason.and_then(Reason::wire_code).unwrap_or(0);
        self.connection.close(now, code.into(), Bytes::new());
        congestion::lift(&self.connection);
        self.held = None;
        self.transmit(now, 1);
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        // After a panic the connection's state is unknown, and a second panic would abort the VM.
        if !self.connection.is_closed() && !std::thread::panicking() {
            self.close(Instant::now(), None);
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
