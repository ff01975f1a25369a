//! An authenticated connection. It has no thread: its owner watches two descriptors and a timer,
//! and calls in.

mod batching;
pub mod framing;
mod liveness;

use std::collections::VecDeque;
use std::io;
use std::net::SocketAddr;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::handshake::Authenticated;
use barrel_quic_identity::handshake::proof::Side;
use barrel_quic_identity::{Reason, Refusal};
use bytes::Bytes;
use quinn_proto::{ConnectionError, Event, StreamEvent};

use crate::endpoint::Registration;
use crate::framing::Backlog;
use crate::net::socket::{Buffer, Memory, canonical};
use crate::quic::wire::{self, Read, Stop, Stream, Wire};
use crate::{Carrier, LinkId, Member, net::doorbell::Doorbell, quic::mailbox::Mailbox, quic::tls};
use batching::Batching;
use liveness::{Liveness, Verdict};

/// What one flush sends at most: well under a millisecond of work.
const FLUSH_BUDGET: usize = 1 << 20;
/// Forwarded bytes that one call takes in at most.
const MAILBOX_BUDGET: usize = 512 << 10;
const READ_AHEAD: usize = 64 << 10;
const SECRET_LABEL: &[u8] = b"EXPORTER-barrel_quic-shared-secret";

/// A descriptor that stays open for as long as this is held.
pub type Descriptor = Arc<dyn AsRawFd + Send + Sync>;

/// A link's counters and path.
pub struct Stats {
    /// Where the peer is now.
    pub address: SocketAddr,
    /// The smoothed round trip.
    pub round_trip: Duration,
    /// The largest UDP payload in use.
    pub mtu: u16,
    /// QUIC packets sent.
    pub sent_packets: u64,
    /// QUIC packets lost.
    pub lost_packets: u64,
    /// UDP payload bytes sent.
    pub sent_bytes: u64,
    /// UDP payload bytes received.
    pub received_bytes: u64,
}

/// An authenticated connection: an ordered stream of bytes each way.
pub struct Link {
    carrier: Arc<Carrier>,
    member: Arc<Member>,
    wire: Box<Wire>,
    registration: Option<Registration>,
    doorbell: Arc<Doorbell>,
    backlog: Backlog,
    /// Taken from QUIC, and not read yet.
    arrived: VecDeque<Bytes>,
    batching: Batching,
    liveness: Liveness,
    /// The peer's address, as the socket knows it.
    remote: SocketAddr,
    socket_buffer: usize,
    receive_window: u32,
    finished: bool,
    /// When to send again through the listener's full socket, which is not ours to watch.
    retry: Option<Instant>,
}

impl Link {
    pub(crate) fn new(
        carrier: Arc<Carrier>,
        authenticated: Authenticated,
        mut wire: Box<Wire>,
        mailbox: Arc<Mailbox>,
        doorbell: Doorbell,
        registration: Option<Registration>,
    ) -> Self {
        let (now, remote) = (Instant::now(), wire.connection.remote_address());
        let side = if registration.is_some() { Side::Acceptor } else { Side::Dialler };
        // Without a socket of its own, the link is served through the listener's and the mailbox.
        if side == Side::Acceptor
            && let Ok(own) = wire.socket.branch(wire.connection.local_ip(), remote)
        {
            wire.socket = own.into();
        }
        let doorbell = Arc::new(doorbell);
        mailbox.attach(doorbell.clone());
        let mut link = Self {
            member: carrier.roster.add(authenticated, side, canonical(remote), mailbox),
            socket_buffer: wire.socket.buffer(Buffer::Receive).unwrap_or(0),
            carrier,
            wire,
            registration,
            doorbell,
            backlog: Backlog::default(),
            arrived: VecDeque::new(),
            batching: Batching::new(now),
            liveness: Liveness::new(side, now),
            remote,
            receive_window: 0,
            finished: false,
            retry: None,
        };
        link.check_auth_stream();
        link
    }

    /// The link's name.
    pub fn id(&self) -> LinkId {
        self.member.id
    }

    /// Who is at the ends.
    pub fn member(&self) -> &Arc<Member> {
        &self.member
    }

    /// The link's own socket, if it has one. When it is readable, call [`Self::receive`].
    pub fn socket(&self) -> Option<Descriptor> {
        self.wire.socket.is_connected().then(|| self.wire.socket.clone() as Descriptor)
    }

    /// When this is readable, call [`Self::answer_doorbell`].
    pub fn doorbell(&self) -> Descriptor {
        self.doorbell.clone()
    }

    /// Asks to be called again soon, after other work has had its turn.
    pub fn ring(&self) {
        self.doorbell.ring();
    }

