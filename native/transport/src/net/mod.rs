//! Sockets, system calls and the endpoint's thread. Nothing here knows of connections or peers.

pub mod interface;
pub mod runtime;
pub mod socket;
pub mod sys;
pub mod waker;
