//! Keeps the dialler of a guest link on the uplink that its host prefers.
//!
//! A connected socket keeps its source address when the default route changes. If the old uplink still works, nothing
//! stalls, and a device would stay on its metered modem. So the link asks the kernel for the route at intervals. That
//! takes a few system calls and sends no packet, and it works the same on every system.

use std::time::{Duration, Instant};

use crate::net::socket::PacketSocket;
use crate::quic::connection::Connection;

const INTERVAL: Duration = Duration::from_secs(4);

pub struct Uplink {
    pub next_check: Instant,
    /// True if the last check found the link on TCP, and on an address that the host no longer prefers.
    pub is_stranded: bool,
}

impl Uplink {
    pub fn new(now: Instant) -> Self {
        Self { next_check: now + INTERVAL, is_stranded: false }
    }

    /// Checks the route if that is due. Returns true if the connection has moved to another address.
    pub fn follow(&mut self, now: Instant, connection: &mut Connection<impl PacketSocket>) -> bool {
        // Also check just before the fallback's timer fires. That timer reconnects the UDP socket, which would hide a
        // change of address from the lifeline.
        if now
            < connection.fallback_timeout().map_or(self.next_check, |due| due.min(self.next_check))
        {
            return false;
        }
        *self = Self { is_stranded: connection.socket.is_stranded(), ..Self::new(now) };
        let has_moved = connection.follow_route();
        if has_moved {
            // The new uplink has its own rate, RTT and MTU (RFC 9000 §9.4).
            connection.forget_path(now);
        }
        has_moved
    }
}
