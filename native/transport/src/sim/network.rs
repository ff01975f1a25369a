//! The clock, the path between the two ends, and the queues that stand in for their sockets.

use std::cell::{Cell, RefCell};
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::rc::Rc;
use std::time::{Duration, Instant};

use fastrand::Rng;
use quinn_proto::Transmit;

use super::path::Wire;
use super::rival::Rival;
use super::scenario::{DIALLER, Kind, Path, Scenario};
use crate::net::socket::{Buffer, Datagram, Memory, PacketSocket};
use crate::quic::denial;

const SOCKET_BUFFER: usize = 1 << 20;
/// The largest UDP payload that an interface takes during [`Kind::TinyMtu`].
const TINY_PAYLOAD: usize = 1000;
const MAX_HANDSHAKE_LOSS: f64 = 0.05;

pub struct Network {
    pub scenario: Scenario,
    pub now: Instant,
    /// The moment at which both ends had the link. The scenario's time starts then, so no fault affects
    /// the handshake.
    pub linked_at: Option<Instant>,
    /// The path until both ends have the link. QUIC doubles its timeout after each loss, so on a path with heavy
    /// loss a few handshakes in ten thousand outlast any deadline. This path has at most [`MAX_HANDSHAKE_LOSS`].
    handshake_path: Path,
    pub hosts: [Kernel; 2],
    /// The dialler's address at the start of [`Kind::StaleFlow`].
    pub stale_flow: Option<SocketAddr>,
    rival: Option<Rival>,
    rng: Rng,
    in_flight: BTreeMap<(Instant, u64), (usize, Arrival)>,
    serial: u64,
}

pub type Shared = Rc<RefCell<Network>>;

/// The state that one end's kernel keeps for that end's UDP socket.
pub struct Kernel {
    pub address: SocketAddr,
    /// True if the socket is still bound to an address that the host no longer has.
    pub has_stale_socket: bool,
    pub inbox: VecDeque<Datagram>,
    pub has_icmp: bool,
    /// Whether the UDP port is open, and if it is closed, whether the host answers with ICMP.
    pub port: Port,
    /// The direction of the path that leads away from this host.
    pub wire: Wire,
    buffered: usize,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Open,
    Closed { icmp: bool },
}

enum Arrival {
    Datagram(Datagram),
    Icmp,
}

impl Network {
    pub fn new(scenario: Scenario) -> Shared {
        let now = Instant::now();
        let host = |last| Kernel {
            address: ([192, 0, 2, last], 4433).into(),
            has_stale_socket: false,
            inbox: VecDeque::new(),
            has_icmp: false,
            port: Port::Open,
            buffered: 0,
            wire: Wire::new(last == 2, now),
        };
        let (rng, hosts, in_flight) =
            (Rng::with_seed(scenario.seed), [host(1), host(2)], BTreeMap::new());
        Rc::new(RefCell::new(Self {
            rival: scenario.has_rival.then(Rival::new),
            handshake_path: Path {
                loss: scenario.path.loss.min(MAX_HANDSHAKE_LOSS),
                ..scenario.path
            },
            scenario,
            now,
            linked_at: None,
            stale_flow: None,
            hosts,
            rng,
            in_flight,
            serial: 0,
        }))
    }

    /// Returns the time since both ends got the link, or `None` during the handshake.
    pub fn elapsed(&self) -> Option<Duration> {
        self.linked_at.map(|start| self.now - start)
    }

    /// Returns true if a fault that matches `is_wanted` is in progress.
    pub fn has(&self, is_wanted: impl Fn(Kind) -> bool) -> bool {
        let mut faults = self.scenario.faults.iter();
        self.elapsed()
            .is_some_and(|time| faults.any(|f| f.during.contains(&time) && is_wanted(f.kind)))
    }

    /// Returns true if a fault drops every packet that the end `from` sends, both UDP and TCP.
    pub fn is_cut(&self, from: usize) -> bool {
        self.has(|kind| match kind {
            Kind::Outage(ends) | Kind::Reject(ends) => ends[from],
            kind => matches!(kind, Kind::PowerCut(_)),
        })
    }

    /// If an end has used up its CPU quota, returns when the end runs again.
    pub fn throttled_until(&self, end: usize) -> Option<Instant> {
        let ((quota, period), time) = self.scenario.quotas[end].zip(self.elapsed())?;
        let used = Duration::from_nanos((time.as_nanos() % period.as_nanos()) as u64);
        (used >= quota).then(|| self.now + period - used)
    }

    pub fn next_arrival(&self) -> Option<Instant> {
        let own = self.in_flight.first_key_value().map(|(&(time, _), _)| time);
        own.into_iter().chain(self.rival.as_ref().and_then(Rival::next_event)).min()
    }

    /// Delivers the datagrams and ICMP errors whose arrival time has come to the receiving host.
    pub fn arrive(&mut self) {
        if let (Some(rival), Some(_)) = (&mut self.rival, self.linked_at) {
            rival.step(&self.scenario.path, &mut self.hosts[DIALLER].wire, self.now, &mut self.rng);
        }
        while let Some(first) =
            self.in_flight.first_entry().filter(|first| first.key().0 <= self.now)
        {
            let (end, arrival) = first.remove();
            let host = &mut self.hosts[end];
            match (arrival, host.port) {
                (Arrival::Icmp, _) => host.has_icmp = true,
                (Arrival::Datagram(_), Port::Closed { icmp: true }) => {
                    self.answer_with_icmp(1 - end)
                }
                (Arrival::Datagram(datagram), Port::Open) if host.buffered < SOCKET_BUFFER => {
                    host.buffered += datagram.data.len();
                    host.inbox.push_back(datagram);
                }
                (Arrival::Datagram(_), _) => {}
            }
        }
    }

