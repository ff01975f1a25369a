//! The port driver. Each port drives one link, and is the VM's distribution controller for it.
//!
//! ERTS calls `entry`, which calls `control` and `port`, which call ERTS through `erts`. All of this
//! crate's `unsafe` is at those two ends.

mod control;
#[allow(unsafe_code)]
mod entry;
#[allow(unsafe_code)]
mod erts;
mod guest;
mod inet;
mod port;
