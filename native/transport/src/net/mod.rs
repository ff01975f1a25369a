//! Sockets and system calls. Nothing here knows of QUIC's state or of peers.

pub mod doorbell;
pub mod socket;
pub mod sys;