    /// Takes in one batch from the socket, and says whether more may be waiting.
    pub fn receive(&mut self, now: Instant) -> bool {
        if !self.wire.socket.is_connected() {
            return false;
        }
        let (socket, mut heard) = (self.wire.socket.clone(), false);
        let more = socket.receive(Memory::InPlace, |datagram| {
            let own = match &self.registration {
                Some(registration) => registration.keep(datagram),
                None => Some(datagram),
            };
            heard |= own.is_some_and(|datagram| self.wire.handle_datagram(now, datagram));
        });
        if let Err(error) = &more {
            self.wire.handle_socket_error(error);
        }
        self.digest(now, heard);
        more.unwrap_or(false)
    }

    /// Takes in what other threads have left: forwarded datagrams, or a refusal.
    pub fn answer_doorbell(&mut self, now: Instant) {
        self.doorbell.silence();
        let (mut budget, mut heard) = (MAILBOX_BUDGET, false);
        while let Some(datagram) = self.member.mailbox.take() {
            budget = budget.saturating_sub(datagram.data.len().max(1024));
            heard |= self.wire.handle_datagram(now, datagram);
            if budget == 0 {
                self.ring();
                break;
            }
        }
        self.digest(now, heard);
    }

    /// Serves the timers. Receive first: what waits in the socket may prove them wrong.
    pub fn handle_timeout(&mut self, now: Instant) {
        self.wire.connection.handle_timeout(now);
        match self.liveness.judge(now) {
            Verdict::Wait => {}
            Verdict::Probe => self.wire.connection.ping(),
            Verdict::Gone => self.wire.close(now, None),
        }
    }

    /// When [`Self::handle_timeout`] is due.
    pub fn next_timeout(&mut self) -> Option<Instant> {
        if self.is_closed() {
            return None;
        }
        let timers = [
            self.wire.connection.poll_timeout(),
            self.liveness.next_timeout(),
            self.batching.ack_due(),
            self.retry,
        ];
        timers.into_iter().flatten().min()
    }

    /// The next bytes from the peer. When it has sent its last, the link closes.
    pub fn read(&mut self) -> Option<Bytes> {
        if self.is_refused() || self.member.is_held() {
            return None;
        }
        let next = self.arrived.pop_front().map(Read::Data);
        match next
            .unwrap_or_else(|| self.wire.read_ahead(Stream::Data, READ_AHEAD, &mut self.arrived))
        {
            Read::Data(bytes) => {
                self.batching.delivered(bytes.len());
                return Some(bytes);
            }
            Read::Ended if !self.is_closed() => self.wire.close(Instant::now(), None),
            Read::Ended | Read::Pending => {}
        }
        None
    }

    /// Queues one packet of `length` bytes, which `fill` adds. Returns true if the caller should
    /// flush now; otherwise the doorbell rings for it.
    pub fn write(&mut self, length: u32, fill: impl FnOnce(&mut Backlog)) -> bool {
        if self.is_closed() || self.liveness.is_closing() {
            return false;
        }
        self.backlog.begin(length);
        fill(&mut self.backlog);
        let at_once = self.batching.wrote(length as usize + 4);
        if !at_once {
            self.ring();
        }
        at_once
    }

    /// Flushes, unless all there is to send is an acknowledgement that a reply may soon carry.
    pub fn flush_after_input(&mut self, now: Instant) {
        let has_nothing_else =
            self.backlog.is_empty() && !self.wire.connection.has_pending_retransmits();
        if !(has_nothing_else && self.batching.defer_ack(now)) {
            self.flush(now);
        }
    }

    /// Sends what the path allows.
    pub fn flush(&mut self, now: Instant) {
        if let Some(reason) = self.member.mailbox.refusal()
            && !self.is_closed()
        {
            self.wire.close(now, Some(reason));
        }
        self.batching.flushed(now);
        self.fit_windows();
        if !self.backlog.is_empty() {
            let mut stream = self.wire.outgoing(Stream::Data);
            self.backlog
                .drain(|chunks| stream.write_chunks(chunks).map_or(0, |written| written.bytes));
        }
        if self.liveness.is_closing() && self.backlog.is_empty() && !self.finished {
            self.finished = true;
            if self.wire.outgoing(Stream::Data).finish().is_err() {
                self.wire.close(now, None);
            }
        }
        if self.wire.transmit(now, FLUSH_BUDGET) == Stop::Spent {
            self.ring();
        }
        let is_shared_and_full = self.wire.is_blocked() && !self.wire.socket.is_connected();
        self.retry = is_shared_and_full.then(|| now + Duration::from_millis(1));
        self.heed_icmp(now);
    }

    /// Asks the peer for a sign of life, because another has appeared under its name.
    pub fn probe(&mut self, now: Instant) {
        self.liveness.succeeded(now, self.wire.connection.rtt());
        self.wire.connection.ping();
        self.flush(now);
    }

    /// Whether the peer has been heard since the last [`Self::probe`], and not to end the link.
    pub fn has_answered(&self) -> bool {
        !self.liveness.has_successor() && !self.is_closed()
    }

