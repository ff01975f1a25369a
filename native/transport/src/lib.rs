//! QUIC for barrel_quic: an endpoint that dials, accepts and authenticates on one thread, and
//! links that their owner then drives from any other.
//!
//! Nothing here knows of the BEAM.
#![deny(unsafe_code)]

mod carrier;
mod congestion;
mod doorbell;
mod endpoint;
pub mod fault;
pub mod framing;
mod history;
mod link;
mod mailbox;
mod renewal;
mod review;
mod roster;
mod routing;
mod socket;
mod sys;
mod tls;
mod tuning;
mod vanished;
mod wire;

pub use carrier::{Carrier, Notice, Settings};
pub use congestion::Congestion;
pub use endpoint::{CookieReply, Dial, Listener, Owner, later};
pub use history::Record;
pub use link::{Descriptor, Link, Stats};
pub use roster::{LinkId, Member};
pub use socket::{Buffer, WANTED_BUFFER, granted_buffer};
pub use tuning::Tuning;
