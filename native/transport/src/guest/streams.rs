//! The streams of one guest link: the owner's commands on them, and the order in which they are read and sent.
//! Commands and events only change a stream's state. QUIC learns of the change when the link next reads or feeds.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use barrel_quic_identity::Refusal;
use quinn_proto::{Dir, Side, StreamEvent, StreamId};
use rustc_hash::FxHashMap;

use super::control::{Control, Signal};
use super::input::Input;
use super::interface::{Command, Event, Handle, NO_REASON, SMALL_BODY};
use super::output::{BULK, Output, State};
use crate::link::{Assembly, Backlog, Quota, Reassembly, ReceiveWindow};
use crate::net::socket::PacketSocket;
use crate::peers::guest_budget::Reservation;
use crate::quic::connection::Connection;

/// How many streams this side may have open on a link. Further requests wait.
const MAX_OUTGOING: usize = 128;
/// How many streams the peer may have open. This is above the peer's own limit of 128, because quinn
/// sends MAX_STREAMS (RFC 9000 §4.6) only once over an eighth of the streams have closed (see the test
/// `stream_credit_is_announced_once_over_an_eighth_is_free`).
pub const MAX_INCOMING: u32 = 160;

/// An error ends the link.
type Outcome = Result<(), Refusal>;

struct Stream<A> {
    handle: Handle,
    id: StreamId,
    incoming: Reassembly,
    input: Input<A>,
    output: Output,
    room: Option<Reservation>,
    /// True from when the owner opens the stream, or is told its head, until the owner releases it.
    is_owned: bool,
    /// True for an outgoing request that has had its answer. Its FIN is not worth waiting for.
    is_concluded: bool,
}

/// The work that streams have left for their link to do.
pub struct Queues<A> {
    /// The streams for which QUIC may hold unread bytes.
    pub readable: VecDeque<Handle>,
    /// The small streams, and the bulk streams, that have something to send.
    small: VecDeque<Handle>,
    bulk: VecDeque<Handle>,
    /// The streams whose reset the peer has not acknowledged. quinn has no event for that, so they are polled.
    resetting: Vec<Handle>,
    pub control: Control,
    /// True if the control stream or the auth stream may have unread bytes. While the receive window is shut,
    /// any read makes quinn send MAX_DATA (see the test `any_read_announces_a_shut_window`). Reading after
    /// every datagram would then answer each acknowledgement with a packet, without end.
    has_signals: bool,
    pub window: ReceiveWindow,
    /// The events that the owner has not been told yet, oldest first.
    pub events: Vec<(Handle, Event<A>)>,
}

pub struct Streams<A> {
    side: Side,
    table: FxHashMap<Handle, Box<Stream<A>>>,
    /// The handles of the QUIC streams that this side has opened.
    outgoing: FxHashMap<StreamId, Handle>,
    /// The outgoing requests that have no QUIC stream yet, each with its limit on a result that is read at once.
    waiting: BTreeMap<Handle, (Backlog, usize)>,
    /// When a request first had to wait, if no stream has been opened since.
    blocked_since: Option<Instant>,
    pub queues: Queues<A>,
}

impl<A: Assembly> Stream<A> {
    fn new(handle: Handle, id: StreamId, max_result: Option<usize>) -> Box<Self> {
        let (input, is_owned) = (Input::new(max_result), is_outgoing(handle));
        let (incoming, output) = (Reassembly::new(id), Output::default());
        Box::new(Self {
            handle,
            id,
            incoming,
            input,
            output,
            room: None,
            is_owned,
            is_concluded: false,
        })
    }

    fn obey(&mut self, queues: &mut Queues<A>, command: Command) -> Outcome {
        match command {
            Command::Write => self.output.has_writer = true,
            Command::Finish => self.output.finish(),
            Command::Flow => self.output.start_flowing(),
            Command::Consumed(bytes) => {
                if let Some(credit) = self.input.consume(bytes, self.room.as_mut()) {
                    queues.control.send(self.id, Signal::Credit(credit as u32));
                }
            }
            Command::Answer | Command::Conclude => {
                self.is_concluded = command == Command::Conclude;
                if command == Command::Answer || self.output.backlog.is_empty() {
                    self.output.finish();
                }
                self.release(queues, NO_REASON);
            }
            Command::Release(code) => self.release(queues, code),
            Command::Open(_) | Command::Accept | Command::Read(_) => {}
        }
        // A stream that has been released is in the queue already.
        queues.readable.extend(self.is_owned.then_some(self.handle));
        self.input.resume(command)
    }

