//! One QUIC connection together with its socket. The handshake drives the connection first, and a
//! link takes it over afterwards.

mod fallback;
mod fallback_state;
mod intake;
mod path_probe;
mod transmit;

use std::io;
use std::net::SocketAddr;
use std::ops::Deref;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use barrel_quic_identity::{Reason, Refusal};
use bytes::Bytes;
use quinn_proto::{
    ConnectionError, ConnectionHandle, DatagramEvent, Dir, Endpoint, Event, ReadError, StreamId,
    Transmit, WriteError,
};

use super::congestion::{Pace, Pacer, Signals, signals_of};
use super::denial::{self, Denials};
use super::errors::{panic_error, tcp_error};
use super::loss_detection::LossDetection;
use crate::net::outage::is_offline;
use crate::net::socket::{Datagram, PacketSocket};
pub use intake::Intake;
pub use transmit::Stop;

/// The two unidirectional streams that each side opens, in this order. `Auth` carries the
/// authentication handshake. `Data` carries distribution packets on a dist link, and control
/// messages on a guest link.
#[derive(Clone, Copy)]
pub enum Stream {
    Auth = 0,
    Data = 1,
}

/// The result of reading from a stream.
pub enum Read {
    Data(Bytes),
    Pending,
    Ended,
}

/// A quinn connection with its socket. `Deref` gives only read access to quinn's connection, so
/// every timestamp that quinn receives goes through [`Self::advance`] first.
pub struct Connection<S: PacketSocket> {
    pub socket: Arc<S>,
    proto: quinn_proto::Connection,
    endpoint: Endpoint,
    handle: ConnectionHandle,
    signals: Arc<Signals>,
    loss_detection: LossDetection,
    pacer: Pacer,
    /// When the pacer allows the next packet, if one is waiting for it.
    paced_until: Option<Instant>,
    /// The latest time that any caller has passed in.
    now: Instant,
    /// A GSO batch that did not fit in the socket's send buffer. The next transmit sends it first.
    held: Option<(Transmit, Vec<u8>)>,
    /// The socket's latest error. A "port unreachable" error is kept until it is taken, even if
    /// other errors follow.
    error: Option<io::Error>,
    /// True if a send has failed with `EMSGSIZE` for a datagram no larger than QUIC's minimum of
    /// 1,200 bytes (RFC 9000 §14).
    mtu_too_small: bool,
    /// Why the connection has ended, if quinn does not know: it has panicked, or its TCP connection has ended.
    lost: Option<ConnectionError>,
    /// Set if the connection may fall back from UDP to its lifeline.
    fallback: Option<Box<fallback_state::Fallback>>,
    denials: Denials,
    /// True on a guest link, whose probes slow down over time because its bytes may cost money.
    pub is_metered: bool,
    /// Makes a link leave the gaps in its streams to quinn, as 0.1.0 and 0.2.0 do.
    #[cfg(test)]
    pub leaves_gaps_to_quinn: bool,
}

impl<S: PacketSocket> Connection<S> {
    pub fn new(
        endpoint: Endpoint,
        (handle, proto): (ConnectionHandle, quinn_proto::Connection),
        loss_detection: LossDetection,
        socket: Arc<S>,
        now: Instant,
    ) -> Self {
        Self {
            signals: signals_of(&proto),
            loss_detection,
            pacer: Pacer::new(now),
            paced_until: None,
            socket,
            proto,
            endpoint,
            handle,
            now,
            held: None,
            error: None,
            mtu_too_small: false,
            lost: None,
            fallback: None,
            denials: Denials::default(),
            is_metered: false,
            #[cfg(test)]
            leaves_gaps_to_quinn: false,
        }
    }

    /// Returns `now`, or the latest time seen so far if that is later. quinn requires that time
    /// never goes backwards, but a callback may pass the time at which it started after a later
    /// time has already been used.
    fn advance(&mut self, now: Instant) -> Instant {
        self.now = self.now.max(now);
        self.now
    }

    pub fn poll(&mut self) -> Option<Event> {
        self.proto.poll().or_else(|| Some(Event::ConnectionLost { reason: self.lost.take()? }))
    }

    pub fn poll_timeout(&mut self) -> Option<Instant> {
        self.proto.poll_timeout().into_iter().chain(self.paced_until).min()
    }

    /// How fast the congestion controller currently lets the connection send.
    pub fn pace(&self) -> Pace {
        self.signals.pace()
    }

