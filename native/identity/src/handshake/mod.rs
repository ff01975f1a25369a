//! The handshake: its messages, its proofs, and the state machine that orders them.

mod guest;
mod machine;
pub mod message;
pub mod proof;

pub use guest::{AdmittedGuest, GuestHandshake};
pub(crate) use machine::End;
pub use machine::{Authenticated, Cookie, Handshake, Progress, Role, Setup};
