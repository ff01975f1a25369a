//! The model of the Erlang process that owns a guest link. The model gives the same commands as
//! `barrel_quic_guest_outgoing` and `barrel_quic_guest_incoming` do, and checks every body that it gets.

use std::collections::{BTreeMap, VecDeque};
use std::rc::Rc;
use std::time::Duration;

use fastrand::Rng;

use super::driver::Driver;
use super::log::{Log, Reply, StreamEnd};
use super::traffic::{RequestId, RequestKind, StreamPlan, Verdict, content};
use crate::guest::{Command, Event, GuestLink, Handle};
use crate::sim::network::Queue;
use crate::sim::scheduler::Scheduler;

/// The statuses of docs/protocol.md that the model uses.
pub const OK: u8 = 0;
pub const NO_SUCH_NAME: u8 = 1;
pub const BAD_RESULT: u8 = 3;
pub const OVERLOADED: u8 = 4;
pub const FAILED: u8 = 5;

const MAX_REQUESTS: usize = 128;
const MAX_STREAMS: usize = 64;
const SMALL_BODY: usize = 4096;
const STREAM_BUFFERS: usize = 384 << 10;

/// A message in the owner's mailbox. Each message is about one stream.
pub enum Message {
    Event(Event<Vec<u8>>),
    /// A caller makes its request, or gives up on it.
    Request,
    Cancel,
    /// The name's `authorize` has returned.
    Authorized,
    /// The handler of a call or a send has returned, or that of a send or a stream has decoded its body.
    Handled,
    /// The application reads from a byte stream, writes to it, or closes it.
    Read,
    Write,
    Close,
}

/// The stages of an incoming request that is not an open byte stream.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Authorizing {
        has_body: bool,
    },
    Reading,
    Running,
    /// A send has been answered, and its handler is still running.
    Accepted,
}

/// An open byte stream.
pub struct Stream {
    pub id: RequestId,
    pub plan: StreamPlan,
    /// The sizes of the pieces that have arrived, and that the application has not read.
    pub unread: VecDeque<usize>,
    /// How the receiving direction has ended. The application sees the end after the unread pieces.
    pub input: Option<StreamEnd>,
    pub has_waiting_reader: bool,
    pub can_write: bool,
}

pub struct Owner {
    pub driver: Driver,
    /// While this is true the owner does not run, and messages gather in its mailbox.
    pub is_suspended: bool,
    pub(super) log: Rc<Log>,
    pub(super) end: usize,
    pub(super) streams: BTreeMap<Handle, Stream>,
    /// The outgoing requests that wait for an answer, each with the code of a STOP that has come early.
    pending: BTreeMap<Handle, Option<u64>>,
    jobs: BTreeMap<Handle, (RequestId, Phase)>,
    /// The messages, ordered by the time at which the owner handles them and then by a serial number.
    mailbox: BTreeMap<(Duration, u64), (Handle, Message)>,
    serial: u64,
    /// When the owner handles the newest event. A later event must not overtake that one.
    last_event: Duration,
    has_link: bool,
    rng: Rng,
}

/// Returns a request's head, with its length before it. The lane's field carries the request's index.
pub fn request_head(kind: RequestKind, body: usize, index: usize) -> Vec<u8> {
    let kind = match kind {
        RequestKind::Call { .. } => 1,
        RequestKind::Send => 2,
        RequestKind::Stream(_) => 3,
        RequestKind::Ping => 4,
    };
    [&[0, 16, kind][..], &(body as u32).to_be_bytes(), &(index as u64).to_be_bytes(), b"sim"]
        .concat()
}

fn outgoing_handle(index: usize) -> Handle {
    2 * (index as Handle + 1)
}

fn answer_head(status: u8, length: usize) -> Vec<u8> {
    [[0, 6, status, 0], (length as u32).to_be_bytes()].concat()
}

impl Owner {
    pub fn new(log: Rc<Log>, scheduler: Scheduler, link: GuestLink<Queue>) -> Self {
        let (end, (streams, pending, jobs, mailbox)) = (scheduler.end, Default::default());
        let mut owner = Self {
            driver: Driver::new(scheduler, link),
            is_suspended: false,
            log: log.clone(),
            end,
            streams,
            pending,
            jobs,
            mailbox,
            serial: 0,
            last_event: Duration::ZERO,
            has_link: true,
            rng: Rng::with_seed(log.traffic.seed * 2 + end as u64),
        };
        for (index, request) in log.traffic.requests[end].iter().enumerate() {
            owner.send_after(request.at, outgoing_handle(index), Message::Request);
        }
        owner
    }