    /// How many packets quinn may be keeping a record of, because the peer has not acknowledged them.
    pub fn packets_outstanding(&self) -> u64 {
        self.signals.packets_outstanding()
    }

    /// How many ack-eliciting packets the peer has acknowledged. A count of ACK frames would include repeated ones.
    pub fn packets_acknowledged(&self) -> u64 {
        self.signals.packets_acknowledged.load(Relaxed)
    }

    /// How many full-sized packets the peer has acknowledged. While this number grows, the path works.
    pub fn large_packets_acknowledged(&self) -> u64 {
        self.signals.large_packets_acknowledged.load(Relaxed)
    }

    /// Counts the common frames that have arrived. A forged packet does not raise this count, as it fails to decrypt.
    pub fn authentic_frames(&self) -> u64 {
        let frames = self.proto.stats().frame_rx;
        frames.ping + frames.acks + frames.stream
    }

    /// Tells the congestion controller whether the peer has the capability *reassembly*.
    pub fn set_peer_reassembles(&mut self, reassembles: bool) {
        self.signals.peer_reassembles.store(reassembles, Relaxed);
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        let now = self.advance(now);
        self.paced_until.take_if(|time| *time <= now);
        self.proto.handle_timeout(now);
    }

    pub fn ping(&mut self) {
        self.proto.ping();
    }

    /// Sends one packet with a PING frame, which the peer must acknowledge (RFC 9000 §19.2), even
    /// if the congestion window is full. Tested by
    /// `quinn_tests::a_lifted_window_lets_a_probe_and_a_close_out`.
    pub fn probe(&mut self, now: Instant) {
        self.proto.ping();
        self.transmit_batches(now, &mut 1, true, |_, _| {});
    }

    /// Sends a probe, and over UDP also a query: a host that does not know this connection answers with a denial.
    pub fn probe_and_query(&mut self, now: Instant) {
        let mut header = None;
        self.proto.ping();
        self.transmit_batches(now, &mut 1, true, |_, sent| header = path_probe::header_of(sent));
        if let Some(header) = header.filter(|_| !self.is_on_tcp()) {
            let query = self.denials.query(header);
            self.send_over_udp(self.proto.remote_address(), &query);
        }
    }

    /// Sends a query if the peer's packets still arrive, but have long stopped acknowledging ours.
    pub fn query_if_unheard(&mut self, now: Instant) {
        let is_waiting = self.poll_timeout().is_some();
        if self.denials.wants_query(now, is_waiting, self.largest_acknowledged(), self.round_trip())
        {
            self.probe_and_query(now);
        }
    }

    /// When [`Self::is_denied`] is next due.
    pub fn denial_timeout(&self) -> Option<Instant> {
        self.denials.due()
    }

    /// Whether the host at the peer's address keeps denying the connection, and the peer acknowledges nothing.
    pub fn is_denied(&mut self, now: Instant) -> bool {
        self.denials.conclude(now, self.largest_acknowledged())
    }

    fn largest_acknowledged(&self) -> u64 {
        self.signals.largest_acknowledged.load(Relaxed)
    }

    /// Resets the RTT, the congestion controller and the MTU to their initial values, as for a new
    /// path (RFC 9000 §9.4). Until the next RTT sample, the minimum RTT is the configured initial
    /// RTT. Tested by `quinn_tests::a_changed_path_starts_afresh_with_our_controller`.
    pub fn forget_path(&mut self, now: Instant) {
        let now = self.advance(now);
        // Over TCP the kernel follows the path, and quinn would forget the peer's limit on the size of a packet.
        if !self.socket.is_tcp() {
            self.proto.path_changed(now);
        }
    }

    /// If this end is the dialler and its host has a new source address, migrates the connection to
    /// that address (RFC 9000 §9.2). Returns true if the connection has moved.
    pub fn follow_route(&mut self) -> bool {
        let is_dialler = self.proto.side().is_client();
        let has_moved =
            is_dialler && self.socket.follow_route(self.proto.remote_address()).unwrap_or(false);
        if has_moved {
            self.proto.local_address_changed();
        }
        has_moved
    }

    /// Tries to give an accepted connection a socket of its own. If that fails, the connection
    /// keeps sending through the listener's socket, and receives through its mailbox.
    pub fn take_own_socket(&mut self) {
        if self.proto.side().is_server()
            && let Ok(own) =
                self.socket.for_peer(self.proto.local_ip(), self.proto.remote_address())
        {
            self.socket = own.into();
        }
    }

