//! Runs a scenario: first the handshake, and then both nodes, from one event to the next. The world is
//! the same for dist links and guest links, which differ only in their [`Node`].

use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::Profile;
use barrel_quic_identity::{NodeName, Trust, random};
use quinn_proto::{DatagramEvent, ServerConfig};

use super::network::{Network, Port, Queue, Shared};
use super::scenario::{ACCEPTOR, DIALLER, Fault, Kind, Scenario};
use super::scheduler::Scheduler;
use super::tcp::Tcp;
use crate::endpoint::connecting::{Connecting, Purpose, Start, Step};
use crate::lifeline::Reporter;
use crate::net::socket::Datagram;
use crate::peers::carrier::{Carrier, Settings, Transports};
use crate::peers::guests::GuestSettings;
use crate::quic::{ids::IdIssuer, mailbox::Mailbox, tuning::Tuning};

/// The timeout for a handshake, which is longer than any simulated path needs.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(600);

/// The model of the VM at one end of a link. A node drives the link once the handshake has succeeded.
pub trait Node: Sized {
    /// What a node needs to know beyond the scenario.
    type Setup: Clone;
    /// Returns the keys and the admission policy of one end.
    fn trust(end: usize) -> Arc<Trust>;
    /// Returns the kind of link that the dialler asks for.
    fn purpose() -> Purpose;
    /// Makes a link of a connection whose handshake has ended with the step `done`.
    fn link(
        setup: Self::Setup,
        scheduler: Scheduler,
        connecting: Connecting<Queue>,
        done: Step,
    ) -> Linked<Self>;
    /// Returns when the node next has something to do, unless a datagram arrives first.
    fn next_event(&self) -> Option<Instant>;
    /// Runs one callback or one action of the application. Returns false if nothing was due.
    fn step(&mut self, socket: &Queue) -> bool;
    /// Closes the link in good order.
    fn stop(&mut self);
    /// Drops the link, because the VM has been killed.
    fn kill(&mut self);
}

/// A node with a new link, the socket that the link uses, and the kernel's end of the link's lifeline.
pub type Linked<N> = (N, Arc<Queue>, Option<Reporter>);

/// Two ends and the network between them.
pub struct World<N: Node> {
    network: Shared,
    ends: [End<N>; 2],
    tcp: Tcp,
    /// The faults that have not begun yet.
    faults: Vec<Fault>,
    /// The times at which a fault begins or ends.
    edges: Vec<Duration>,
}

struct End<N: Node> {
    setup: N::Setup,
    start: Option<Start<Queue>>,
    connecting: Option<(Connecting<Queue>, Instant)>,
    node: Option<N>,
    socket: Arc<Queue>,
    mailbox: Arc<Mailbox>,
    /// The reporter of a new link's lifeline, until the model of TCP takes it.
    reporter: Option<Reporter>,
}

impl<N: Node> World<N> {
    /// Runs the handshake, and returns the world at time zero, when both ends have the link.
    pub fn new(scenario: &Scenario, setup: N::Setup) -> Self {
        let trusts = [DIALLER, ACCEPTOR].map(N::trust);
        let network = Network::new(scenario.clone());
        let ends = [DIALLER, ACCEPTOR]
            .map(|end| End::new(&network, end, trusts[end].clone(), setup.clone()));
        let faults = scenario.faults.clone();
        let edges =
            faults.iter().flat_map(|fault| [fault.during.start, fault.during.end]).collect();
        let mut world = Self { network, ends, tcp: Tcp::default(), faults, edges };
        world.ends[DIALLER].dial();
        world.run_until(Duration::ZERO);
        world
    }

    /// Returns the scenario's time.
    pub fn elapsed(&self) -> Duration {
        self.network.borrow().elapsed().unwrap()
    }

    /// Returns when the last fault ends.
    pub fn end_of_faults(&self) -> Duration {
        self.edges.iter().copied().max().unwrap_or_default()
    }

    /// Adds a fault that starts now.
    pub fn add_fault(&mut self, kind: Kind, length: Duration) {
        let fault = Fault { during: self.elapsed()..self.elapsed() + length, kind };
        self.edges.push(fault.during.end);
        self.network.borrow_mut().scenario.faults.push(fault.clone());
        self.faults.push(fault);
    }

    pub fn node(&mut self, end: usize) -> &mut N {
        self.ends[end].node.as_mut().unwrap()
    }

