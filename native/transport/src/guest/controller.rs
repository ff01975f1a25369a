//! Drives a guest link from its host's callbacks: reads datagrams, tells the owner what has arrived,
//! carries out the owner's commands, and sends. In the VM, the host is an Erlang port.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use barrel_quic_identity::{Reason, Refusal};

use super::interface::{Command, Event, GuestHost, Handle};
use super::link::GuestLink;
use super::streams::{MAX_INCOMING, Streams};
use super::windows;
use crate::link::event_loop::{TIMESLICE, Wakeups};
use crate::link::{Backlog, LinkCore, Quota};
use crate::net::real::Socket;
use crate::net::socket::PacketSocket;
use crate::peers::guest_budget::{Pool, Reservation};
use crate::quic::connection::Stream;
use crate::quic::errors;

/// How long requests wait for a stream before the link looks for a clog. Four round trips are added.
const CLOG_DELAY: Duration = Duration::from_secs(1);
/// A link that has only open byte streams counts as idle once no bytes have moved for this long. A subscription that
/// stays open all day then costs no more than an idle link.
const QUIET_TIME: Duration = Duration::from_secs(10);

/// A guest link, together with its streams and their flow control.
pub struct GuestController<H: GuestHost, S: PacketSocket = Socket> {
    /// The link that this controller drives.
    pub link: GuestLink<S>,
    pub(crate) streams: Streams<H::Assembly>,
    /// The room that QUIC's receive window and send window hold in the byte budget.
    windows: [Reservation; 2],
    wakeups: Wakeups,
    /// True once the link has ended. The next timeout tells the host so.
    has_ended: bool,
    /// Why the connection has ended, kept while the bytes that arrived before the end are being read.
    lost: Option<Refusal>,
    /// The reason that the peer is given if the link closes with everything delivered.
    close_reason: Reason,
    /// When a stream last had bytes, or `None` if that was during the current callback.
    last_bytes: Option<Instant>,
}

impl<H: GuestHost, S: PacketSocket> GuestController<H, S> {
    /// Takes over a link. The peer may open streams only from now on.
    pub fn new(mut link: GuestLink<S>) -> Self {
        link.core.connection.allow_streams(MAX_INCOMING);
        let _ = link.core.connection.outgoing(Stream::Data).set_priority(1);
        let windows = [link.reservation(Pool::Windows), link.reservation(Pool::Windows)];
        let (streams, wakeups) = (Streams::new(&link.core.connection), Wakeups::default());
        Self {
            link,
            streams,
            windows,
            wakeups,
            has_ended: false,
            lost: None,
            close_reason: Reason::Closed,
            last_bytes: None,
        }
    }

    /// Call this when the link's socket is readable.
    pub fn on_readable(&mut self, host: &H) {
        self.run(host, |this, start| this.receive(host, start));
    }

    /// Call this when the link's waker has fired.
    pub fn on_wake(&mut self, host: &H) {
        let arrival =
            self.link.core.receive_forwarded(host.now(), |quic| self.streams.handle_datagram(quic));
        self.link.note_arrival(&arrival);
        self.run(host, |this, start| this.handle_input(host).and_then(|()| this.flush(start)));
    }

    /// Call this when the link's socket has room again.
    pub fn on_writable(&mut self, host: &H) {
        self.run(host, Self::flush);
    }

    /// Call this when the timer fires. Returns false once the link has ended and needs no more calls.
    pub fn on_timeout(&mut self, host: &H) -> bool {
        self.wakeups.timer_has_fired();
        let lives = !self.has_ended;
        self.run(host, |this, start| {
            if this.next_timeout(start) > start {
                return Ok(());
            }
            this.receive(host, start)?;
            this.link.handle_timeout(start)?;
            this.handle_input(host).and_then(|()| this.flush(start))?;
            if this.clog_check_due().is_some_and(|due| due <= start) {
                this.streams.check_for_clog(start);
            }
            Ok(())
        });
        lives
    }

    /// Sets how many bytes of the budget one of the owner's streams holds. Returns false if there is no room.
    /// Releasing the stream gives the room back, except for any unsent bytes.
    pub fn reserve(&mut self, handle: Handle, bytes: usize) -> bool {
        self.streams.reserve(handle, bytes, || self.link.reservation(Pool::Requests))
    }