    /// Takes the stream from its owner. The stream keeps room only for the bytes that it still has to send.
    fn release(&mut self, queues: &mut Queues<A>, code: u32) {
        self.is_owned = false;
        if self.output.state == State::Open {
            self.output.reset(code);
            queues.resetting.push(self.handle);
        }
        // The peer may already have made a byte stream of a cancelled request, and would wait for credit.
        let is_cancelled = is_outgoing(self.handle) && self.output.state != State::Finishing;
        if self.input.is_flowing() || (is_cancelled && !self.input.has_ended()) {
            queues.control.send(self.id, Signal::Stop(code));
        }
        if let Some(room) = &mut self.room {
            room.resize(room.bytes().min(counted(self.output.backlog.len())));
        }
        self.input.discard();
        queues.readable.push_back(self.handle);
    }

    fn read(
        &mut self,
        quic: &mut Connection<impl PacketSocket>,
        queues: &mut Queues<A>,
        quota: &mut Quota,
    ) -> Outcome {
        let events = self.input.read(&mut self.incoming, quic, &mut queues.window, quota)?;
        self.is_owned |= matches!(events[0], Some(Event::Request(_) | Event::Head(_)));
        let has_result = matches!(events[0], Some(Event::Body(_))) && is_outgoing(self.handle);
        let ended_without_head = !self.is_owned && events[1].is_some();
        if self.is_owned {
            queues.events.extend(events.into_iter().flatten().map(|event| (self.handle, event)));
        }
        if ended_without_head {
            self.release(queues, NO_REASON);
        } else if has_result {
            self.obey(queues, Command::Conclude)?;
        } else if quota.is_spent() {
            queues.readable.push_back(self.handle);
        }
        Ok(())
    }

    /// Follows up on a change: resets the stream if the peer has stopped it, lets its writer go on, and
    /// queues it for sending.
    fn update(&mut self, queues: &mut Queues<A>) {
        let size = self.output.size();
        // A request that the owner has not answered keeps its QUIC stream. So QUIC's limit on streams also
        // limits the requests in the owner's mailbox, even if the peer cancels each request at once.
        if self.output.is_stopped && self.output.is_live() && (size > 0 || !self.is_owned) {
            self.output.reset(NO_REASON);
            queues.resetting.push(self.handle);
        }
        if self.is_owned && self.output.releases_writer() {
            queues.events.push((self.handle, Event::Written));
        }
        if self.output.is_ready() && !std::mem::replace(&mut self.output.is_queued, true) {
            // The size includes what has been sent, or an endless run of small writes would starve other streams.
            if size > BULK { &mut queues.bulk } else { &mut queues.small }.push_back(self.handle);
        }
    }
}

impl<A: Assembly> Streams<A> {
    pub fn new(quic: &Connection<impl PacketSocket>) -> Self {
        let (table, outgoing, waiting, readable, small, bulk, resetting, window, events) =
            Default::default();
        let (control, has_signals) = (Control::new(quic), true);
        let queues =
            Queues { readable, small, bulk, resetting, control, has_signals, window, events };
        Self { side: quic.side(), table, outgoing, waiting, blocked_since: None, queues }
    }

    pub fn is_empty(&self) -> bool {
        self.table.is_empty() && self.waiting.is_empty()
    }

    #[cfg(test)]
    pub fn lengths(&self) -> [usize; 7] {
        let Queues { readable, small, bulk, resetting, .. } = &self.queues;
        let (table, outgoing, waiting) =
            (self.table.len(), self.outgoing.len(), self.waiting.len());
        [table, outgoing, waiting, readable.len(), small.len(), bulk.len(), resetting.len()]
    }

