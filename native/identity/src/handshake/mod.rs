//! The handshake: its messages, its proofs, and the state machine that orders them.

mod machine;
pub mod message;
pub mod proof;

pub(crate) use machine::End;
pub use machine::{Authenticated, Cookie, Handshake, Progress, Role, Setup};
