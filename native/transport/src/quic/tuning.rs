//! QUIC's transport parameters, and the rules that size its windows to suit the path.

use std::net::SocketAddr;
use std::time::Duration;

use quinn_proto::{AckFrequencyConfig, MtuDiscoveryConfig, TransportConfig};

use super::congestion::{Congestion, INITIAL_RTT};
use crate::net::socket::{MIN_PAYLOAD, PacketSocket};
use crate::net::sys;

/// The largest UDP payload that is sent or accepted, whether as one datagram or as one GSO batch,
/// in bytes.
pub const MAX_PAYLOAD: u16 = 65_000;
/// The largest QUIC packet that is sent, which is a quarter of a GSO batch. Larger packets do not
/// raise throughput, and the peer would spend milliseconds parsing the padding of their MTU probe
/// while the link is being set up.
const MAX_PACKET: u16 = MAX_PAYLOAD / 4;
/// The keep-alive interval of a dist link or a busy guest link without a lifeline (RFC 9000 §10.1.2). Keep-alives hold a
/// NAT's mapping open, and draw an ICMP error if the peer has been killed.
pub const KEEP_ALIVE: Duration = Duration::from_secs(2);
/// The keep-alive interval of a link with a lifeline. The lifeline detects a killed peer, so
/// keep-alives only have to hold a NAT's mapping open, and a longer interval saves CPU on idle
/// links.
pub const KEEP_ALIVE_WITH_LIFELINE: Duration = Duration::from_secs(3);
/// The receive window during the handshake: the most bytes that a peer can make us buffer before it
/// has been admitted.
pub const HANDSHAKE_WINDOW: u32 = 16 << 10;
/// The largest UDP payload that fits in an Ethernet frame over IPv6.
const ETHERNET_PAYLOAD: u16 = 1452;
/// The bytes of a 1-RTT packet that are not frames (RFC 9000 §17.3.1): the flags, our 12-byte
/// connection ID, a two-byte packet number as is usual in a bulk transfer, and the AEAD tag.
pub const PACKET_OVERHEAD: u16 = 1 + 12 + 2 + 16;

/// The `redundancy` option, which says when small packets are sent twice as a precaution against
/// loss.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Redundancy {
    /// Small packets are sent twice on a long path that has recently lost packets.
    Auto,
    /// Small packets are sent twice on any path that is not congested.
    Always,
    /// No packet is sent twice as a precaution.
    Off,
}

/// The options that affect how a link uses the network.
#[derive(Clone, Copy, Debug)]
pub struct Tuning {
    /// The `congestion_control` option: which algorithm sets the congestion window.
    pub congestion: Congestion,
    /// The `max_window` option: the most bytes in flight in each direction.
    pub max_window: u32,
    /// The `redundancy` option: when small packets are sent twice.
    pub redundancy: Redundancy,
    /// The `portable_io` option: true to avoid Linux's socket extensions, such as GSO.
    pub portable_io: bool,
}

impl Tuning {
    /// Modest settings for a carrier that only scans a node's identity, and never runs a link.
    pub const MINIMAL: Self = Self {
        congestion: Congestion::Cubic,
        max_window: 1 << 16,
        redundancy: Redundancy::Off,
        portable_io: true,
    };

    pub(crate) fn is_portable(&self) -> bool {
        self.portable_io || !sys::IS_LINUX
    }

    pub(crate) fn transport(
        &self,
        socket: &impl PacketSocket,
        remote: SocketAddr,
        is_guest: bool,
    ) -> TransportConfig {
        let mut acks = AckFrequencyConfig::default();
        // Ask the peer's QUIC to acknowledge every packet without delay, because the link above it
        // decides when an acknowledgement can wait. QUIC's own delay would wake an idle link a
        // second time for each keep-alive.
        acks.ack_eliciting_threshold(0u8.into()).max_ack_delay(Some(Duration::from_millis(5)));

        let mut config = TransportConfig::default();
        config
            .max_concurrent_bidi_streams(0u8.into())
            .max_concurrent_uni_streams(2u8.into())
            .datagram_receive_buffer_size(None)
            // There is no idle timeout (RFC 9000 §10.1): `net_ticktime`, or a guest link's own
            // limit, decides when a silent peer is dead. Links also send their own keep-alives, so
            // QUIC has a timer only while it waits for an acknowledgement.
            .max_idle_timeout(None)
            .initial_rtt(INITIAL_RTT)
            .receive_window(HANDSHAKE_WINDOW.into())
            .stream_receive_window(self.max_window.into())
            .ack_frequency_config(Some(acks));
        if socket.is_tcp() {
            let size = round_to_aes_blocks(MAX_PACKET);
            config.initial_mtu(size).mtu_discovery_config(None);
            if is_guest {
                // TCP loses nothing, so a repeat of the handshake's first packets would only fill a long path.
                config.initial_rtt(Duration::from_secs(2));
            }
            // Over TCP the controller only measures the path, and CUBIC measures nothing without loss.
            config.congestion_controller_factory(Congestion::Bbr.factory());
        } else {
            config.mtu_discovery_config(Some(mtu_discovery(socket, remote, is_guest)));
            config.congestion_controller_factory(self.congestion.factory());
        }
        config
    }