    /// If QUIC has seen the peer move away from the address `known`, updates `known`, connects the
    /// socket to the new address, and returns true.
    pub fn follow_peer(&mut self, known: &mut SocketAddr) -> bool {
        let has_moved = std::mem::replace(known, self.proto.remote_address()) != *known;
        if has_moved && self.socket.is_connected() {
            // If reconnecting fails, the peer's datagrams still arrive at the listener's socket,
            // which forwards them.
            let _ = self.socket.reconnect(*known);
        }
        has_moved
    }

    /// The smoothed RTT, capped at what a queue on the path could plausibly cause. The cap keeps a
    /// sample taken across a pause from inflating timeouts.
    pub fn round_trip(&self) -> Duration {
        self.proto.rtt().min(self.proto.min_rtt() * 4 + Duration::from_millis(50))
    }

    /// Whether the peer has acknowledged all but the last `spare` bytes of the data stream, which
    /// must already be finished. This call changes the send window, so set the window again
    /// afterwards.
    ///
    /// quinn has no call that reports unacknowledged bytes. However, a write checks the send window
    /// before it checks whether the stream is finished. An empty write therefore fails with
    /// `Blocked` if more than `spare` bytes are unacknowledged, and with `ClosedStream` otherwise.
    /// Tested by `quinn_tests::an_empty_write_shows_how_much_is_unacknowledged`.
    pub fn is_acknowledged(&mut self, spare: u64) -> bool {
        self.proto.set_send_window(spare + 1);
        self.outgoing(Stream::Data).write(&[]) == Err(WriteError::ClosedStream)
    }

    pub fn set_send_window(&mut self, bytes: u64) {
        self.proto.set_send_window(bytes);
    }

    /// Sets the connection's flow control window. Credit that the peer already has cannot be taken
    /// back (RFC 9000 §4.1), so quinn treats a reduction as a debt that later reads pay off. A
    /// later increase does not cancel that debt. Tested by
    /// `quinn_tests::a_shrunken_receive_window_is_a_debt_that_reads_repay`.
    pub fn set_receive_window(&mut self, bytes: u32) {
        self.proto.set_receive_window(bytes.into());
    }

    /// Passes a received datagram to QUIC. Returns true if the datagram was addressed to this
    /// connection.
    ///
    /// A peer can make quinn panic with malformed frames (see `overflow-checks` in the workspace's
    /// Cargo.toml). The connection is then closed, and [`Self::poll`] reports it lost, as it does after
    /// any other error of QUIC's.
    pub fn handle_datagram(&mut self, now: Instant, datagram: Datagram) -> bool {
        let now = self.advance(now);
        if is_offline() {
            return false;
        }
        if let Some(header) = denial::parse(&datagram.data) {
            if self.denials.count(now, header, self.largest_acknowledged(), self.round_trip()) {
                self.probe_and_query(now);
            }
            return false;
        }
        !denial::is_query(&datagram.data) && self.sort_datagram(now, datagram)
    }

    fn pass_to_quic(&mut self, now: Instant, datagram: Datagram) -> bool {
        let Datagram { remote, local, ecn, data, .. } = datagram;
        match self.endpoint.handle(now, remote, local, ecn, data, &mut Vec::new()) {
            Some(DatagramEvent::ConnectionEvent(_, event)) => {
                let handle = AssertUnwindSafe(|| self.proto.handle_event(event));
                if let Err(panic) = catch_unwind(handle) {
                    self.lost = Some(panic_error(&*panic).into());
                    self.close(Some(Reason::InternalError));
                }
                self.loss_detection.set_wait(&mut self.proto, self.signals.reordering_wait());
                return true;
            }
            Some(DatagramEvent::NewConnection(incoming)) => self.endpoint.ignore(incoming),
            Some(DatagramEvent::Response(_)) | None => {}
        }
        false
    }

    /// Over TCP, an error ends the connection. Over UDP it is only a hint, which [`Self::take_error`] returns.
    pub fn handle_socket_error(&mut self, error: io::Error) {
        if self.socket.is_tcp() {
            if !self.proto.is_closed() {
                self.lost = Some(tcp_error(&error));
                self.close(
                    (error.kind() == io::ErrorKind::InvalidData).then_some(Reason::MessageTooLarge),
                );
            }
        } else if !self.error.as_ref().is_some_and(is_closed_port) {
            self.error = Some(error);
        }
    }