    pub fn into_nodes(self) -> [N; 2] {
        self.ends.map(|end| end.node.unwrap())
    }

    pub fn run_for(&mut self, time: Duration) {
        self.run_until(self.elapsed() + time);
    }

    pub fn run_until(&mut self, horizon: Duration) {
        let Self { network, ends, tcp, faults, edges } = self;
        while network.borrow().elapsed().is_none_or(|time| time < horizon) {
            let time = network.borrow().elapsed();
            for fault in faults.extract_if(.., |fault| Some(fault.during.start) <= time) {
                begin_fault(fault.kind, network, ends, tcp);
            }
            network.borrow_mut().arrive();
            if ends[DIALLER].step() | ends[ACCEPTOR].step() {
                continue;
            }
            for (end, slot) in ends.iter_mut().zip(&mut tcp.reporters) {
                *slot = end.reporter.take().or(slot.take());
            }
            let kernels = tcp.step(&network.borrow());
            if ends[DIALLER].step() | ends[ACCEPTOR].step() {
                continue;
            }
            let timers = ends.each_ref().map(End::next_event);
            let mut network = network.borrow_mut();
            let (now, all_linked) = (network.now, ends.iter().all(|end| end.node.is_some()));
            if all_linked && network.linked_at.is_none() {
                network.linked_at = Some(now);
                continue;
            }
            let edges = edges.iter().chain([&horizon]);
            let edges = edges.filter_map(|&edge| Some(network.linked_at? + edge));
            let next = timers.into_iter().chain([network.next_arrival(), kernels]).flatten();
            network.now = next.chain(edges.filter(|&edge| edge > now)).min().unwrap().max(now);
        }
    }
}

/// Makes the changes that a fault makes at its start. The network looks up the lasting faults itself.
fn begin_fault<N: Node>(kind: Kind, network: &Shared, ends: &mut [End<N>; 2], tcp: &mut Tcp) {
    match kind {
        Kind::Kill { end, icmp } => ends[end].kill(icmp),
        Kind::PowerCut(end) => {
            tcp.forget(end);
            ends[end].kill(true);
        }
        Kind::Stop(end) => ends[end].node.as_mut().unwrap().stop(),
        Kind::LifelineCut(event) => tcp.cut(network.borrow().now, event),
        Kind::Move { behind_nat } => {
            let host = &mut network.borrow_mut().hosts[DIALLER];
            host.address.set_port(host.address.port() + 1);
            if !behind_nat {
                host.address.set_ip([198, 51, 100, host.address.port() as u8].into());
                host.has_stale_socket = true;
            }
        }
        Kind::StaleFlow => {
            let mut network = network.borrow_mut();
            network.stale_flow = Some(network.hosts[DIALLER].address);
        }
        Kind::Shrink(payload) => network.borrow_mut().scenario.path.largest_payload = payload,
        Kind::Throttle(rate) => network.borrow_mut().scenario.path.bytes_a_second = rate,
        Kind::Outage(_)
        | Kind::Reject(_)
        | Kind::UdpBlocked(_)
        | Kind::OtherReplica
        | Kind::Hold(_)
        | Kind::ForgedIcmp(_)
        | Kind::Pause(_)
        | Kind::Lossy(_)
        | Kind::TinyMtu(_) => {}
    }
}

pub fn name(end: usize) -> NodeName {
    NodeName::parse([b"dialler@sim", &b"acceptor@sim"[..]][end]).unwrap()
}

impl<N: Node> End<N> {
    #[expect(clippy::arc_with_non_send_sync, reason = "a connection holds its socket in an Arc")]
    fn new(network: &Shared, end: usize, trust: Arc<Trust>, setup: N::Setup) -> Self {
        let state = network.borrow();
        let tuning = Tuning {
            congestion: state.scenario.congestion,
            max_window: state.scenario.max_window,
            redundancy: state.scenario.redundancy,
            portable_io: false,
        };
        let settings = Settings {
            handshake_timeout: HANDSHAKE_TIMEOUT,
            cluster_secret: None,
            lifeline: false,
            transports: if state.scenario.fallback { Transports::Auto } else { Transports::Udp },
            guests: GuestSettings {
                max_guests: 2,
                timing: state.scenario.timing[end],
                ..Default::default()
            },
            tuning,
        };
        let peer = (end == DIALLER).then_some(state.hosts[ACCEPTOR].address).into();
        let (socket, mailbox) =
            (Arc::new(Queue { network: network.clone(), end, peer }), Mailbox::new());
        let start = Start {
            carrier: Carrier::new(trust, settings, drop).unwrap(),
            own: Some(Profile { name: name(end), hidden: false, dial_only: false }),
            socket: socket.clone(),
            mailbox: mailbox.clone(),
            lifeline: Some(0),
            now: state.now,
        };
        let start = Some(start);
        Self { setup, start, connecting: None, node: None, socket, mailbox, reporter: None }
    }