    /// Carries out one of the owner's commands, whose `size` bytes `fill` adds. Commands gather, so that many
    /// calls share a packet, until the batch is full, the owner is idle, or a millisecond has passed.
    pub fn obey(
        &mut self,
        host: &H,
        handle: Handle,
        command: Command,
        size: usize,
        fill: impl FnOnce(&mut Backlog),
    ) {
        // The owner releases its streams after the end of the link too, and their room must be given back.
        let outcome = self.streams.obey(handle, command, fill);
        self.last_bytes.take_if(|_| size > 0);
        let batching = &mut self.link.core.batching;
        let has_timer = batching.ack_due().is_some();
        // `Conclude` and `Consumed` need no packet of their own, so they can travel with a delayed acknowledgement.
        let can_wait = matches!(command, Command::Conclude | Command::Consumed(_));
        if batching.gather(if can_wait { 0 } else { size.max(1) }, || host.now()) {
            self.on_owner_idle(host);
        }
        if !has_timer || outcome.is_err() || !self.streams.queues.events.is_empty() {
            self.run(host, |_, _| outcome);
        }
    }

    /// Call this when the owner has no more commands for now. It sends what the commands have gathered.
    pub fn on_owner_idle(&mut self, host: &H) {
        self.run(host, |this, start| {
            this.read_streams(host, Quota::default())?;
            let has_output = this.link.core.batching.has_gathered() || this.streams.has_output();
            this.flush_unless_deferred(start, has_output)
        });
    }

    /// Notes that the owner has answered every request that it took, and will take no more. The close of the
    /// link then tells the peer that its other requests have not run. A peer of 0.2.0 would not understand that.
    pub fn mark_drained(&mut self) {
        if self.link.entry().admitted.takes_statements() {
            self.close_reason = Reason::Unavailable;
        }
    }

    /// Closes the link once its finished streams have been delivered. The host must go on calling the
    /// controller until [`Self::on_timeout`] returns false.
    pub fn close(&mut self, host: &H) {
        self.streams.release_all();
        self.run(host, |this, start| {
            this.link.core.liveness.close(start);
            this.flush(start)
        });
    }

    /// Drops a link that has ended, and returns the room that its owner still holds. A handler that outlives
    /// its link keeps its bytes, so they must count until the owner releases that handler's stream.
    pub fn into_reservations(self) -> BTreeMap<Handle, Reservation> {
        self.streams.into_reservations()
    }

    /// Does the work of one callback, ends the link if that fails, and sets the host's timer.
    fn run(&mut self, host: &H, work: impl FnOnce(&mut Self, Instant) -> Result<(), Refusal>) {
        let start = host.now();
        if !self.has_ended {
            self.link.catch_up(start, host.boot_time());
            let outcome = match self.link.entry().mailbox.refusal() {
                Some(reason) => Err(reason.into()),
                None => work(self, start),
            };
            self.tell_owner(host);
            if let Err(refusal) = outcome {
                self.end(host, refusal);
            } else if self.link.core.liveness.is_closing() && !self.streams.is_delivering() {
                self.end(host, self.close_reason.into());
            } else if let Err(refusal) = self.link.check_uplink(start, self.streams.is_empty()) {
                self.end(host, refusal);
            }
        }
        let (now, has_ended) = (host.now(), self.has_ended);
        let due = if has_ended { now } else { self.next_timeout(now) };
        self.wakeups.watch_writable(host, !has_ended && self.link.core.awaits_writable());
        self.wakeups.set_timer(host, now, due, self.link.carrier.started);
        host.charge(now - start);
    }

    fn next_timeout(&mut self, now: Instant) -> Instant {
        let is_quiet = now >= *self.last_bytes.get_or_insert(now) + QUIET_TIME;
        let is_idle = self.streams.is_empty() || (is_quiet && self.streams.are_all_waiting());
        let due = self.link.next_timeout(now, !is_idle);
        self.clog_check_due().into_iter().fold(due, Instant::min)
    }

    fn clog_check_due(&self) -> Option<Instant> {
        let since = self.streams.blocked_since()?;
        Some(since + CLOG_DELAY + self.link.core.connection.rtt() * 4)
    }

    fn end(&mut self, host: &H, refusal: Refusal) {
        self.streams.return_waiting(false);
        self.streams.take_buffered_data();
        self.tell_owner(host);
        self.link.end(&refusal);
        self.has_ended = true;
        if !self.link.core.liveness.is_closing() {
            host.tell(0, Event::Closed(refusal));
        }
    }

