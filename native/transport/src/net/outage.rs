//! A simulated loss of the network, with which `barrel_quic_cluster` takes a guest offline.
//!
//! During an outage, the connections of this OS process drop every QUIC packet that they send or receive, whether it
//! travels over UDP, over TCP or over a lifeline. Nothing is closed, so each end must notice the silence by itself.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

static IS_OFFLINE: AtomicBool = AtomicBool::new(false);

/// Begins or ends the outage.
pub fn set_offline(is_offline: bool) {
    IS_OFFLINE.store(is_offline, Relaxed);
}

pub fn is_offline() -> bool {
    IS_OFFLINE.load(Relaxed)
}
