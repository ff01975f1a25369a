//! What a port does in each callback: moves packets between ERTS and its link.

use std::os::fd::RawFd;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use barrel_quic_identity::Reason;
use barrel_quic_transport::framing::{CHUNK, Deframer, MAX_PACKET, Packet, TooLarge};
use barrel_quic_transport::{Link, fault};

use super::ffi::{Erts, NewBinary, Part};

/// How long one callback goes on taking input.
const TIMESLICE: Duration = Duration::from_micros(800);
/// A link whose next timer is further off than this is idle.
const IDLE: Duration = Duration::from_secs(1);
/// Two of the link's batches. Whatever waits here delays the messages that come after it.
const HIGH_WATERMARK: usize = 512 << 10;
/// The stock handshake's packets have a two-byte length.
const MAX_HANDSHAKE_PACKET: usize = u16::MAX as usize;

/// A port is opened empty, and then takes a link.
#[derive(Default)]
pub struct Port(pub Option<Box<Controller>>);

/// What becomes of input.
#[derive(Clone, Copy, PartialEq)]
pub enum Phase {
    /// It waits in QUIC, as the dist handshake has not asked for any.
    Idle,
    /// The next packet goes to the port's owner. An empty one tells it that the link has ended.
    Asked,
    /// The port is the node's controller, and all of it goes to ERTS.
    Active,
    /// It is dropped, while what was written drains.
    Closing,
    /// There will be no more, and the port ends at its next timeout.
    Ended,
}

pub struct Controller {
    pub link: Link,
    pub phase: Phase,
    pub packets_in: u64,
    pub packets_out: u64,
    /// The backlog at which the port turns busy. It is free again at half of that.
    pub high_watermark: usize,
    deframer: Deframer<NewBinary>,
    socket: Option<RawFd>,
    /// The rest is what ERTS was last told.
    timer: Option<Instant>,
    busy: bool,
    watching_writable: bool,
}

impl Port {
    pub fn attach(&mut self, erts: &Erts, mut link: Link) -> Option<()> {
        let (doorbell, socket) =
            (erts.watch(link.doorbell()), link.socket().map(|own| erts.watch(own)));
        if doorbell.is_none() || socket == Some(None) {
            link.refuse(Reason::SystemLimit.because("the VM cannot poll another descriptor"));
            erts.unwatch_all();
            return None;
        }
        erts.insist_on_flush();
        self.0 = Some(Box::new(Controller {
            socket: socket.flatten(),
            high_watermark: HIGH_WATERMARK,
            link,
            phase: Phase::Idle,
            packets_in: 0,
            packets_out: 0,
            deframer: Deframer::default(),
            timer: None,
            busy: false,
            watching_writable: false,
        }));
        Some(())
    }

    pub fn on_readable(&mut self, erts: &Erts, fd: RawFd) {
        fault::point("ready_input");
        let (Some(this), start) = (&mut self.0, Instant::now()) else { return };
        if Some(fd) == this.socket {
            this.take_input(erts, start);
        } else {
            this.link.answer_doorbell(start);
            this.deliver(erts, start);
            this.link.flush(start);
        }
        this.conclude(erts, start);
    }

    pub fn on_writable(&mut self, erts: &Erts) {
        if let Some(this) = &mut self.0 {
            this.flush(erts);
        }
    }

    /// Returns whether the port lives on.
    pub fn on_timeout(&mut self, erts: &Erts) -> bool {
        fault::point("timeout");
        let (Some(this), start) = (&mut self.0, Instant::now()) else { return true };
        this.timer = None;
        if this.phase == Phase::Ended {
            return false;
        }
        // A busy scheduler may serve the timer first, while the answer waits in the socket.
        if this.link.next_timeout().is_some_and(|due| due <= start) {
            this.take_input(erts, start);
            this.link.handle_timeout(start);
            this.deliver(erts, start);
            if start.elapsed() < TIMESLICE { this.link.flush(start) } else { this.link.ring() }
        }
        this.conclude(erts, start);
        true
    }

    pub fn on_packet<'a>(
        &mut self,
        erts: &Erts,
        size: usize,
        parts: impl Iterator<Item = Part<'a>>,
    ) {
        fault::point("outputv");
        if let Some(this) = &mut self.0 {
            this.send(erts, size, parts);
        }
    }

    pub fn on_close(&mut self, erts: &Erts) {
        let (Some(this), start) = (&mut self.0, Instant::now()) else { return };
        this.phase = if this.link.is_closed() { Phase::Ended } else { Phase::Closing };
        this.link.finish(start);
        this.deliver(erts, start);
        this.conclude(erts, start);
    }

    /// After a panic: tells both nodes' operators why the link ends.
    pub fn abandon(self) {
        if let Some(mut this) = self.0 {
            this.link.refuse(Reason::InternalError.because("the port driver panicked"));
        }
    }
}

