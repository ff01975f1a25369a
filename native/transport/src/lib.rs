//! QUIC for barrel_quic: an endpoint that dials, accepts and authenticates on one thread, and
//! links that their owner then drives from any other.
//!
//! Nothing here knows of the BEAM.
#![deny(unsafe_code)]

mod endpoint;
pub mod fault;
mod link;
mod net;
mod peers;
mod quic;

pub use endpoint::{CookieReply, Dial, Listener, Owner, later};
pub use link::framing;
pub use link::{Descriptor, Link, Stats};
pub use net::socket::{Buffer, WANTED_BUFFER, granted_buffer};
pub use peers::carrier::{Carrier, Notice, Settings};
pub use peers::history::Record;
pub use peers::roster::{LinkId, Member};
pub use quic::congestion::Congestion;
pub use quic::tuning::Tuning;