    /// Returns and clears the error that the socket has reported since the last call, if any.
    pub fn take_error(&mut self) -> Option<io::Error> {
        self.error.take()
    }

    pub fn has_error(&self) -> bool {
        self.error.is_some()
    }

    /// Opens our `Auth` and `Data` streams. Returns `None` if the peer does not allow two
    /// unidirectional streams.
    pub fn open_streams(&mut self) -> Option<()> {
        self.proto.streams().open(Dir::Uni)?;
        self.proto.streams().open(Dir::Uni).map(drop)
    }

    /// Lets the peer have `count` bidirectional streams open at once (RFC 9000 §4.6). Only guest
    /// links use such streams.
    ///
    /// quinn sends MAX_STREAMS only once more than an eighth of `count` have closed, so the peer
    /// can rely on only seven eighths. Tested by
    /// `quinn_tests::stream_credit_is_announced_once_over_an_eighth_is_free`.
    pub fn allow_streams(&mut self, count: u32) {
        self.proto.set_max_concurrent_streams(Dir::Bi, count.into());
    }

    pub fn streams(&mut self) -> quinn_proto::Streams<'_> {
        self.proto.streams()
    }

    pub fn send_stream(&mut self, id: StreamId) -> quinn_proto::SendStream<'_> {
        self.proto.send_stream(id)
    }

    pub fn recv_stream(&mut self, id: StreamId) -> quinn_proto::RecvStream<'_> {
        self.proto.recv_stream(id)
    }

    pub fn outgoing(&mut self, stream: Stream) -> quinn_proto::SendStream<'_> {
        self.proto.send_stream(StreamId::new(self.proto.side(), Dir::Uni, stream as u64))
    }

    /// The ID of one of the peer's two unidirectional streams.
    pub fn incoming_id(&self, stream: Stream) -> StreamId {
        StreamId::new(!self.proto.side(), Dir::Uni, stream as u64)
    }

    /// Fails if the peer has sent anything on the auth stream after the handshake.
    pub fn check_auth_stream(&mut self) -> Result<(), Refusal> {
        match self.read(Stream::Auth) {
            Read::Data(_) => {
                Err(Reason::UnexpectedMessage.because("the handshake went on after OK"))
            }
            Read::Pending | Read::Ended => Ok(()),
        }
    }

    /// Reads the next piece of one of the peer's two unidirectional streams. quinn allows reading a
    /// stream that has not been accepted, or even opened yet. Tested by
    /// `quinn_tests::a_stream_can_be_read_without_accepting_it`.
    ///
    /// quinn limits the gaps in a stream that is read this way, so links use it only for `Auth`.
    pub fn read(&mut self, stream: Stream) -> Read {
        let mut incoming = self.proto.recv_stream(self.incoming_id(stream));
        let Ok(mut chunks) = incoming.read(true) else {
            return Read::Ended;
        };
        match chunks.next(usize::MAX) {
            Ok(Some(chunk)) => Read::Data(chunk.bytes),
            Err(ReadError::Blocked) => Read::Pending,
            Ok(None) | Err(ReadError::Reset(_)) => Read::Ended,
        }
    }

    /// Closes the connection immediately (RFC 9000 §10.2), with the wire code of `reason`, or with
    /// code 0 if there is none. The CONNECTION_CLOSE frame is sent even if the congestion window is
    /// full. Tested by `quinn_tests::a_lifted_window_lets_a_probe_and_a_close_out`.
    pub fn close(&mut self, reason: Option<Reason>) {
        let code = reason.and_then(Reason::wire_code).unwrap_or(0);
        self.proto.close(self.now, code.into(), Bytes::new());
        self.held = None;
        self.transmit_batches(self.now, &mut 1, true, |_, _| {});
    }
}

impl<S: PacketSocket> Deref for Connection<S> {
    type Target = quinn_proto::Connection;

    fn deref(&self) -> &Self::Target {
        &self.proto
    }
}

impl<S: PacketSocket> Drop for Connection<S> {
    fn drop(&mut self) {
        // Do not close during a panic. The connection's state may be inconsistent, and a second
        // panic would abort the VM.
        if !self.proto.is_closed() && !std::thread::panicking() {
            self.close(None);
        }
    }
}

/// Whether a socket error comes from ICMP "port unreachable", which means that nothing listens on
/// the peer's port.
pub fn is_closed_port(error: &io::Error) -> bool {
    error.kind() == io::ErrorKind::ConnectionRefused
}
