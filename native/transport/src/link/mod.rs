//! What dist links and guest links share: liveness, stall probes, batching, reassembly and timers.
//! Each kind of link is built around a [`LinkCore`].

mod assembly;
mod backlog;
mod batching;
mod chunks;
mod core;
pub(crate) mod event_loop;
mod heavy_loss;
mod held_acks;
mod liveness;
mod path;
mod quota;
mod reassembly;
mod receive_window;
mod stall;
mod uplink;

pub use assembly::Assembly;
pub use backlog::Backlog;
pub use chunks::CHUNK;
pub use core::{Arrival, Health, LinkCore, Source};
pub use event_loop::{Descriptor, EventLoop};
pub use path::SHORT_PATH;
pub use quota::Quota;
pub use reassembly::{NoData, Reader, Reassembly};
pub use receive_window::ReceiveWindow;