    /// The receive window for an admitted peer, in bytes. On a short path a whole window can land
    /// in the socket's buffer at once, so the window must fit in that buffer. On a long path most
    /// of the window is in transit, so the window grows with the RTT.
    pub(crate) fn receive_window(&self, min_rtt: Duration, socket_buffer: usize) -> u32 {
        /// The window for each microsecond of RTT, which allows two round trips' worth of data at 5
        /// Gbit/s.
        const BYTES_PER_MICROSECOND: u128 = 1250;
        /// The largest window on a short path. Doubling it raises bulk throughput by a tenth, but
        /// makes the slowest calls during a bulk transfer several times slower.
        const MAX_BUFFERED: u128 = 1 << 20;
        let buffered = (socket_buffer as u128 * 3 / 4).min(MAX_BUFFERED);
        let in_wire = min_rtt.as_micros() * BYTES_PER_MICROSECOND;
        buffered.max(in_wire).max(HANDSHAKE_WINDOW.into()).min(self.max_window.into()) as u32
    }

    /// The send window: the most bytes that QUIC may hold, whether it has sent them or not. The
    /// limit is four congestion windows and a margin, because QUIC keeps everything after a lost
    /// packet until that packet gets through, which may take three more tries.
    pub(crate) fn send_window(&self, congestion_window: u64) -> u64 {
        (congestion_window.saturating_mul(4) + (128 << 10)).min(self.max_window.into())
    }
}

/// The largest packet that fits the MTU of the local route to `remote`, if the system reports that MTU.
pub(crate) fn route_packet(socket: &impl PacketSocket, remote: SocketAddr) -> Option<u16> {
    let size = socket.route_payload(remote)?.min(MAX_PACKET.into()) as u16;
    Some(round_to_aes_blocks(size).max(MIN_PAYLOAD))
}

fn mtu_discovery(
    socket: &impl PacketSocket,
    remote: SocketAddr,
    is_guest: bool,
) -> MtuDiscoveryConfig {
    /// quinn's binary search skips steps below this size, and tries its upper bound instead. The size is just over half
    /// of the way from 1,200 bytes to Ethernet's limit, so the search tries that limit first, and then 1,335 bytes.
    const GUEST_STEP: u16 = 136;
    /// How often a guest link searches again if its path has a smaller MTU than its route.
    const GUEST_INTERVAL: Duration = Duration::from_secs(24 * 3600);
    // The upper bound for path MTU discovery (RFC 9000 §14.3) is the MTU of the local route, or
    // Ethernet's if that is unknown.
    let max_payload = route_packet(socket, remote).unwrap_or(round_to_aes_blocks(ETHERNET_PAYLOAD));
    let mut discovery = MtuDiscoveryConfig::default();
    discovery.upper_bound(max_payload).black_hole_cooldown(Duration::from_secs(5));
    if is_guest {
        // Each probe is a full packet of padding, and a guest may pay for every byte.
        discovery.minimum_change(GUEST_STEP).interval(GUEST_INTERVAL);
    }
    if remote.ip().to_canonical().is_loopback() {
        // Loopback has no router that could lower the MTU, so one full-sized probe replaces the
        // search.
        discovery.minimum_change((max_payload - MIN_PAYLOAD).max(1));
    }
    discovery
}

/// Rounds a packet size down so that the packet's frames fill a whole number of 16-byte AES blocks.
/// A partial block makes encrypting and decrypting a full packet a tenth slower.
fn round_to_aes_blocks(size: u16) -> u16 {
    size - size.saturating_sub(PACKET_OVERHEAD) % 16
}

#[test]
fn full_packets_hold_whole_blocks() {
    assert_eq!([1472, 1452, 8972, 1471, 0].map(round_to_aes_blocks), [1471, 1439, 8959, 1471, 0]);
}
