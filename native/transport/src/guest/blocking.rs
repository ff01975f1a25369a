//! Drives one guest link on the calling thread, for a program that has no event loop of its own.

use std::cell::{Cell, RefCell};
use std::collections::VecDeque;
use std::time::{Duration, Instant};

use barrel_quic_identity::Reason;
use rustix::event::PollFlags;

use super::controller::GuestController;
use super::interface::{Command, Event, GuestHost, Handle};
use super::link::GuestLink;
use crate::link::EventLoop;
use crate::net::sys;

/// A guest link that runs only while its owner waits in [`Self::next_event`] or [`Self::close`].
pub struct BlockingLink {
    controller: GuestController<Host>,
    host: Host,
    has_ended: bool,
}

#[derive(Default)]
struct Host {
    timer: Cell<Option<Instant>>,
    wants_writable: Cell<bool>,
    events: RefCell<VecDeque<(Handle, Event<Vec<u8>>)>>,
}

impl BlockingLink {
    /// Takes over a link.
    pub fn new(link: GuestLink) -> Self {
        Self { controller: GuestController::new(link), host: Host::default(), has_ended: false }
    }

    /// Carries out a command with its bytes, and sends at once.
    pub fn obey(&mut self, handle: Handle, command: Command, bytes: &[u8]) {
        self.controller.obey(&self.host, handle, command, bytes.len(), |out| out.copy(bytes));
        self.controller.on_owner_idle(&self.host);
    }

    /// Waits for the link's next event. Returns `None` at the deadline, and after [`Event::Closed`].
    pub fn next_event(&mut self, deadline: Instant) -> Option<(Handle, Event<Vec<u8>>)> {
        while self.host.events.get_mut().is_empty() && self.turn(deadline) {}
        self.host.events.get_mut().pop_front()
    }

    /// Closes the link once the peer has acknowledged the finished streams, or else at the deadline.
    pub fn close(mut self, deadline: Instant) {
        self.controller.close(&self.host);
        while self.turn(deadline) {}
    }

    /// Waits for a descriptor or the timer, and calls the controller. Returns false if there is no
    /// point in waiting again.
    fn turn(&mut self, deadline: Instant) -> bool {
        let (Self { controller, host, has_ended }, now) = (self, Instant::now());
        if *has_ended || now >= deadline {
            return false;
        }
        let until = host.timer.get().map_or(deadline, |timer| timer.min(deadline));
        let writable = if host.wants_writable.get() { PollFlags::OUT } else { PollFlags::empty() };
        let (waker, socket) = controller.link.descriptors();
        let mut watched = vec![(&*waker as _, PollFlags::IN)];
        watched.extend(socket.as_deref().map(|socket| (socket as _, PollFlags::IN | writable)));
        match sys::poll(&watched, until.saturating_duration_since(now)) {
            Ok(ready) => {
                let socket = ready.get(1).copied().unwrap_or(PollFlags::empty());
                if socket.intersects(!PollFlags::OUT) {
                    controller.on_readable(host);
                }
                if socket.contains(PollFlags::OUT) {
                    controller.on_writable(host);
                }
                if !ready[0].is_empty() {
                    controller.on_wake(host);
                }
            }
            Err(error) => {
                controller.link.refuse(Reason::SystemLimit.because(format!("poll: {error}")));
                controller.on_wake(host);
            }
        }
        if host.timer.get_mut().take_if(|timer| *timer <= Instant::now()).is_some() {
            *has_ended = !controller.on_timeout(host);
        }
        true
    }
}

impl EventLoop for Host {
    type Assembly = Vec<u8>;

    fn now(&self) -> Instant {
        Instant::now()
    }

    fn set_timer(&self, delay: Duration) {
        self.timer.set(Some(Instant::now() + delay));
    }

    fn watch_writable(&self, on: bool) {
        self.wants_writable.set(on);
    }

    fn charge(&self, _work: Duration) {}
}

impl GuestHost for Host {
    fn tell(&self, handle: Handle, event: Event<Vec<u8>>) {
        self.events.borrow_mut().push_back((handle, event));
    }
}
