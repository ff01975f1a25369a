//! A port: it is opened empty, takes a link, and then passes each callback on to its controller.

use std::os::fd::RawFd;

use barrel_quic_identity::Reason;
use barrel_quic_transport::framing::CHUNK;
use barrel_quic_transport::{Controller, Link, fault};

use super::erts::{Erts, Part};

#[derive(Default)]
pub struct Port(pub Option<Box<Controller<Erts>>>);

impl Port {
    pub fn attach(&mut self, erts: &Erts, mut link: Link) -> Option<()> {
        if erts.watch(link.waker(), link.socket()).is_none() {
            link.refuse(Reason::SystemLimit.because("the VM cannot poll another descriptor"));
            erts.unwatch_all();
            return None;
        }
        erts.insist_on_flush();
        self.0 = Some(Box::new(Controller::new(link)));
        Some(())
    }

    pub fn on_readable(&mut self, erts: &Erts, fd: RawFd) {
        fault::point("ready_input");
        match &mut self.0 {
            Some(controller) if erts.is_socket(fd) => controller.on_readable(erts),
            Some(controller) => controller.on_wake(erts),
            None => {}
        }
    }

    pub fn on_writable(&mut self, erts: &Erts) {
        if let Some(controller) = &mut self.0 {
            controller.on_writable(erts);
        }
    }

    /// Returns whether the port lives on.
    pub fn on_timeout(&mut self, erts: &Erts) -> bool {
        fault::point("timeout");
        self.0.as_mut().is_none_or(|controller| controller.on_timeout(erts))
    }

    pub fn on_packet<'a>(
        &mut self,
        erts: &Erts,
        size: usize,
        parts: impl Iterator<Item = Part<'a>>,
    ) {
        fault::point("outputv");
        let Some(controller) = &mut self.0 else { return };
        controller.send(erts, size, |backlog| {
            for part in parts {
                match (part.bytes().len() >= CHUNK).then(|| part.share()).flatten() {
                    Some(shared) => backlog.share(shared),
                    None => backlog.copy(part.bytes()),
                }
            }
        });
    }

    pub fn on_close(&mut self, erts: &Erts) {
        if let Some(controller) = &mut self.0 {
            controller.close(erts);
        }
    }

    /// After a panic: tells both nodes' operators why the link ends.
    pub fn abandon(self) {
        if let Some(mut controller) = self.0 {
            controller.link.refuse(Reason::InternalError.because("the port driver panicked"));
        }
    }
}
