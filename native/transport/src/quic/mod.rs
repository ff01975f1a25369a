//! One QUIC connection: its TLS set-up, its transport parameters, its congestion control, and how
//! datagrams are routed to it.

pub mod congestion;
#[cfg(test)]
mod congestion_tests;
pub mod connection;
pub(crate) mod denial;
pub(crate) mod errors;
pub mod ids;
pub mod loss_detection;
pub mod mailbox;
#[cfg(test)]
mod quinn_gap_tests;
#[cfg(test)]
mod quinn_tests;
pub mod router;
#[cfg(test)]
pub mod test_pair;
pub mod tls;
pub mod tuning;
pub mod tunnel;
