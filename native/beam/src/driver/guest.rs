//! The commands and events of a guest link's port. `barrel_quic_guest_port` has the same numbers.

use barrel_quic_transport::fault;
use barrel_quic_transport::framing::Assembly;
use barrel_quic_transport::guest::{Command, Event, GuestController, GuestHost, Handle};
use bytes::Buf;

use super::erts::{Erts, NewBinary, Part, Value};

/// The command, the stream's handle and a number. The bytes to send follow.
const HEADER: usize = 1 + 8 + 4;

/// What is no command is passed over.
pub fn obey<'a>(
    controller: &mut GuestController<Erts>,
    erts: &Erts,
    size: usize,
    mut parts: impl Iterator<Item = Part<'a>>,
) {
    fault::point("guest");
    let (mut header, mut last) = ([0; HEADER], None);
    let mut lacking = &mut header[..];
    while !lacking.is_empty() {
        let Some(part) = parts.next() else { return };
        lacking = last.insert(part).split_into(lacking);
    }
    let mut fields = &header[..];
    let (kind, handle, number) = (fields.get_u8(), fields.get_u64(), fields.get_u32());
    let command = match kind {
        1 => Command::Open,
        2 => Command::Write(number != 0),
        3 => Command::Answer(number != 0),
        4 => Command::Finish,
        5 => Command::Read(number as usize),
        6 => Command::Flow,
        7 => Command::Credit(number),
        8 => Command::Release(number),
        9 => Command::Conclude,
        _ => return,
    };
    controller.obey(erts, handle, command, size - HEADER, |backlog| {
        last.into_iter().chain(parts).for_each(|part| part.add_to(backlog));
    });
}

impl GuestHost for Erts {
    fn tell(&self, handle: Handle, event: Event<NewBinary>) {
        let (kind, value) = match event {
            Event::Head(bytes) => (1, Value::Binary(bytes)),
            Event::Body(bytes) => (2, Value::Binary(bytes)),
            Event::Data(bytes) => (3, Value::Binary(bytes)),
            Event::Finished => (4, Value::Number(0)),
            Event::Broken(code) => (5, Value::Number(code)),
            Event::Stopped(code) => (6, Value::Number(code)),
            Event::Taken => (7, Value::Number(0)),
            Event::Gone => (8, Value::Number(0)),
            Event::Changed => (9, Value::Number(0)),
            Event::Closed(refusal) => {
                // Without this, the owner still learns of the end from the port's exit.
                let name = refusal.reason.name().as_bytes();
                let Some(mut reason) = NewBinary::allocate(name.len()) else { return };
                reason.append(name);
                (10, Value::Binary(reason))
            }
        };
        self.output(kind, handle, value);
    }
}