    pub fn take(&mut self, end: usize) -> Option<Datagram> {
        let host = &mut self.hosts[end];
        host.inbox.pop_front().inspect(|datagram| host.buffered -= datagram.data.len())
    }

    fn send(&mut self, from: usize, bytes: &[u8]) {
        if self
            .has(|kind| matches!(kind, Kind::Reject(ends) | Kind::ForgedIcmp(ends) if ends[from]))
        {
            self.answer_with_icmp(from);
        }
        if from == DIALLER && self.has(|kind| kind == Kind::OtherReplica) {
            if let Some(denial) = denial::answer(bytes) {
                self.deliver(
                    DIALLER,
                    Datagram::new(self.hosts[1 - from].address, denial[..].into()),
                );
            }
            return;
        }
        let chance = self.rng.u8(..100);
        if self.is_cut(from)
            || self.has(|kind| matches!(kind, Kind::UdpBlocked(ends) if ends[from]))
            || self.stale_flow == Some(self.hosts[DIALLER].address)
            || self.has(|kind| matches!(kind, Kind::Lossy(percent) if chance < percent))
        {
            return;
        }
        let path = match self.linked_at {
            Some(_) => &self.scenario.path,
            None => &self.handshake_path,
        };
        let Kernel { wire, address: remote, .. } = &mut self.hosts[from];
        let (arrivals, remote) = (wire.carry(path, self.now, bytes.len(), &mut self.rng), *remote);
        for arrival in arrivals.into_iter().flatten() {
            let datagram = Datagram::new(remote, bytes.into());
            self.launch(arrival, 1 - from, Arrival::Datagram(datagram));
        }
    }

    /// Has a datagram from a third party arrive at the end `to`.
    pub fn deliver(&mut self, to: usize, datagram: Datagram) {
        self.launch(self.now, to, Arrival::Datagram(datagram));
    }

    fn answer_with_icmp(&mut self, to: usize) {
        self.launch(self.now + self.scenario.path.delay, to, Arrival::Icmp);
    }

    fn launch(&mut self, time: Instant, to: usize, arrival: Arrival) {
        self.serial += 1;
        self.in_flight.insert((time, self.serial), (to, arrival));
    }
}

/// The simulated UDP socket of one end.
pub struct Queue {
    pub network: Shared,
    pub end: usize,
    /// The address to which the socket is connected, if any. A connected socket receives only from that
    /// address.
    pub peer: Cell<Option<SocketAddr>>,
}

impl Queue {
    /// Returns a pending ICMP error. As with a real kernel, only a connected socket gets the error, on
    /// its next call.
    fn take_error(&self) -> io::Result<()> {
        let has_icmp = std::mem::take(&mut self.network.borrow_mut().hosts[self.end].has_icmp);
        if has_icmp && self.is_connected() {
            Err(io::ErrorKind::ConnectionRefused.into())
        } else {
            Ok(())
        }
    }

    fn is_portable(&self) -> bool {
        self.network.borrow().scenario.portable
    }
}

impl PacketSocket for Queue {
    fn for_peer(&self, _local: Option<IpAddr>, remote: SocketAddr) -> io::Result<Self> {
        if self.is_portable() {
            return Err(io::ErrorKind::Unsupported.into());
        }
        Ok(Self { network: self.network.clone(), end: self.end, peer: Some(remote).into() })
    }

    fn reconnect(&self, remote: SocketAddr) -> io::Result<()> {
        self.peer.set(Some(remote));
        Ok(())
    }

    fn follow_route(&self, _remote: SocketAddr) -> io::Result<bool> {
        Ok(std::mem::take(&mut self.network.borrow_mut().hosts[self.end].has_stale_socket))
    }

    fn connect_afresh(&self, _remote: SocketAddr) -> io::Result<()> {
        let address = &mut self.network.borrow_mut().hosts[self.end].address;
        address.set_port(address.port() + 1);
        Ok(())
    }

    fn is_connected(&self) -> bool {
        self.peer.get().is_some()
    }

    fn max_segments(&self) -> usize {
        if self.is_portable() { 1 } else { 64 }
    }

    fn buffer(&self, _buffer: Buffer) -> io::Result<usize> {
        Ok(SOCKET_BUFFER)
    }

    fn set_buffer(&self, _buffer: Buffer, _size: usize) -> io::Result<()> {
        Err(io::ErrorKind::Unsupported.into())
    }

    fn send(&self, transmit: &Transmit, buffer: &[u8]) -> io::Result<()> {
        self.take_error()?;
        let mut network = self.network.borrow_mut();
        let (own, other) = (&network.hosts[self.end], &network.hosts[1 - self.end]);
        if own.has_stale_socket {
            return Err(io::ErrorKind::InvalidInput.into());
        }
        if own.port != Port::Open {
            return Ok(());
        }
        let size = transmit.segment_size.unwrap_or(transmit.size);
        if size > TINY_PAYLOAD && network.has(|kind| kind == Kind::TinyMtu(self.end)) {
            return Err(io::Error::from_raw_os_error(libc::EMSGSIZE));
        }
        if transmit.destination != other.address {
            network.answer_with_icmp(self.end);
            return Ok(());
        }
        buffer[..transmit.size].chunks(size).for_each(|datagram| network.send(self.end, datagram));
        Ok(())
    }

    fn receive(&self, _memory: Memory, mut each: impl FnMut(Datagram)) -> io::Result<bool> {
        self.take_error()?;
        for _ in 0..8 {
            let Some(datagram) = self.network.borrow_mut().take(self.end) else { return Ok(false) };
            each(datagram);
        }
        Ok(true)
    }

    fn route_payload(&self, _remote: SocketAddr) -> Option<u32> {
        (!self.is_portable()).then_some(8972)
    }
}
