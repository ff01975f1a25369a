//! The model of a guest link's port driver. The model passes commands to the controller, collects the
//! controller's events, and fails the run if an event comes when the interface forbids it.

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};

use barrel_quic_identity::Reason;

use crate::guest::{Command, Event, GuestController, GuestHost, GuestLink, Handle, Reservation};
use crate::sim::network::Queue;
use crate::sim::scheduler::{self, Callback, Scheduler};

#[derive(Default)]
pub struct PortState {
    /// The events that have not been moved to the owner's mailbox yet.
    pub events: Vec<(Handle, Event<Vec<u8>>)>,
    /// The name of every event so far.
    pub told: Vec<&'static str>,
    /// The reason in the link's `Closed` event.
    pub closed: Option<Reason>,
    released: BTreeSet<Handle>,
    /// The streams whose receiving direction has ended.
    ended: BTreeSet<Handle>,
}

pub type Port = scheduler::Port<RefCell<PortState>>;

pub struct Driver {
    pub port: Port,
    /// The link's controller, or `None` once the link has ended.
    pub controller: Option<GuestController<Port, Queue>>,
    /// The room that the owner still holds after the link has ended.
    pub reservations: BTreeMap<Handle, Reservation>,
}

impl GuestHost for Port {
    fn tell(&self, handle: Handle, event: Event<Vec<u8>>) {
        let mut state = self.state.borrow_mut();
        let (name, is_input) = match event {
            Event::Request(_) => ("Request", true),
            Event::Head(_) => ("Head", true),
            Event::Body(_) => ("Body", true),
            Event::Data(_) => ("Data", true),
            Event::Finished => ("Finished", true),
            Event::Broken(_) => ("Broken", true),
            Event::Stopped(_) => ("Stopped", false),
            Event::Written => ("Written", false),
            Event::NotSent { .. } => ("NotSent", false),
            Event::RightsChanged => ("RightsChanged", false),
            Event::Closed(_) => ("Closed", false),
        };
        assert_eq!(state.closed, None, "{name} after the end of the link");
        assert!(!state.released.contains(&handle), "{name} after the release of stream {handle}");
        assert!(
            !(is_input && state.ended.contains(&handle)),
            "{name} after the end of stream {handle}"
        );
        match &event {
            Event::Body(_) if handle.is_multiple_of(2) => _ = state.released.insert(handle),
            Event::NotSent { .. } => _ = state.released.insert(handle),
            Event::Finished | Event::Broken(_) => _ = state.ended.insert(handle),
            Event::Closed(refusal) => state.closed = Some(refusal.reason),
            _ => {}
        }
        state.told.push(name);
        state.events.push((handle, event));
    }
}

impl Driver {
    pub fn new(scheduler: Scheduler, link: GuestLink<Queue>) -> Self {
        let port = Port { scheduler, state: RefCell::default() };
        let mut controller = GuestController::new(link);
        controller.on_wake(&port);
        Self { port, controller: Some(controller), reservations: BTreeMap::new() }
    }

    /// Runs one callback. Returns false if none was due.
    pub fn step(&mut self, socket: &Queue) -> bool {
        let (Some(controller), port) = (&mut self.controller, &self.port) else { return false };
        match port.scheduler.next_callback(socket, &controller.link.core.waker) {
            Some(Callback::Timeout) => {
                if !controller.on_timeout(port) {
                    self.reservations = self.drop_link().unwrap().into_reservations();
                }
            }
            Some(Callback::Wake) => controller.on_wake(port),
            Some(Callback::Readable) => controller.on_readable(port),
            None => return false,
        }
        true
    }

    /// Takes the controller out of the port, and cancels the port's timer.
    pub fn drop_link(&mut self) -> Option<GuestController<Port, Queue>> {
        self.port.scheduler.cancel_timer();
        self.controller.take()
    }

    pub fn command(&mut self, handle: Handle, command: Command, bytes: &[u8]) {
        if let Command::Answer | Command::Release(_) | Command::Conclude = command {
            self.port.state.borrow_mut().released.insert(handle);
            self.reservations.remove(&handle);
        }
        if let Some(controller) = &mut self.controller {
            controller.obey(&self.port, handle, command, bytes.len(), |backlog| {
                if !bytes.is_empty() {
                    backlog.copy(bytes);
                }
            });
        }
    }

    /// Tells the link that the owner's mailbox is empty.
    pub fn idle(&mut self) {
        if let Some(controller) = &mut self.controller {
            controller.on_owner_idle(&self.port);
        }
    }

    pub fn reserve(&mut self, handle: Handle, bytes: usize) -> bool {
        self.controller.as_mut().is_some_and(|controller| controller.reserve(handle, bytes))
    }
}