    fn receive(&mut self, host: &H, start: Instant) -> Result<(), Refusal> {
        let mut now = start;
        loop {
            let arrival = self.link.core.receive(now, |quic| self.streams.handle_datagram(quic));
            let arrival = arrival.unwrap_or_default();
            self.link.note_arrival(&arrival);
            self.handle_input(host)?;
            now = host.now();
            // Commands that are gathering are sent when the owner is idle, and not for each datagram.
            let has_output = !self.link.core.batching.has_gathered() && self.streams.has_output();
            self.flush_unless_deferred(now, has_output)?;
            if !arrival.has_more || now - start >= TIMESLICE {
                return Ok(());
            }
        }
    }

    /// Acts on quinn's events, and reads the streams. If the connection has ended, this fails only after the
    /// owner has been given everything that arrived before the end (see the test
    /// `data_outlives_the_close_of_its_connection`).
    fn handle_input(&mut self, host: &H) -> Result<(), Refusal> {
        self.link.silence.handle_input(&mut self.link.core);
        let (quic, mut quota) = (&mut *self.link.core.connection, Quota::default());
        self.streams.accept(quic);
        while let Some(event) = quic.poll() {
            match event {
                quinn_proto::Event::ConnectionLost { reason } => {
                    self.lost = Some(errors::explain(&reason));
                }
                quinn_proto::Event::Stream(event) => self.streams.handle_event(event),
                _ => {}
            }
        }
        let signals = self.streams.read_signals(quic, &mut quota);
        let read = self.read_streams(host, quota);
        if let Ok(bytes @ 1..) = read {
            self.link.core.batching.delivered(bytes);
        }
        if self.lost.is_some() && read.is_ok() && !self.streams.queues.readable.is_empty() {
            return Ok(());
        }
        self.lost.take().map_or(signals.and(read).map(drop), Err)
    }

    /// Reads the streams within the quota, tells the owner, and returns the number of bytes read.
    fn read_streams(&mut self, host: &H, mut quota: Quota) -> Result<usize, Refusal> {
        self.streams.read(&mut self.link.core.connection, &mut quota)?;
        self.last_bytes.take_if(|_| quota.bytes_read > 0);
        if quota.is_spent() || self.lost.is_some() {
            self.link.core.waker.wake();
        }
        self.tell_owner(host);
        Ok(quota.bytes_read)
    }

    /// Flushes, unless there is only an acknowledgement to send, and that can wait for a reply or for more data.
    fn flush_unless_deferred(&mut self, now: Instant, has_output: bool) -> Result<(), Refusal> {
        let can_wait =
            !has_output && self.link.core.can_defer_ack(now, self.streams.queues.window.size());
        if can_wait { Ok(()) } else { self.flush(now) }
    }

    fn flush(&mut self, now: Instant) -> Result<(), Refusal> {
        self.link.check_acknowledgements()?;
        let Self { link: GuestLink { carrier, core, silence, .. }, streams, .. } = self;
        let [for_receiving, for_sending] = &mut self.windows;
        streams.poll_resets(&mut core.connection);
        core.measure_path(now, &carrier.tuning);
        let expected = streams.expected();
        windows::fit_receiving(for_receiving, core, &mut streams.queues.window, expected);
        windows::fit_sending(for_sending, core, streams.is_empty());
        // A request that is held back here can be made again on a new link.
        if !silence.is_in_doubt() {
            streams.feed_small(&mut core.connection)?;
        }
        streams.watch_for_clog(now, core.is_stalled() || silence.is_in_doubt());
        let write_size = if core.path.is_short {
            4 * core.connection.gso_capacity().max(16 << 10)
        } else {
            core.path.long_path_write_size()
        };
        // QUIC gets bulk data only when it has sent all that it holds, so that calls can overtake the rest.
        core.flush(now, |core: &mut LinkCore<S>| {
            !core.has_sent_all() || streams.feed_bulk(&mut core.connection, write_size)
        });
        Ok(())
    }

    /// Passes the waiting events to the owner. Another thread may refuse the link or change its rights at
    /// any moment. Looking for that here, after the read, means that no request is judged by outdated rights.
    fn tell_owner(&mut self, host: &H) {
        if self.link.core.liveness.is_closing() || self.link.entry().is_refused() {
            return self.streams.queues.events.clear();
        }
        if self.link.entry().take_change() {
            host.tell(0, Event::RightsChanged);
        }
        for (handle, event) in self.streams.queues.events.drain(..) {
            host.tell(handle, event);
        }
    }
}