    /// Returns true if anything other than a FIN waits to be sent. A FIN can wait for the next packet.
    pub fn has_output(&self) -> bool {
        let Queues { small, bulk, control, .. } = &self.queues;
        let has_bytes =
            |handle| self.table.get(handle).is_some_and(|stream| !stream.output.backlog.is_empty());
        !(bulk.is_empty() && self.waiting.is_empty() && control.is_empty())
            || small.iter().any(has_bytes)
    }

    /// Returns true if every stream is an open byte stream with nothing to send.
    pub fn are_all_waiting(&self) -> bool {
        let is_waiting =
            |it: &Stream<A>| it.is_owned && it.output.is_flowing() && it.output.backlog.is_empty();
        self.waiting.is_empty() && self.table.values().all(|stream| is_waiting(stream))
    }

    /// Returns true if the peer has not yet acknowledged all of some stream that this side has finished.
    pub fn is_delivering(&self) -> bool {
        let mut streams = self.table.values().filter(|it| !it.is_concluded);
        streams.any(|it| matches!(it.output.state, State::Finishing | State::Finished))
    }

    /// Returns how many bytes the peer may send, on all streams together, that will be read at once.
    pub fn expected(&self) -> usize {
        self.table.values().map(|stream| stream.input.expected()).sum()
    }

    /// Resizes the room of a stream that the owner holds. `new` makes the stream's first reservation.
    pub fn reserve(&mut self, handle: Handle, bytes: usize, new: impl Fn() -> Reservation) -> bool {
        let owned = self.table.get_mut(&handle).filter(|stream| stream.is_owned);
        owned.is_some_and(|stream| stream.room.get_or_insert_with(new).resize(counted(bytes)))
    }

    /// Returns the room that the owner still holds when the link has ended.
    pub fn into_reservations(self) -> BTreeMap<Handle, Reservation> {
        let owned = self.table.into_values().filter(|stream| stream.is_owned);
        let rooms = owned.filter_map(|stream| Some((stream.handle, stream.room?)));
        rooms.filter(|(_, room)| room.bytes() > 0).collect()
    }

    /// Carries out one command. `fill` adds the command's bytes, and is not called if they are unwanted.
    pub fn obey(
        &mut self,
        handle: Handle,
        command: Command,
        fill: impl FnOnce(&mut Backlog),
    ) -> Outcome {
        match command {
            Command::Open(max_result)
                if is_outgoing(handle) && !self.table.contains_key(&handle) =>
            {
                fill(&mut self.waiting.entry(handle).or_insert((Backlog::default(), max_result)).0);
                return Ok(());
            }
            Command::Release(_) => drop(self.waiting.remove(&handle)),
            _ => {}
        }
        let outcome = self.change(handle, |stream, queues| {
            if stream.is_owned && stream.output.state == State::Open {
                fill(&mut stream.output.backlog);
            }
            if stream.is_owned { stream.obey(queues, command) } else { Ok(()) }
        });
        outcome.unwrap_or(Ok(()))
    }

    /// Releases every stream, because the owner has gone. Finished streams are still delivered. Unanswered
    /// requests are not reset, so their callers learn that the link was lost, and not that a handler failed.
    pub fn release_all(&mut self) {
        self.waiting.clear();
        for handle in self.table.keys().copied().collect::<Vec<_>>() {
            self.change(handle, |stream, queues| {
                if stream.output.state == State::Open && stream.output.size() == 0 {
                    stream.output.state = State::Done;
                }
                stream.release(queues, NO_REASON)
            });
        }
    }

    /// Makes events of the bytes that byte streams are holding back, because the link is ending.
    pub fn take_buffered_data(&mut self) {
        for stream in self.table.values_mut() {
            let data = stream.input.take_data(&[], true).ok().flatten();
            self.queues.events.extend(data.map(|data| (stream.handle, data)));
        }
    }

    /// Gives the requests that have no QUIC stream back to the owner, who may safely make them on another link.
    pub fn return_waiting(&mut self, is_clogged: bool) {
        let handles = std::mem::take(&mut self.waiting).into_keys();
        self.queues.events.extend(handles.map(|handle| (handle, Event::NotSent { is_clogged })));
    }

