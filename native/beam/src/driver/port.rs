//! A port: it is opened empty, takes one link for good, and then passes each callback on to its controller.

use std::os::fd::RawFd;

use barrel_quic_identity::{Reason, Refusal};
use barrel_quic_transport::guest::{GuestController, GuestLink};
use barrel_quic_transport::{Controller, Descriptor, Link, fault};

use super::erts::{Erts, Part};
use super::guest;

#[derive(Default)]
pub enum Port {
    #[default]
    Empty,
    Dist(Box<Controller<Erts>>),
    Guest(Box<GuestController<Erts>>),
}

impl Port {
    pub fn attach(&mut self, erts: &Erts, mut link: Link) -> Option<()> {
        watch(erts, link.waker(), link.socket()).map_err(|refusal| link.refuse(refusal)).ok()?;
        *self = Self::Dist(Box::new(Controller::new(link)));
        Some(())
    }

    pub fn attach_guest(&mut self, erts: &Erts, link: GuestLink) -> Option<()> {
        watch(erts, link.waker(), link.socket()).map_err(|refusal| link.refuse(refusal)).ok()?;
        *self = Self::Guest(Box::new(GuestController::new(link)));
        Some(())
    }

    pub fn on_readable(&mut self, erts: &Erts, fd: RawFd) {
        fault::point("ready_input");
        match self {
            Self::Dist(controller) if erts.is_socket(fd) => controller.on_readable(erts),
            Self::Dist(controller) => controller.on_wake(erts),
            Self::Guest(controller) if erts.is_socket(fd) => controller.on_readable(erts),
            Self::Guest(controller) => controller.on_wake(erts),
            Self::Empty => {}
        }
    }

    pub fn on_writable(&mut self, erts: &Erts) {
        match self {
            Self::Dist(controller) => controller.on_writable(erts),
            Self::Guest(controller) => controller.on_writable(erts),
            Self::Empty => {}
        }
    }

    /// Returns whether the port lives on.
    pub fn on_timeout(&mut self, erts: &Erts) -> bool {
        fault::point("timeout");
        match self {
            Self::Dist(controller) => controller.on_timeout(erts),
            Self::Guest(controller) => controller.on_timeout(erts),
            Self::Empty => true,
        }
    }

    pub fn on_packet<'a>(
        &mut self,
        erts: &Erts,
        size: usize,
        parts: impl Iterator<Item = Part<'a>>,
    ) {
        fault::point("outputv");
        match self {
            Self::Dist(controller) => {
                controller.send(erts, size, |backlog| parts.for_each(|part| part.add_to(backlog)));
            }
            Self::Guest(controller) => guest::obey(controller, erts, parts),
            Self::Empty => {}
        }
    }

    pub fn on_close(&mut self, erts: &Erts) {
        match self {
            Self::Dist(controller) => controller.close(erts),
            Self::Guest(controller) => controller.close(erts),
            Self::Empty => {}
        }
    }

    /// After a panic: tells both nodes' operators why the link ends.
    pub fn abandon(self) {
        let refusal = Reason::InternalError.because("the port driver panicked");
        match self {
            Self::Dist(mut controller) => controller.link.refuse(refusal),
            Self::Guest(controller) => controller.link.refuse(refusal),
            Self::Empty => {}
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
