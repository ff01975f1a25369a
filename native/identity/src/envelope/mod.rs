//! What a node signs outside the handshake: announcements, renewals and applications' payloads.

pub mod announcement;
mod format;
pub(crate) mod renewal;
pub mod signed;
