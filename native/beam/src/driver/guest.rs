//! The commands and events of a guest link's port. `barrel_quic_guest_port` has the same numbers.

use barrel_quic_transport::fault;
use barrel_quic_transport::framing::Assembly;
use barrel_quic_transport::guest::{Command, Event, GuestController, GuestHost, Handle};
use bytes::{Buf, BufMut};

use super::erts::{Erts, NewBinary, Part, Value};

/// The command, the stream's handle, a number, and how many bytes to send follow.
const HEADER: usize = 1 + 8 + 4 + 4;

/// Carries out a batch of commands. It ends at anything that is no command.
pub fn obey<'a>(
    controller: &mut GuestController<Erts>,
    erts: &Erts,
    parts: impl Iterator<Item = Part<'a>>,
) {
    fault::point("guest");
    let mut input = Input { parts, current: None };
    controller.obey(erts, |commands| {
        while let Some((handle, command, mut size)) = input.header() {
            commands.run(handle, command, |backlog| {
                input.take(&mut size, |part| part.add_to(backlog))
            })?;
            input.take(&mut size, drop);
        }
        Ok(())
    });
}

/// ERTS may join the parts of a batch, and cut them anywhere.
struct Input<'a, I> {
    parts: I,
    current: Option<Part<'a>>,
}

impl<'a, I: Iterator<Item = Part<'a>>> Input<'a, I> {
    fn take(&mut self, count: &mut usize, mut each: impl FnMut(Part<'a>)) {
        while *count > 0
            && let Some(part) = self.current.take().or_else(|| self.parts.next())
        {
            let front;
            (front, self.current) = part.split(*count);
            *count -= front.bytes().len();
            each(front);
        }
    }

    fn header(&mut self) -> Option<(Handle, Command, usize)> {
        let (mut header, mut lacking) = ([0; HEADER], HEADER);
        let mut room = &mut header[..];
        self.take(&mut lacking, |part| room.put_slice(part.bytes()));
        let mut fields = Some(&header[..]).filter(|_| lacking == 0)?;
        let (kind, handle, number) = (fields.get_u8(), fields.get_u64(), fields.get_u32());
        let command = match kind {
            1 => Command::Open(number as usize),
            2 => Command::Write(number != 0),
            3 => Command::Answer(number != 0),
            4 => Command::Finish,
            5 => Command::Read(number as usize),
            6 => Command::Flow,
            7 => Command::Credit(number),
            8 => Command::Release(number),
            9 => Command::Conclude,
            10 => Command::Seen,
            _ => return None,
        };
        Some((handle, command, fields.get_u32() as usize))
    }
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
            Event::Mark => (11, Value::Number(0)),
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
