//! The endpoint: one thread that listens, dials and authenticates for every link in the process.

mod acceptor;
pub(crate) mod connecting;
mod dial;
mod exchange;
mod listener;
mod owner;
mod pending;
mod task;

pub use dial::Dial;
pub use listener::Listener;
pub use owner::{CookieReply, Owner};
