//! An authenticated connection, and what drives it inside its owner's event loop.

pub(crate) mod batching;
mod chunks;
mod controller;
mod copies;
mod established;
pub(crate) mod event_loop;
pub mod framing;
mod gaps;
pub(crate) mod held_acks;
pub(crate) mod liveness;
pub(crate) mod stall;
mod watermark;

pub use controller::{Controller, Host, Phase};
pub use established::{Descriptor, Link, Stats};
pub use event_loop::EventLoop;
