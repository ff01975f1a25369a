//! The QUIC transport of barrel_quic. An endpoint dials, accepts and authenticates connections on a
//! thread of its own. Each authenticated connection becomes a link, which has no thread: the link's
//! owner drives it from the owner's event loop.
//!
//! This crate knows nothing of the Erlang VM. Each folder uses only the folders after it in this
//! list: `endpoint`; `dist` and `guest`, which do not use each other; `link`; `peers`; `lifeline`;
//! `quic`; `net`.
#![deny(unsafe_code)]

mod dist;
mod endpoint;
pub mod fault;
pub mod guest;
mod lifeline;
mod link;
mod net;
mod peers;
mod quic;
#[cfg(test)]
mod sim;

pub use dist::{Controller, Host, Link, Phase, Stats, framing};
pub use endpoint::{CookieReply, Dial, Listener, Origin, Owner};
pub use link::{Descriptor, EventLoop};
pub use net::interface::Interface;
pub use net::outage::set_offline;
pub use net::proxy::Proxy;
pub use net::runtime::later;
pub use net::scope::{scope_id, scope_of};
pub use net::sever::sever_connections;
pub use net::socket::Buffer;
pub use net::udp::{WANTED_BUFFER, granted_buffer};
// Only the fuzz targets use these.
#[doc(hidden)]
pub use net::{frames::FrameReader, socket::Memory};
pub use peers::carrier::{Carrier, Notice, Settings, Source, Transports};
pub use peers::endings::Ending;
pub use peers::guest_budget::Budget;
pub use peers::guests::{GuestEntry, GuestSettings, Readiness};
pub use peers::history::Record;
pub use peers::log_limit::limit_panic_reports;
pub use peers::metrics::{Histogram, Metrics};
pub use peers::statements::to_forward;
pub use peers::table::{LinkId, PeerEntry};
pub use peers::watcher::Watcher;
pub use quic::congestion::Congestion;
pub use quic::tuning::{Redundancy, Tuning};