    /// Starts the clock if a request is waiting for a stream. During a stall no stream can end, and the peer is not
    /// to blame, so the clock starts afresh after it.
    pub fn watch_for_clog(&mut self, now: Instant, is_stalled: bool) {
        if is_stalled {
            self.blocked_since = None;
        } else if !self.waiting.is_empty() {
            self.blocked_since.get_or_insert(now);
        }
    }

    /// Returns when the waiting requests became blocked, or `None` if none is waiting.
    pub fn blocked_since(&self) -> Option<Instant> {
        self.blocked_since.filter(|_| !self.waiting.is_empty())
    }

    /// Call this when requests have been blocked for a while. It returns them to the owner if at least a quarter
    /// of the slots hold streams that this side has ended and the peer has left open, or were never granted.
    pub fn check_for_clog(&mut self, now: Instant) {
        let outgoing = self.outgoing.values().filter_map(|handle| self.table.get(handle));
        let in_use = outgoing
            .filter(|it| it.is_owned || it.output.is_ready() || it.output.state == State::Finished);
        if in_use.count() <= MAX_OUTGOING * 3 / 4 {
            self.return_waiting(true);
        }
        self.blocked_since = Some(now);
    }

    /// Adds the streams that the peer has opened to the table.
    pub fn accept(&mut self, quic: &mut Connection<impl PacketSocket>) {
        while let Some(id) = quic.streams().accept(Dir::Bi) {
            self.table.insert(incoming_handle(id), Stream::new(incoming_handle(id), id, None));
            self.queues.readable.push_back(incoming_handle(id));
        }
    }

    /// Call this after each datagram.
    pub fn handle_datagram(&mut self, quic: &mut Connection<impl PacketSocket>) {
        if self.queues.window.count_datagram(quic) {
            self.collect(quic);
        }
    }

    /// Takes what QUIC holds of every stream, paused or not, so that QUIC's limit on gaps is never reached.
    fn collect(&mut self, quic: &mut Connection<impl PacketSocket>) {
        self.accept(quic);
        let Queues { control, window, .. } = &mut self.queues;
        control.incoming.collect(quic, window);
        self.table.values_mut().for_each(|stream| stream.incoming.collect(quic, window));
        window.mark_collected();
    }

    pub fn handle_event(&mut self, event: StreamEvent) {
        match event {
            StreamEvent::Opened { dir: Dir::Uni } => self.queues.has_signals = true,
            StreamEvent::Readable { id } if id.dir() == Dir::Uni => self.queues.has_signals = true,
            StreamEvent::Readable { id } => {
                let last = self.queues.readable.back().copied();
                self.queues.readable.extend(self.handle_of(id).filter(|&h| Some(h) != last));
            }
            StreamEvent::Finished { id } => {
                let Some(handle) = self.handle_of(id) else { return };
                self.change(handle, |stream, _| stream.output.state = State::Done);
            }
            StreamEvent::Stopped { id, error_code } => {
                let code = u64::from(error_code).try_into().unwrap_or(u32::MAX);
                self.handle_signal(id, Signal::Stop(code));
            }
            _ => {}
        }
    }

    pub fn read_signals(
        &mut self,
        quic: &mut Connection<impl PacketSocket>,
        quota: &mut Quota,
    ) -> Outcome {
        if !self.queues.has_signals {
            return Ok(());
        }
        quic.check_auth_stream()?;
        while let Some((id, signal)) =
            self.queues.control.next(quic, &mut self.queues.window, quota)?
        {
            self.handle_signal(id, signal);
        }
        self.queues.has_signals = quota.is_spent();
        Ok(())
    }

