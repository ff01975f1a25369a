//! Decodes the commands that a guest link's port receives, and encodes its events. The Erlang module
//! `barrel_quic_guest_port` has the same numbers.

use barrel_quic_transport::framing::Assembly;
use barrel_quic_transport::guest::{Command, Event, GuestHost, Handle};
use bytes::Buf;

use super::erts::{Erts, NewBinary, Value};

/// The size of a command's header: its kind, the stream's handle, a number, and a length that only the
/// library of 0.2.0 reads. The command's bytes follow the header.
pub const HEADER: usize = 1 + 8 + 4 + 4;
/// The whole message by which the owner says that it has no more commands for now.
pub const IDLE: &[u8] = &[11];
/// The whole message by which the owner says that it has answered every request that it will ever take.
pub const DRAINED: &[u8] = &[12];

/// Decodes the header at the start of a command. Returns `None` if the bytes are not a command.
pub fn command(bytes: &[u8]) -> Option<(Handle, Command)> {
    let mut fields = bytes.get(..HEADER)?;
    let (kind, handle, number) = (fields.get_u8(), fields.get_u64(), fields.get_u32());
    let command = match kind {
        1 => Command::Open(number as usize),
        2 if number == 0 => Command::Accept,
        2 => Command::Write,
        3 => Command::Answer,
        4 => Command::Finish,
        5 => Command::Read(number as usize),
        6 => Command::Flow,
        7 => Command::Consumed(number as usize),
        8 => Command::Release(number),
        9 => Command::Conclude,
        _ => return None,
    };
    Some((handle, command))
}

/// Decodes a request for room in the byte budget: the stream's handle, and a size.
pub fn room(mut request: &[u8]) -> Option<(Handle, usize)> {
    Some((request.try_get_u64().ok()?, request.try_get_u64().ok()?.try_into().ok()?))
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
            Event::Written => (7, Value::Number(0)),
            Event::RightsChanged => (9, Value::Number(0)),
            Event::Request(bytes) => (12, Value::Binary(bytes)),
            Event::NotSent { is_clogged } => (13, Value::Number(is_clogged.into())),
            Event::Closed(refusal) => {
                let text = format!("{} {}", refusal.reason.name(), refusal.detail);
                (10, NewBinary::copy_of(text.as_bytes()).map_or(Value::Number(0), Value::Binary))
            }
        };
        self.output(kind, handle, value);
    }
}