    /// Ends the link in good order: what has been written is still delivered.
    pub fn finish(&mut self, now: Instant) {
        self.liveness.closing(now);
        self.flush(now);
    }

    /// Ends the link at once, and tells the peer why.
    pub fn refuse(&mut self, refusal: Refusal) {
        self.carrier.refuse(&self.member, refusal);
    }

    /// Whether the connection is over. What arrived before can still be read.
    pub fn is_closed(&self) -> bool {
        self.wire.connection.is_closed()
    }

    /// Whether either side has refused the link, after which nothing more is delivered.
    pub fn is_refused(&self) -> bool {
        self.member.mailbox.refusal().is_some()
    }

    /// Whether the link waits for room in its own socket. When there is some, flush.
    pub fn awaits_writable(&self) -> bool {
        self.wire.is_blocked() && self.wire.socket.is_connected()
    }

    /// The bytes that have been written, and that QUIC has not taken yet.
    pub fn backlog(&self) -> usize {
        self.backlog.len()
    }

    /// The `nodelay` option.
    pub fn nodelay(&mut self) -> &mut bool {
        &mut self.batching.nodelay
    }

    /// The size of a socket buffer.
    pub fn buffer(&self, buffer: Buffer) -> io::Result<usize> {
        self.wire.socket.buffer(buffer)
    }

    /// Sets the size of a socket buffer. A link without its own socket sets the listener's.
    pub fn set_buffer(&mut self, buffer: Buffer, size: usize) -> io::Result<()> {
        self.wire.socket.set_buffer(buffer, size)?;
        self.socket_buffer = self.buffer(Buffer::Receive)?;
        Ok(())
    }

    /// A secret that both ends can derive from this connection, and nobody else.
    pub fn shared_secret(&self, label: &[u8]) -> Option<[u8; 32]> {
        tls::export(&self.wire.connection, SECRET_LABEL, label)
    }

    /// The counters and the path as they are now.
    pub fn stats(&self) -> Stats {
        let stats = self.wire.connection.stats();
        Stats {
            address: canonical(self.remote),
            round_trip: stats.path.rtt,
            mtu: stats.path.current_mtu,
            sent_packets: stats.path.sent_packets,
            lost_packets: stats.path.lost_packets,
            sent_bytes: stats.udp_tx.bytes,
            received_bytes: stats.udp_rx.bytes,
        }
    }

    /// Acts on what the last datagrams have changed.
    fn digest(&mut self, now: Instant, heard: bool) {
        self.heed_icmp(now);
        if heard {
            self.liveness.heard(now);
        }
        while let Some(event) = self.wire.connection.poll() {
            match event {
                Event::ConnectionLost { reason: ConnectionError::Reset } => {
                    self.carrier.vanished.add(now, self.member.name());
                }
                Event::ConnectionLost { reason } => {
                    let refusal = wire::explain(&reason);
                    if refusal.reason != Reason::Closed {
                        self.refuse(refusal);
                    }
                }
                Event::Stream(StreamEvent::Readable { id })
                    if id.index() == Stream::Auth as u64 =>
                {
                    self.check_auth_stream()
                }
                Event::Stream(StreamEvent::Finished { id } | StreamEvent::Stopped { id, .. })
                    if id.index() == Stream::Data as u64 =>
                {
                    self.wire.close(now, None);
                }
                _ => {}
            }
        }
        let remote = self.wire.connection.remote_address();
        if remote != self.remote {
            self.remote = remote;
            // If this fails, the peer's datagrams go on coming by the listener.
            if self.wire.socket.is_connected() {
                let _ = self.wire.socket.reconnect(remote);
            }
        }
    }

    fn heed_icmp(&mut self, now: Instant) {
        if self.wire.take_port_closed() {
            self.carrier.vanished.add(now, self.member.name());
            self.liveness.port_closed(now, self.wire.connection.rtt());
        }
    }

    fn check_auth_stream(&mut self) {
        if let Read::Data(_) = self.wire.read(Stream::Auth) {
            self.refuse(Reason::UnexpectedMessage.because("the handshake went on after OK"));
        }
    }

    fn fit_windows(&mut self) {
        let (tuning, connection) = (&self.carrier.tuning, &mut self.wire.connection);
        connection.set_send_window(tuning.send_window(connection.congestion_state().window()));
        let window = tuning.receive_window(connection.min_rtt(), self.socket_buffer);
        if window != self.receive_window {
            self.receive_window = window;
            connection.set_receive_window(window.into());
        }
    }
}

impl Drop for Link {
    fn drop(&mut self) {
        self.carrier.roster.remove(self.id());
        if let Some(reason) = self.member.mailbox.refusal()
            && !self.is_closed()
            && !std::thread::panicking()
        {
            self.wire.close(Instant::now(), Some(reason));
        }
    }
}
