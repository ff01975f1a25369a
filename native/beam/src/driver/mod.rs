//! The port driver. Each port drives one link, and is the VM's distribution controller for it.

mod control;
#[allow(unsafe_code)]
mod ffi;
mod port;
