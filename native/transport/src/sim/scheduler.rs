//! The model of what ERTS does for a port: it keeps the port's timer, and chooses the next callback.

use std::cell::Cell;
use std::time::{Duration, Instant};

use super::network::{Queue, Shared};
use crate::link::EventLoop;
use crate::net::socket::PacketSocket;
use crate::net::waker::Waker;

/// The scheduler that runs one end's port.
pub struct Scheduler {
    pub network: Shared,
    pub end: usize,
    timer: Cell<Option<Instant>>,
    booted: Instant,
    /// How long the host has been suspended in all. Its monotonic clock is behind the network's by this much.
    suspended: Cell<Duration>,
}

pub enum Callback {
    Timeout,
    Wake,
    Readable,
}

/// The event loop of a simulated link. `state` is what the port keeps for its kind of link.
pub struct Port<T> {
    pub scheduler: Scheduler,
    pub state: T,
}

pub fn new_waker() -> Waker {
    Waker::new(!cfg!(target_os = "linux")).unwrap()
}

impl Scheduler {
    pub fn new(network: &Shared, end: usize) -> Self {
        let (booted, (timer, suspended)) = (network.borrow().now, Default::default());
        Self { network: network.clone(), end, timer, booted, suspended }
    }

    /// Turns a pause of this length, which has just ended, into a suspend of the host.
    pub fn suspend(&self, length: Duration) {
        self.suspended.set(self.suspended.get() + length);
        self.timer.set(self.timer.get().map(|due| due + length));
    }

    /// Returns true once both ends have the link, which is when the scenario's time starts.
    pub fn has_begun(&self) -> bool {
        self.network.borrow().linked_at.is_some()
    }

    pub fn cancel_timer(&self) {
        self.timer.set(None);
    }

    /// Returns the earlier of the port's timer and the time of the application's next action.
    pub fn next_event(&self, action: Option<Duration>) -> Option<Instant> {
        let action = action.zip(self.network.borrow().linked_at).map(|(time, start)| start + time);
        action.into_iter().chain(self.timer.get()).min()
    }

    /// Returns the callback that is due. As on a busy scheduler, the timer comes before the socket.
    pub fn next_callback(&self, socket: &Queue, waker: &Waker) -> Option<Callback> {
        let network = self.network.borrow();
        let host = &network.hosts[self.end];
        if self.timer.get().is_some_and(|due| due <= network.now) {
            self.timer.set(None);
            Some(Callback::Timeout)
        } else if waker.is_woken() {
            Some(Callback::Wake)
        } else if socket.is_connected() && (host.has_icmp || !host.inbox.is_empty()) {
            Some(Callback::Readable)
        } else {
            None
        }
    }
}

impl<T> Port<T> {
    /// Returns the scenario's time, which is zero until both ends have the link.
    pub fn elapsed(&self) -> Duration {
        self.scheduler.network.borrow().elapsed().unwrap_or_default()
    }
}

impl<T> EventLoop for Port<T> {
    type Assembly = Vec<u8>;

    /// Each reading advances the clock by a microsecond, so that no two readings are equal.
    fn now(&self) -> Instant {
        let mut network = self.scheduler.network.borrow_mut();
        network.now += Duration::from_micros(1);
        network.now - self.scheduler.suspended.get()
    }

    fn boot_time(&self) -> Duration {
        self.scheduler.network.borrow().now - self.scheduler.booted
    }

    /// The delay is rounded up to whole milliseconds, as it is in ERTS.
    fn set_timer(&self, delay: Duration) {
        let delay = Duration::from_millis(delay.as_micros().div_ceil(1000) as u64);
        self.scheduler.timer.set(Some(self.scheduler.network.borrow().now + delay));
    }

    fn watch_writable(&self, on: bool) {
        assert!(!on, "a queue always has room");
    }

    fn charge(&self, _work: Duration) {}
}
