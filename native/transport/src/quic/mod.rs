//! One QUIC connection: its TLS, its parameters, and the way of datagrams to it.

pub mod congestion;
pub mod mailbox;
pub mod routing;
pub mod tls;
pub mod tuning;
pub mod wire;