    /// Returns true if every request that this owner has made or served has ended.
    pub fn is_idle(&self) -> bool {
        self.mailbox.is_empty()
            && self.pending.is_empty()
            && self.jobs.is_empty()
            && self.streams.is_empty()
    }

    /// Returns when the owner handles its next message.
    pub fn next_message(&self) -> Option<Duration> {
        self.mailbox.first_key_value().map(|(&(time, _), _)| time).filter(|_| !self.is_suspended)
    }

    /// Moves the link's new events to the mailbox, and handles one message. Returns false if none was due.
    pub fn step(&mut self) -> bool {
        let now = self.driver.port.elapsed();
        let events = std::mem::take(&mut self.driver.port.state.borrow_mut().events);
        for (handle, event) in events {
            let delay = self.log.traffic.max_delay[self.end].mul_f64(self.rng.f64().powi(4));
            self.last_event = self.last_event.max(now + delay);
            self.send_after(self.last_event - now, handle, Message::Event(event));
        }
        if !self.driver.port.scheduler.has_begun()
            || self.next_message().is_none_or(|due| due > now)
        {
            return false;
        }
        let (_, (handle, message)) = self.mailbox.pop_first().unwrap();
        match message {
            Message::Event(Event::Closed(_)) => self.link_closed(),
            message if self.streams.contains_key(&handle) => self.on_stream(handle, message),
            message if handle.is_multiple_of(2) => self.on_outgoing(handle, message),
            message => self.on_incoming(handle, message),
        }
        // A real owner can stay busy with other work, and the link must then send by its own timer.
        if self.next_message().is_none_or(|due| due > now) && self.rng.u8(..8) > 0 {
            self.driver.idle();
        }
        true
    }

    /// Cancels one of this end's requests now, ahead of the messages in the mailbox.
    pub fn cancel(&mut self, index: usize) {
        self.on_outgoing(outgoing_handle(index), Message::Cancel);
    }

    /// Ends the owner's process. Its callers find out through their monitors.
    pub fn exit(&mut self) {
        for index in 0..self.log.traffic.requests[self.end].len() {
            self.log.record((self.end, index)).reply.get_or_insert(Reply::Lost);
        }
        for stream in std::mem::take(&mut self.streams).into_values() {
            self.log.direction(stream.id, 1 - self.end).is_awaited = false;
        }
        (self.pending, self.jobs, self.mailbox, self.has_link) = Default::default();
        self.driver.port.state.borrow_mut().events.clear();
        self.driver.reservations.clear();
    }

    pub(super) fn send_after(&mut self, delay: Duration, handle: Handle, message: Message) {
        self.serial += 1;
        self.mailbox.insert((self.driver.port.elapsed() + delay, self.serial), (handle, message));
    }

    /// The handlers of accepted sends, of casts and of streams outlive the link. All other requests end with it.
    fn link_closed(&mut self) {
        self.has_link = false;
        for handle in self.pending.keys().copied().collect::<Vec<_>>() {
            self.abandon(handle, Reply::Lost);
        }
        for (handle, job) in self.jobs.clone() {
            if !self.outlives_caller(job) {
                self.release_job(handle);
            }
        }
        for handle in self.streams.keys().copied().collect::<Vec<_>>() {
            self.break_stream(handle);
        }
    }

    fn outlives_caller(&self, (id, phase): (RequestId, Phase)) -> bool {
        phase == Phase::Accepted || (phase == Phase::Running && self.log.request(id).is_batch)
    }

    fn outgoing_id(&self, handle: Handle) -> RequestId {
        (self.end, handle as usize / 2 - 1)
    }