    /// Acts on the peer's CREDIT or STOP. A signal for a stream that is not open is ignored.
    fn handle_signal(&mut self, id: StreamId, signal: Signal) {
        let Some(handle) = self.handle_of(id) else { return };
        self.change(handle, |stream, queues| match signal {
            Signal::Credit(bytes) => stream.output.add_credit(bytes),
            Signal::Stop(code) if stream.output.is_live() && !stream.output.is_stopped => {
                stream.output.is_stopped = true;
                if stream.is_owned {
                    queues.events.push((handle, Event::Stopped(code.into())));
                } else {
                    stream.release(queues, NO_REASON);
                }
            }
            Signal::Stop(_) => {}
        });
    }

    /// Reads the readable streams, until the quota is spent.
    pub fn read(&mut self, quic: &mut Connection<impl PacketSocket>, quota: &mut Quota) -> Outcome {
        while !quota.is_spent()
            && let Some(handle) = self.queues.readable.pop_front()
        {
            self.change(handle, |stream, queues| stream.read(quic, queues, quota)).transpose()?;
        }
        if self.queues.readable.is_empty() && self.queues.window.is_collection_near() {
            self.collect(quic);
        }
        self.queues.window.check()
    }

    /// Hands QUIC the new resets, and forgets the streams whose reset the peer has acknowledged.
    pub fn poll_resets(&mut self, quic: &mut Connection<impl PacketSocket>) {
        for handle in std::mem::take(&mut self.queues.resetting) {
            self.change(handle, |stream, queues| {
                if stream.output.poll_reset(quic.send_stream(stream.id)) {
                    queues.resetting.push(handle);
                }
            });
        }
    }

    /// Hands QUIC everything that goes before bulk data: control messages, new requests and small streams.
    pub fn feed_small(&mut self, quic: &mut Connection<impl PacketSocket>) -> Outcome {
        self.queues.control.feed(quic)?;
        while self.outgoing.len() < MAX_OUTGOING
            && !self.waiting.is_empty()
            && let Some(id) = quic.streams().open(Dir::Bi)
            && let Some((handle, (request, max_result))) = self.waiting.pop_first()
        {
            self.outgoing.insert(id, handle);
            self.table.insert(handle, Stream::new(handle, id, Some(max_result)));
            self.change(handle, |stream, _| stream.output.backlog = request);
            self.blocked_since = None;
        }
        for _ in 0..self.queues.small.len() {
            let Some(handle) = self.queues.small.pop_front() else { break };
            self.change(handle, |stream, _| stream.output.feed(quic.send_stream(stream.id), BULK));
        }
        Ok(())
    }

    /// Hands QUIC up to `limit` bytes of the next bulk stream in turn. Returns false if none could send.
    pub fn feed_bulk(&mut self, quic: &mut Connection<impl PacketSocket>, limit: usize) -> bool {
        (0..self.queues.bulk.len()).any(|_| {
            let Some(handle) = self.queues.bulk.pop_front() else { return false };
            self.change(handle, |stream, _| stream.output.feed(quic.send_stream(stream.id), limit))
                == Some(true)
        })
    }

    /// Applies `change` to a stream, if it exists, and follows up on it. A stream is removed once both of its
    /// directions have ended and the owner has released it.
    fn change<T>(
        &mut self,
        handle: Handle,
        change: impl FnOnce(&mut Stream<A>, &mut Queues<A>) -> T,
    ) -> Option<T> {
        let stream = self.table.get_mut(&handle)?;
        let result = change(stream, &mut self.queues);
        stream.update(&mut self.queues);
        if !stream.is_owned && stream.output.state == State::Done && stream.input.has_ended() {
            self.outgoing.remove(&stream.id);
            self.table.remove(&handle);
        }
        Some(result)
    }

    fn handle_of(&self, id: StreamId) -> Option<Handle> {
        if id.initiator() == self.side {
            self.outgoing.get(&id).copied()
        } else {
            (id.dir() == Dir::Bi).then(|| incoming_handle(id))
        }
    }
}

fn is_outgoing(handle: Handle) -> bool {
    handle.is_multiple_of(2)
}

fn incoming_handle(id: StreamId) -> Handle {
    id.index() * 2 + 1
}

/// Returns how many bytes a body or a result of this size counts against the budget.
fn counted(bytes: usize) -> usize {
    if bytes > SMALL_BODY { bytes } else { 0 }
}
