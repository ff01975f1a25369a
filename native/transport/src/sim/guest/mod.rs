//! Guest links in the simulator: real handshakes and real controllers, each with a model of the Erlang
//! process that owns the link.

mod bad_paths;
mod dials;
mod driver;
mod endings;
mod liveness;
mod log;
mod node;
mod owner;
mod properties;
mod situations;
mod streams;
mod traffic;
