//! The lifeline: an idle TCP connection beside a link, which the kernel closes when the peer's
//! process ends. It runs on the endpoint's thread, and tells the link what becomes of it.

mod dial;
mod handle;
mod listener;
mod stream;
mod token;

pub use dial::dial;
#[cfg(test)]
pub use handle::Reporter;
pub use handle::{Event, Lifeline, Pace};
pub use listener::{Listener, Registry};
pub use stream::sever_lifelines;
pub use token::Tokens;