impl Controller {
    pub fn send<'a>(&mut self, erts: &Erts, size: usize, parts: impl Iterator<Item = Part<'a>>) {
        if size > MAX_PACKET {
            return self
                .link
                .refuse(Reason::MessageTooLarge.because(format!("a packet has {size} bytes")));
        }
        self.packets_out += 1;
        let at_once = self.link.write(size as u32, |backlog| {
            for part in parts {
                match (part.bytes.len() >= CHUNK).then(|| part.share()).flatten() {
                    Some(shared) => backlog.share(shared),
                    None => backlog.copy(part.bytes),
                }
            }
        });
        if at_once {
            self.flush(erts);
        } else {
            self.push_back(erts);
        }
    }

    fn flush(&mut self, erts: &Erts) {
        let start = Instant::now();
        self.link.flush(start);
        self.conclude(erts, start);
    }

    fn take_input(&mut self, erts: &Erts, start: Instant) {
        let mut now = start;
        loop {
            let more = self.link.receive(now);
            self.deliver(erts, start);
            now = Instant::now();
            self.link.flush_after_input(now);
            if !more || now - start >= TIMESLICE {
                return;
            }
        }
    }

    /// Hands on the packets that have arrived, until the timeslice that began at `start` is spent.
    pub fn deliver(&mut self, erts: &Erts, start: Instant) {
        for count in 1u32.. {
            let limit = match self.phase {
                Phase::Idle | Phase::Ended => return,
                Phase::Asked => MAX_HANDSHAKE_PACKET,
                Phase::Active | Phase::Closing => MAX_PACKET,
            };
            // Packets that the deframer has in hand wait too.
            if self.link.member().is_held() {
                return self.ran_dry(erts);
            }
            let is_refused = self.link.is_refused();
            let is_large = match self.deframer.next(limit, || self.link.read()) {
                Ok(Some(packet)) if !is_refused => output(erts, packet),
                Ok(_) => return self.ran_dry(erts),
                Err(TooLarge(size)) => {
                    self.link.refuse(
                        Reason::MessageTooLarge.because(format!("a packet announces {size} bytes")),
                    );
                    return self.ran_dry(erts);
                }
            };
            self.packets_in += 1;
            if self.phase == Phase::Asked {
                self.phase = Phase::Idle;
            } else if (is_large || count % 64 == 0) && start.elapsed() >= TIMESLICE {
                return self.link.ring();
            }
        }
    }

    fn ran_dry(&mut self, erts: &Erts) {
        if !self.link.is_closed() && !self.link.is_refused() {
            return;
        }
        if self.phase == Phase::Asked {
            erts.output(&[]);
            self.phase = Phase::Idle;
        } else {
            self.phase = Phase::Ended;
        }
    }

    /// Tells ERTS what has changed, at the end of a callback.
    pub fn conclude(&mut self, erts: &Erts, start: Instant) {
        let now = Instant::now();
        self.push_back(erts);
        let writable = self.link.awaits_writable();
        if let Some(socket) = self.socket
            && writable != self.watching_writable
        {
            self.watching_writable = writable;
            erts.watch_writable(socket, writable);
        }
        // A flush may have closed the link, and only a delivery finds that out.
        if self.link.is_closed()
            && matches!(self.phase, Phase::Asked | Phase::Active | Phase::Closing)
        {
            self.link.ring();
        }
        // QUIC moves its timers a little later with nearly every packet. Waking in vain now and then
        // costs less than setting ERTS's timer each time, but not on a link that has gone idle.
        let due = if self.phase == Phase::Ended { Some(now) } else { self.link.next_timeout() };
        if let Some(due) = due.map(|due| if due > now + IDLE { on_the_beat(due) } else { due })
            && self.timer.is_none_or(|set| due < set || due > set + IDLE)
        {
            self.timer = Some(due);
            erts.set_timer(due.saturating_duration_since(now));
        }
        erts.charge(now - start);
    }

    /// While the port is busy, ERTS keeps the queue, interleaves fragments and suspends senders.
    fn push_back(&mut self, erts: &Erts) {
        let limit = if self.busy { self.high_watermark / 2 } else { self.high_watermark };
        let busy = self.link.backlog() > limit && self.phase == Phase::Active;
        if busy != self.busy {
            self.busy = busy;
            erts.set_busy(busy);
        }
    }
}

/// Rounds up to a tenth of a second, so that idle links wake their scheduler together. The waking
/// costs more than their keep-alives do.
fn on_the_beat(due: Instant) -> Instant {
    static FIRST: OnceLock<Instant> = OnceLock::new();
    let first = *FIRST.get_or_init(Instant::now);
    first + Duration::from_millis((due - first).as_millis() as u64 / 100 * 100 + 100)
}

/// Returns whether the packet was a large one.
fn output(erts: &Erts, packet: Packet<NewBinary>) -> bool {
    match packet {
        Packet::Borrowed(bytes) => erts.output(bytes),
        Packet::Assembled(binary) => {
            erts.output_binary(binary);
            return true;
        }
    }
    false
}
