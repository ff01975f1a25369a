//! The state that a connection shares with its congestion controller. quinn owns the controller and gives
//! only read access to it, so the two talk through atomics. Only one thread uses them at a time.

use std::sync::atomic::{AtomicBool, AtomicU8, AtomicU32, AtomicU64, Ordering::Relaxed};

use super::pacer::Pace;

/// A window that never holds a packet back. quinn also skips its pacer for a window of over 32 bits.
const UNLIMITED: u64 = 1 << 40;

/// What one call of quinn's `poll_transmit` may send. While data waits, acknowledgements wait too.
#[derive(Clone, Copy)]
pub enum Gate {
    /// Nothing, because our pacer has no tokens.
    Closed = 1,
    /// What the congestion window allows.
    Open,
    /// Anything. quinn holds back even a PING or a CONNECTION_CLOSE while data waits for a full window. Tested
    /// by `quinn_tests::a_lifted_window_lets_a_probe_and_a_close_out`.
    Lifted,
}

#[derive(Default)]
pub struct Signals {
    /// The current [`Gate`], or 0 outside of `poll_transmit`.
    gate: AtomicU8,
    /// How often quinn has read the window in the current call of `poll_transmit`.
    reads: AtomicU32,
    bytes_a_second: AtomicU64,
    catch_up: AtomicU64,
    min_burst: AtomicU64,
    /// The bits of an `f32`.
    reordering_wait: AtomicU32,
    /// The number of the latest packet that was sent, and the highest number that the peer has acknowledged.
    pub(super) latest_sent: AtomicU64,
    pub largest_acknowledged: AtomicU64,
    /// How many ack-eliciting packets the peer has acknowledged.
    pub packets_acknowledged: AtomicU64,
    /// How many packets of at least QUIC's minimum full size the peer has acknowledged.
    pub large_packets_acknowledged: AtomicU64,
    /// True if the peer tolerates any number of gaps in a stream. See [`super::gap_limit`].
    pub peer_reassembles: AtomicBool,
}

impl Signals {
    /// Runs `poll_transmit` behind a gate, and also returns whether quinn had data to send.
    ///
    /// `poll_transmit` returns `None` both when there is nothing to send and when congestion
    /// control allows nothing. Only in the second case does quinn read the window, so this tells
    /// the two apart. Tested by `quinn_tests::the_window_is_read_only_when_a_packet_waits`.
    pub fn poll<T>(&self, gate: Gate, poll_transmit: impl FnOnce() -> T) -> (T, bool) {
        self.gate.store(gate as u8, Relaxed);
        self.reads.store(0, Relaxed);
        let result = poll_transmit();
        self.gate.store(0, Relaxed);
        (result, self.has_data())
    }

    pub(super) fn has_data(&self) -> bool {
        self.reads.load(Relaxed) > 0
    }

    /// Returns the window to report to quinn, given the real one.
    ///
    /// For each datagram, quinn reads the window to compare it with the bytes in flight. If there is room, quinn
    /// reads it again for its pacer. That second read gets an unlimited window, which turns the pacer off.
    /// Tested by `congestion_tests::the_window_holds_and_only_our_pacer_spaces_the_packets`.
    ///
    /// If a packet of the TLS handshake waits for a full window, the reads for the next packet number space are
    /// out of step. Only our pacer then limits that call.
    pub(super) fn window_for_quinn(&self, window: u64) -> u64 {
        let (gate, reads) = (self.gate.load(Relaxed), self.reads.load(Relaxed));
        if gate == 0 {
            return window;
        }
        self.reads.store(reads + 1, Relaxed);
        match gate {
            _ if gate == Gate::Closed as u8 => 0,
            _ if gate == Gate::Open as u8 && reads.is_multiple_of(2) => window,
            _ => UNLIMITED,
        }
    }

    /// Returns how many RTTs QUIC should wait for a missing packet, or 0 if the path does not reorder packets.
    pub fn reordering_wait(&self) -> f32 {
        f32::from_bits(self.reordering_wait.load(Relaxed))
    }

    pub(super) fn set_reordering_wait(&self, wait: f32) {
        self.reordering_wait.store(wait.to_bits(), Relaxed);
    }

    /// How many packets have been sent since the newest one that the peer has acknowledged.
    pub fn packets_outstanding(&self) -> u64 {
        self.latest_sent.load(Relaxed).saturating_sub(self.largest_acknowledged.load(Relaxed))
    }

    pub fn pace(&self) -> Pace {
        Pace {
            bytes_a_second: self.bytes_a_second.load(Relaxed),
            catch_up: self.catch_up.load(Relaxed),
            min_burst: self.min_burst.load(Relaxed),
        }
    }

    pub(super) fn set_pace(&self, pace: Pace) {
        self.bytes_a_second.store(pace.bytes_a_second, Relaxed);
        self.catch_up.store(pace.catch_up, Relaxed);
        self.min_burst.store(pace.min_burst, Relaxed);
    }
}
