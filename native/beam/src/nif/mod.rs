//! The NIFs of the Erlang module `barrel_quic_nif`, grouped by subject.
//!
//! Rustler turns a panic in a NIF into an Erlang exception. A NIF that touches a file, or that may
//! block, runs on a dirty scheduler. The names that Erlang sees must not change, because newer
//! Erlang code has to run on an older library after a hot upgrade.

mod ca;
mod data;
mod discovery;
mod grants;
mod guests;
mod kept;
mod keys;
mod links;
mod metrics;
mod node;
mod observe;
mod options;
mod owner;
mod pins;
mod record;
mod terms;
