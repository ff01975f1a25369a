//! How a connection sends: it takes batches of packets from QUIC as the pacer allows, and writes them to the socket.

use std::cell::RefCell;
use std::io;
use std::time::Instant;

use quinn_proto::Transmit;

use super::Connection;
use crate::net::outage::is_offline;
use crate::net::socket::{MIN_PAYLOAD, PacketSocket};
use crate::quic::congestion::Gate;
use crate::quic::tuning::{MAX_PAYLOAD, PACKET_OVERHEAD};

thread_local! {
    static OUTGOING: RefCell<Vec<u8>> = const { RefCell::new(Vec::new()) };
}

/// The reason why [`Connection::transmit`] stopped sending.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Stop {
    /// QUIC has nothing more to send.
    Idle,
    /// QUIC has more to send, but the congestion window or the pacer does not allow it yet.
    Waiting,
    /// The socket's send buffer is full.
    Blocked,
    /// The call has sent as many bytes as its budget allowed.
    Spent,
}

impl<S: PacketSocket> Connection<S> {
    pub fn take_mtu_too_small(&mut self) -> bool {
        std::mem::take(&mut self.mtu_too_small)
    }

    pub fn is_blocked(&self) -> bool {
        self.held.is_some() || self.socket.has_rest()
    }

    /// Sends what QUIC has ready, and stops after about `budget` bytes.
    pub fn transmit(&mut self, now: Instant, mut budget: usize) -> Stop {
        self.transmit_inspecting(now, &mut budget, |_, _| {})
    }

    /// Like [`Self::transmit`], but subtracts what it sends from `budget`, and passes each GSO
    /// batch to `inspect` before sending it.
    pub fn transmit_inspecting(
        &mut self,
        now: Instant,
        budget: &mut usize,
        inspect: impl FnMut(&Transmit, &[u8]),
    ) -> Stop {
        self.transmit_batches(now, budget, false, inspect)
    }

    /// Sends a copy of an earlier GSO batch. Returns false, and drops the copy, if the socket is
    /// full, the send fails, or the connection is on TCP, which loses nothing.
    pub fn repeat(&mut self, batch: &Transmit, buffer: &[u8]) -> bool {
        if self.is_on_tcp() {
            return false;
        }
        match self.socket.send(batch, buffer) {
            Ok(()) => true,
            Err(error) => {
                self.handle_socket_error(error);
                false
            }
        }
    }

    /// The number of stream bytes that are sure to fit in one GSO batch. Tested by
    /// `quinn_tests::the_gso_capacity_fits_one_batch`.
    pub fn gso_capacity(&self) -> usize {
        /// The bytes to allow in each packet for a STREAM frame's header, plus one as that packet's
        /// share of an ACK frame sent with the batch.
        const FRAME_OVERHEAD: u16 = 10 + 1;
        let packet = self.proto.current_mtu() - PACKET_OVERHEAD - FRAME_OVERHEAD;
        self.gso_segments() * usize::from(packet)
    }

    fn gso_segments(&self) -> usize {
        usize::from(MAX_PAYLOAD / self.proto.current_mtu()).min(self.socket.max_segments()).max(1)
    }

    /// If `is_urgent`, one datagram is sent whatever the congestion window and the pacer say.
    pub(super) fn transmit_batches(
        &mut self,
        now: Instant,
        budget: &mut usize,
        is_urgent: bool,
        mut inspect: impl FnMut(&Transmit, &[u8]),
    ) -> Stop {
        let now = self.advance(now);
        while let Some(event) = self.proto.poll_endpoint_events() {
            if let Some(answer) = self.endpoint.handle_event(self.handle, event) {
                self.proto.handle_event(answer);
            }
        }
        self.socket.send_rest();
        if let Some((transmit, buffer)) = self.held.take()
            && !self.send(transmit, &buffer)
        {
            return Stop::Blocked;
        }
        OUTGOING.with_borrow_mut(|buffer| {
            while *budget > 0 {
                if self.socket.has_rest() {
                    return Stop::Blocked;
                }
                buffer.clear();
                let transmit = match self.poll_transmit(now, is_urgent, buffer) {
                    Ok(transmit) => transmit,
                    Err(stop) => return stop,
                };
                // Charge each send an extra 8 KiB, because a system call costs as much as
                // encrypting several kilobytes.
                *budget = budget.saturating_sub(transmit.size + 8192);
                inspect(&transmit, buffer);
                if !self.send(transmit, buffer) {
                    return Stop::Blocked;
                }
            }
            Stop::Spent
        })
    }

    /// Has QUIC write its next GSO batch into `buffer`, as far as the pacer and the congestion window allow.
    fn poll_transmit(
        &mut self,
        now: Instant,
        is_urgent: bool,
        buffer: &mut Vec<u8>,
    ) -> Result<Transmit, Stop> {
        if self.socket.is_tcp() {
            // The kernel controls congestion. Our controller still measures the path, for the size of the link's queue.
            let segments = if is_urgent { 1 } else { self.gso_segments() };
            let poll = || self.proto.poll_transmit(now, segments, buffer);
            return self.signals.poll(Gate::Lifted, poll).0.ok_or(Stop::Idle);
        }
        let pace = self.signals.pace();
        let (gate, segments) = match self.pacer.allowance(now, pace, self.proto.current_mtu()) {
            _ if is_urgent => (Gate::Lifted, 1),
            0 => (Gate::Closed, 1),
            packets => (Gate::Open, packets.min(self.gso_segments())),
        };
        let (transmit, has_data) =
            self.signals.poll(gate, || self.proto.poll_transmit(now, segments, buffer));
        self.pacer.on_sent(has_data, buffer.len());
        self.paced_until = self.pacer.next_packet(pace).filter(|_| has_data);
        transmit.ok_or(if has_data { Stop::Waiting } else { Stop::Idle })
    }

    /// Sends one GSO batch. If the socket is full, keeps the batch for later and returns false.
    /// After any other failure the packets count as lost, and QUIC retransmits their data.
    fn send(&mut self, transmit: Transmit, buffer: &[u8]) -> bool {
        if is_offline()
            || self.fallback.as_mut().is_some_and(|fallback| fallback.divert(&transmit, buffer))
        {
            return true;
        }
        let Err(error) = self.socket.send(&transmit, buffer) else { return true };
        if error.kind() == io::ErrorKind::WouldBlock {
            self.held = Some((transmit, buffer.to_vec()));
            return false;
        }
        // The error may belong to an earlier datagram, or the network device may not support GSO.
        // Try again one datagram at a time, but leave GSO on for the next batch.
        self.handle_socket_error(error);
        self.send_singly(transmit, buffer)
    }

    fn send_singly(&mut self, batch: Transmit, buffer: &[u8]) -> bool {
        let step = batch.segment_size.unwrap_or(batch.size);
        for start in (0..batch.size).step_by(step) {
            let (rest, size) = (&buffer[start..batch.size], batch.size - start);
            match self
                .socket
                .send(&Transmit { size: size.min(step), segment_size: None, ..batch }, rest)
            {
                Ok(()) => {}
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => {
                    self.held = Some((Transmit { size, ..batch }, rest.to_vec()));
                    return false;
                }
                Err(error) => {
                    self.mtu_too_small |=
                        error.raw_os_error() == Some(libc::EMSGSIZE) && step <= MIN_PAYLOAD.into();
                    self.handle_socket_error(error);
                    break;
                }
            }
        }
        true
    }
}
