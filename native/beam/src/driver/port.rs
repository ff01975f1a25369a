//! The state of one Erlang port. A port is opened empty, is given one link, and from then on passes each
//! driver callback to that link's controller.

use std::collections::BTreeMap;
use std::os::fd::RawFd;
use std::time::Duration;

use barrel_quic_identity::{Reason, Refusal};
use barrel_quic_transport::guest::{Command, GuestController, GuestLink, Handle, Reservation};
use barrel_quic_transport::{Controller, Descriptor, EventLoop, Link, fault};

use super::erts::{Erts, Part};
use super::guest;
use super::stop_watch::{self, StopWatch};

#[derive(Default)]
pub enum Port {
    #[default]
    Empty,
    Dist(Box<Controller<Erts>>),
    Guest(Box<GuestController<Erts>>),
    /// The guest link has ended, and its descriptors are closed. The port lives on until its owner has
    /// released these streams, whose handlers still hold room in the byte budget.
    EndedGuest(BTreeMap<Handle, Reservation>),
    /// The port has no link, and waits for the VM to stop.
    StopWatch(StopWatch),
}

impl Port {
    pub fn attach(&mut self, erts: &Erts, mut link: Link) -> Option<()> {
        watch(erts, link.waker(), link.socket()).map_err(|refusal| link.refuse(refusal)).ok()?;
        stop_watch::register(link.entry());
        *self = Self::Dist(Box::new(Controller::new(link)));
        Some(())
    }

    pub fn attach_guest(&mut self, erts: &Erts, link: GuestLink) -> Option<()> {
        let (waker, socket) = link.descriptors();
        watch(erts, waker, socket).map_err(|refusal| link.refuse(refusal)).ok()?;
        *self = Self::Guest(Box::new(GuestController::new(link)));
        Some(())
    }

    pub fn on_readable(&mut self, erts: &Erts, fd: RawFd) {
        fault::point("ready_input");
        match self {
            Self::Dist(controller) if erts.is_socket(fd) => {
                controller.on_readable(erts);
                // A TCP connection that has ended stays readable, and the port may wait a while for its owner.
                if controller.link.is_closed() {
                    erts.stop_reading(fd);
                }
            }
            Self::Dist(controller) => controller.on_wake(erts),
            Self::Guest(controller) if erts.is_socket(fd) => controller.on_readable(erts),
            Self::Guest(controller) => controller.on_wake(erts),
            Self::Empty | Self::EndedGuest(_) | Self::StopWatch(_) => {}
        }
    }

    pub fn on_writable(&mut self, erts: &Erts) {
        match self {
            Self::Dist(controller) => controller.on_writable(erts),
            Self::Guest(controller) => controller.on_writable(erts),
            Self::Empty | Self::EndedGuest(_) | Self::StopWatch(_) => {}
        }
    }

    /// Runs the link's timers. Returns false if the port must now exit.
    pub fn on_timeout(&mut self, erts: &Erts) -> bool {
        fault::point("timeout");
        match self {
            Self::Dist(controller) => controller.on_timeout(erts),
            Self::Guest(controller) => controller.on_timeout(erts) || self.end_guest_link(erts),
            Self::EndedGuest(reservations) => !reservations.is_empty(),
            Self::Empty | Self::StopWatch(_) => true,
        }
    }

    /// Drops a guest link that has ended. Returns true if the port's owner still holds room in the budget.
    fn end_guest_link(&mut self, erts: &Erts) -> bool {
        erts.unwatch_all();
        let Self::Guest(controller) = std::mem::take(self) else { return false };
        let reservations = controller.into_reservations();
        let lives = !reservations.is_empty();
        *self = Self::EndedGuest(reservations);
        lives
    }

    /// Handles `size` bytes that were sent to the port: one dist packet, or one command for a guest link.
    pub fn on_packet<'a>(
        &mut self,
        erts: &Erts,
        size: usize,
        mut parts: impl Iterator<Item = Part<'a>>,
    ) {
        fault::point("outputv");
        if let Self::Dist(controller) = self {
            let fill = |backlog: &mut _| parts.for_each(|part| part.add_to(backlog));
            return controller.send(erts, size, fill);
        }
        // ERTS never splits a small binary, so the first part has the whole header.
        let Some(first) = parts.next() else { return };
        match (self, guest::command(first.bytes())) {
            (Self::Guest(controller), None) if first.bytes() == guest::IDLE => {
                controller.on_owner_idle(erts)
            }
            (Self::Guest(controller), None) if first.bytes() == guest::DRAINED => {
                controller.mark_drained()
            }
            (Self::Guest(controller), Some((handle, command))) => {
                fault::point("guest");
                let bytes = first.skip(guest::HEADER).into_iter().chain(parts);
                let fill = |backlog: &mut _| bytes.for_each(|part| part.add_to(backlog));
                controller.obey(erts, handle, command, size - guest::HEADER, fill);
            }
            (
                Self::EndedGuest(held),
                Some((handle, Command::Answer | Command::Release(_) | Command::Conclude)),
            ) => {
                held.remove(&handle);
                erts.set_timer(Duration::ZERO);
            }
            _ => {}
        }
    }

    /// Starts to close the link, because the port is being closed or its owner has exited.
    pub fn on_close(&mut self, erts: &Erts) {
        match self {
            Self::Dist(controller) => controller.close(erts),
            Self::Guest(controller) => controller.close(erts),
            Self::EndedGuest(reservations) => {
                reservations.clear();
                erts.set_timer(Duration::ZERO);
            }
            Self::Empty | Self::StopWatch(_) => {}
        }
    }

    /// Ends the link after a panic, so that the operators of both nodes learn why it has ended.
    pub fn abandon(self) {
        let refusal = Reason::InternalError.because("the port driver panicked");
        match self {
            Self::Dist(mut controller) => controller.link.refuse(refusal),
            Self::Guest(controller) => controller.link.refuse(refusal),
            Self::Empty | Self::EndedGuest(_) | Self::StopWatch(_) => {}
        }
    }
}

fn watch(erts: &Erts, waker: Descriptor, socket: Option<Descriptor>) -> Result<(), Refusal> {
    if erts.watch(waker, socket).is_none() {
        erts.unwatch_all();
        return Err(Reason::SystemLimit.because("the VM cannot poll another descriptor"));
    }
    erts.insist_on_flush();
    Ok(())
}
