//! What a node signs outside the handshake: announcements, renewals and applications' payloads.

pub mod announcement;
mod format;
mod renewal;
pub mod signed;
