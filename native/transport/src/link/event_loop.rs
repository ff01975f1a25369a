//! The interface to the event loop that owns a link of either kind, and a record of the wake-ups
//! that the link has requested from that loop.

use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use super::Assembly;
use crate::net::sys;

/// A callback stops reading input after this long, so that it does not block a scheduler.
pub const TIMESLICE: Duration = Duration::from_micros(800);
/// A link counts as idle if its next timer is further away than this.
const IDLE: Duration = Duration::from_secs(1);

/// A file descriptor that stays open for as long as this reference to it exists.
pub type Descriptor = Arc<dyn AsRawFd + Send + Sync>;

/// The event loop that owns a link, and calls it when a descriptor or the timer fires. In the VM,
/// the event loop is a port.
pub trait EventLoop {
    /// The kind of buffer in which received messages are reassembled, and which the event loop then
    /// keeps.
    type Assembly: Assembly;
    /// Returns the current time.
    fn now(&self) -> Instant;
    /// Returns the time on a clock that goes on while the host is suspended, which that of [`Self::now`] does not.
    fn boot_time(&self) -> Duration {
        sys::boot_time()
    }
    /// Sets the link's only timer, replacing any earlier one. The loop must call the link's
    /// `on_timeout` after `delay`, and never sooner.
    fn set_timer(&self, delay: Duration);
    /// Sets whether the loop calls the link's `on_writable` when the link's socket is writable.
    fn watch_writable(&self, on: bool);
    /// Reports how long a callback has run, so that the loop can count that time against the link's
    /// time slice.
    fn charge(&self, work: Duration);
}

/// The timer and the write watch that a link last requested from its event loop. Remembering them
/// avoids needless requests.
#[derive(Default)]
pub struct Wakeups {
    timer: Option<Instant>,
    watching_writable: bool,
}

impl Wakeups {
    pub fn timer_has_fired(&mut self) {
        self.timer = None;
    }

    pub fn watch_writable(&mut self, host: &impl EventLoop, on: bool) {
        if std::mem::replace(&mut self.watching_writable, on) != on {
            host.watch_writable(on);
        }
    }

    /// Makes sure that the loop's timer fires by `due`.
    ///
    /// QUIC moves its timers slightly later with nearly every packet. An occasional early wake-up
    /// costs less than resetting the timer each time, so an earlier timer is left alone, unless it
    /// is so much earlier that it would wake an idle link for nothing. Timers of idle links are
    /// rounded up to a grid that starts at `origin`.
    pub fn set_timer(
        &mut self,
        host: &impl EventLoop,
        now: Instant,
        due: Instant,
        origin: Instant,
    ) {
        let due = if due > now + IDLE { align(due, origin) } else { due };
        if self.timer.is_none_or(|set| due < set || due > set + IDLE) {
            self.timer = Some(due);
            host.set_timer(due.saturating_duration_since(now));
        }
    }
}

/// Rounds a time up to the next tenth of a second since `origin`, so that idle links wake their
/// scheduler together. Waking a scheduler costs more than sending a keep-alive does.
fn align(due: Instant, origin: Instant) -> Instant {
    origin + Duration::from_millis((due - origin).as_millis() as u64 / 100 * 100 + 100)
}