    fn on_outgoing(&mut self, handle: Handle, message: Message) {
        let id = self.outgoing_id(handle);
        match message {
            Message::Request if self.has_link => self.request(handle, id),
            Message::Request => self.reply(handle, Reply::Lost),
            _ if !self.pending.contains_key(&handle) => {}
            Message::Cancel => self.abandon(handle, Reply::Cancelled),
            Message::Event(Event::Broken(_)) => self.abandon(handle, Reply::Broken),
            Message::Event(Event::NotSent { .. }) => self.reply(handle, Reply::NotSent),
            Message::Event(Event::Stopped(code)) => _ = self.pending.insert(handle, Some(code)),
            Message::Event(Event::Head(head)) => self.on_answer(handle, id, &head),
            Message::Event(Event::Body(result)) => {
                let is_right = result == content(id, 1 - self.end, 0..result.len());
                assert!(is_right, "call {id:?} has got the wrong result");
                self.reply(handle, Reply::Result(result.len()));
            }
            _ => panic!("an unexpected event for request {id:?}"),
        }
    }

    fn request(&mut self, handle: Handle, id: RequestId) {
        let request = self.log.request(id);
        let max_result = match request.kind {
            RequestKind::Call { max_size, .. } => max_size.min(SMALL_BODY),
            _ => 0,
        };
        let head = request_head(request.kind, request.body, id.1);
        let bytes = [head, content(id, self.end, 0..request.body)].concat();
        self.driver.command(handle, Command::Open(max_result), &bytes);
        self.pending.insert(handle, None);
        if let Some(timeout) = request.timeout {
            self.send_after(timeout, handle, Message::Cancel);
        }
    }

    fn on_answer(&mut self, handle: Handle, id: RequestId, head: &[u8]) {
        let length = u32::from_be_bytes(head[2..].try_into().unwrap()) as usize;
        match (head[0], self.log.request(id).kind) {
            (OK, RequestKind::Call { max_size, .. }) if length > max_size => {
                self.abandon(handle, Reply::TooLarge);
            }
            (OK, RequestKind::Call { .. }) if self.driver.reserve(handle, length) => {
                self.driver.command(handle, Command::Read(length), &[]);
            }
            (OK, RequestKind::Stream(plans)) if self.driver.reserve(handle, STREAM_BUFFERS) => {
                self.open_stream(handle, id, plans[self.end]);
                if let Some(code) = self.pending[&handle] {
                    self.on_stream(handle, Message::Event(Event::Stopped(code)));
                }
                self.reply(handle, Reply::Accepted);
            }
            (OK, RequestKind::Call { .. } | RequestKind::Stream(_)) => {
                self.abandon(handle, Reply::NoRoom);
            }
            (status, _) => {
                self.driver.command(handle, Command::Conclude, &[]);
                self.reply(
                    handle,
                    if status == OK { Reply::Accepted } else { Reply::Refused(status) },
                );
            }
        }
    }

    fn abandon(&mut self, handle: Handle, reply: Reply) {
        self.log.direction(self.outgoing_id(handle), self.end).end = Some(StreamEnd::Reset(0));
        self.driver.command(handle, Command::Release(OK.into()), &[]);
        self.reply(handle, reply);
    }

    fn reply(&mut self, handle: Handle, reply: Reply) {
        self.pending.remove(&handle);
        let id = self.outgoing_id(handle);
        assert_eq!(self.log.record(id).reply.replace(reply), None, "a second reply to {id:?}");
    }

    fn on_incoming(&mut self, handle: Handle, message: Message) {
        match (message, self.jobs.get(&handle).copied()) {
            (Message::Event(Event::Request(bytes)), None) => {
                let (head, body) = bytes[2..].split_at(bytes[1].into());
                self.on_request(handle, head, Some(body));
            }
            (Message::Event(Event::Head(head)), None) => self.on_request(handle, &head, None),
            (_, None) => {}
            (Message::Authorized, Some((id, Phase::Authorizing { has_body }))) => {
                self.jobs.remove(&handle);
                self.admit(handle, id, has_body);
            }
            (Message::Event(Event::Body(body)), Some((id, Phase::Reading))) => {
                self.check_body(id, &body);
                self.run_handler(handle, id);
            }
            (Message::Handled, Some((id, Phase::Running))) => self.on_handled(handle, id),
            (Message::Handled, Some((_, Phase::Accepted))) => self.release_job(handle),
            (Message::Event(Event::Broken(_) | Event::Stopped(_)), Some(job)) => {
                if !self.outlives_caller(job) {
                    self.release_job(handle);
                }
            }
            (_, Some((id, _))) => panic!("an unexpected event for request {id:?}"),
        }
    }