    fn now(&self) -> Instant {
        self.socket.network.borrow().now
    }

    fn is_paused(&self) -> bool {
        self.socket.network.borrow().has(|kind| kind == Kind::Pause(self.socket.end))
    }

    fn throttled_until(&self) -> Option<Instant> {
        self.socket.network.borrow().throttled_until(self.socket.end)
    }

    fn next_event(&self) -> Option<Instant> {
        let timer = self.connecting.as_ref().map(|&(_, timer)| timer);
        let own = timer.or_else(|| self.node.as_ref()?.next_event());
        self.throttled_until().or(own).filter(|_| !self.is_paused())
    }

    /// Runs one step of the handshake or of the node. Returns false if nothing was due.
    fn step(&mut self) -> bool {
        let end = self.socket.end;
        if self.is_paused() || self.throttled_until().is_some() {
            return false;
        }
        let Some(node) = &mut self.node else { return self.shake_hands() };
        let is_held = self.socket.network.borrow().has(|kind| kind == Kind::Hold(end));
        if is_held != self.mailbox.is_held() {
            self.mailbox.set_held(is_held);
        }
        // The listener forwards each datagram that the link's own socket would not receive.
        loop {
            let mut network = self.socket.network.borrow_mut();
            match network.hosts[end].inbox.front() {
                Some(next) if Some(next.remote) != self.socket.peer.get() => {
                    self.mailbox.post(network.take(end).unwrap());
                }
                _ => break,
            }
        }
        node.step(&self.socket)
    }

    /// Kills this end's process. The UDP port is closed first, so that dropping the link sends nothing
    /// to the peer.
    fn kill(&mut self, icmp: bool) {
        let end = self.socket.end;
        self.socket.network.borrow_mut().hosts[end].port = Port::Closed { icmp };
        self.node.as_mut().unwrap().kill();
    }

    fn dial(&mut self) {
        let (start, to) = (self.start.take().unwrap(), self.socket.peer.get().unwrap());
        let connecting = start.dial(N::purpose(), to, HANDSHAKE_TIMEOUT).unwrap();
        self.connecting = Some((connecting, self.now()));
    }

    fn accept(&mut self, datagram: Datagram) {
        let (Datagram { remote, local, ecn, data, .. }, now) = (datagram, self.now());
        let start = Start { now, ..self.start.take().unwrap() };
        let base = Arc::new(ServerConfig::with_crypto(start.carrier.certificate().config.clone()));
        let (mut endpoint, _) = IdIssuer::new(&random()).endpoint(Some(base.clone()));
        let event = endpoint.handle(now, remote, local, ecn, data, &mut Vec::new());
        let Some(DatagramEvent::NewConnection(incoming)) = event else { panic!("no Initial") };
        let connecting = start.accept(&base, endpoint, incoming, &mut Vec::new()).unwrap();
        self.connecting = Some((connecting, now));
    }

    fn shake_hands(&mut self) -> bool {
        let (now, datagram) = (self.now(), self.socket.network.borrow_mut().take(self.socket.end));
        let Some((connecting, timer)) = &mut self.connecting else {
            return datagram.map(|first| self.accept(first)).is_some();
        };
        match datagram {
            Some(datagram) => connecting.handle_datagram(now, datagram),
            None if *timer > now => return false,
            None => {}
        }
        connecting.catch_up(now);
        match connecting.poll(now).unwrap() {
            Step::Wait | Step::Scanned(_) => *timer = connecting.send(now),
            Step::NeedsCookie(_) => {
                connecting.handle_cookie(b"cookie".to_vec().into());
                *timer = now;
            }
            done @ (Step::Authenticated(_) | Step::Guest(_)) => {
                let (connecting, _) = self.connecting.take().unwrap();
                let scheduler = Scheduler::new(&self.socket.network, self.socket.end);
                let (node, socket, reporter) =
                    N::link(self.setup.clone(), scheduler, connecting, done);
                (self.node, self.socket, self.reporter) = (Some(node), socket, reporter);
            }
        }
        true
    }
}
