//! Guest links, on which each request has a QUIC stream of its own. docs/protocol.md specifies the bytes.
//!
//! This layer moves bytes and does all flow control: the credit of streams, and the byte budget. The
//! link's owner decides what a request means and who may make it. A guest link is a different type
//! from a dist link, so its owner has no way to hand a guest's bytes to distribution.

mod blocking;
mod control;
mod controller;
mod input;
mod interface;
mod link;
mod output;
mod silence;
mod streams;
mod windows;

pub use crate::peers::guest_budget::Reservation;
pub use blocking::BlockingLink;
pub use controller::GuestController;
pub use interface::{Command, Event, GuestHost, Handle};
pub use link::GuestLink;