    fn on_request(&mut self, handle: Handle, head: &[u8], body: Option<&[u8]>) {
        let id = (1 - self.end, u64::from_be_bytes(head[5..13].try_into().unwrap()) as usize);
        let (request, has_body) = (self.log.request(id), body.is_some());
        assert_eq!(head, &request_head(request.kind, request.body, id.1)[2..]);
        let is_repeated = std::mem::replace(&mut self.log.record(id).has_arrived, true);
        assert!(!is_repeated, "request {id:?} has arrived twice");
        if let Some(body) = body {
            self.check_body(id, body);
        }
        match (request.kind, request.authorize) {
            (RequestKind::Ping, _) => self.answer(handle, id, Reply::Accepted),
            (_, None) => self.admit(handle, id, has_body),
            (_, Some(time)) => {
                self.jobs.insert(handle, (id, Phase::Authorizing { has_body }));
                self.send_after(time, handle, Message::Authorized);
            }
        }
    }

    fn check_body(&self, id: RequestId, body: &[u8]) {
        let is_right = body == content(id, 1 - self.end, 0..self.log.request(id).body);
        assert!(is_right, "request {id:?} has got the wrong body");
    }

    fn admit(&mut self, handle: Handle, id: RequestId, has_body: bool) {
        let request = self.log.request(id);
        let streams = self.streams.keys().filter(|handle| !handle.is_multiple_of(2)).count();
        let overloaded = Reply::Refused(OVERLOADED);
        match request.kind {
            _ if request.verdict == Verdict::Forbid => {
                self.answer(handle, id, Reply::Refused(NO_SUCH_NAME));
            }
            _ if self.jobs.len() + streams >= MAX_REQUESTS => self.answer(handle, id, overloaded),
            RequestKind::Stream(_) if streams >= MAX_STREAMS => self.answer(handle, id, overloaded),
            _ if has_body => self.run_handler(handle, id),
            _ if self.driver.reserve(handle, request.body) => {
                self.driver.command(handle, Command::Read(request.body), &[]);
                self.jobs.insert(handle, (id, Phase::Reading));
            }
            _ => self.answer(handle, id, overloaded),
        }
    }

    fn run_handler(&mut self, handle: Handle, id: RequestId) {
        self.jobs.insert(handle, (id, Phase::Running));
        self.send_after(self.log.request(id).handler, handle, Message::Handled);
    }

    fn on_handled(&mut self, handle: Handle, id: RequestId) {
        let request = self.log.request(id);
        match request.kind {
            _ if request.verdict == Verdict::Fail => {
                self.answer(handle, id, Reply::Refused(FAILED))
            }
            RequestKind::Call { result, .. } if self.driver.reserve(handle, result) => {
                self.answer(handle, id, Reply::Result(result));
            }
            RequestKind::Call { .. } => self.answer(handle, id, Reply::Refused(BAD_RESULT)),
            RequestKind::Stream(plans)
                if self.driver.reserve(handle, STREAM_BUFFERS + request.body) =>
            {
                self.jobs.remove(&handle);
                self.accept(handle, id);
                self.open_stream(handle, id, plans[self.end]);
            }
            RequestKind::Stream(_) => self.answer(handle, id, Reply::Refused(OVERLOADED)),
            _ => {
                self.accept(handle, id);
                self.driver.command(handle, Command::Finish, &[]);
                self.jobs.insert(handle, (id, Phase::Accepted));
                self.send_after(request.handler, handle, Message::Handled);
            }
        }
    }

    fn accept(&mut self, handle: Handle, id: RequestId) {
        self.log.record(id).answer = Some(Reply::Accepted);
        self.driver.command(handle, Command::Accept, &answer_head(OK, 0));
    }

    fn answer(&mut self, handle: Handle, id: RequestId, answer: Reply) {
        let bytes = match answer {
            Reply::Result(size) => [answer_head(OK, size), content(id, self.end, 0..size)].concat(),
            Reply::Refused(status) => answer_head(status, 0),
            _ => answer_head(OK, 0),
        };
        self.log.record(id).answer = Some(answer);
        self.jobs.remove(&handle);
        self.driver.command(handle, Command::Answer, &bytes);
    }

    fn release_job(&mut self, handle: Handle) {
        self.jobs.remove(&handle);
        self.driver.command(handle, Command::Release(OK.into()), &[]);
    }
}
