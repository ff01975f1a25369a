//! Runs a scenario: the handshake, and then both nodes, from one event to the next.

use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::{Policy, Profile};
use barrel_quic_identity::handshake::Role;
use barrel_quic_identity::{KeyFolder, NodeName, Trust, random};
use quinn_proto::{DatagramEvent, ServerConfig};

use super::network::{Network, Port, Queue, Shared};
use super::node::{Cause, NET_TICKTIME, Node, Outcome};
use super::scenario::{ACCEPTOR, DIALLER, Kind, Scenario};
use crate::endpoint::connecting::{Connecting, Start, Step};
use crate::net::socket::Datagram;
use crate::net::waker::Waker;
use crate::peers::carrier::{Carrier, Settings};
use crate::quic::{ids::IdIssuer, mailbox::Mailbox, tuning::Tuning};

/// A run goes on for this long after its last message and fault, so that a link that is stuck ends.
const AFTERMATH: Duration = NET_TICKTIME.saturating_mul(2);
/// No path here makes a handshake take so long.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(600);

struct End {
    start: Option<Start<Queue>>,
    connecting: Option<(Connecting<Queue>, Instant)>,
    node: Option<Node>,
    socket: Arc<Queue>,
    mailbox: Arc<Mailbox>,
}

pub fn run(scenario: &Scenario) -> [Outcome; 2] {
    let faults = scenario.faults.iter().flat_map(|fault| [fault.during.start, fault.during.end]);
    let mut edges: Vec<_> = faults.collect();
    let last_message = scenario.messages.iter().flatten().map(|&(time, _)| time);
    let horizon = last_message.chain(edges.iter().copied()).max().unwrap_or_default() + AFTERMATH;
    edges.push(horizon);

    let network = Network::new(scenario.clone());
    let mut ends = [DIALLER, ACCEPTOR].map(|end| End::new(&network, end));
    ends[DIALLER].dial();
    while network.borrow().elapsed().is_none_or(|time| time < horizon) {
        network.borrow_mut().arrive();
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
        let edges = edges.iter().filter_map(|&edge| Some(network.linked_at? + edge));
        let next = timers.into_iter().chain([network.next_arrival()]).flatten();
        network.now = next.chain(edges.filter(|&edge| edge > now)).min().unwrap().max(now);
    }
    ends.map(|end| end.node.unwrap().port.outcome.take())
}

fn name(end: usize) -> NodeName {
    NodeName::parse([b"dialler@sim", &b"acceptor@sim"[..]][end]).unwrap()
}

impl End {
    #[expect(clippy::arc_with_non_send_sync, reason = "a connection holds its socket in an Arc")]
    fn new(network: &Shared, end: usize) -> Self {
        let state = network.borrow();
        // The cookie method runs the same handshake, and needs no key folder.
        let policy = Policy { enabled: false, ..Policy::default() };
        let trust = Trust::new(KeyFolder::new("/".as_ref()).unwrap(), policy);
        let tuning = Tuning {
            congestion: state.scenario.congestion,
            max_window: 32 << 20,
            portable_io: false,
        };
        let settings =
            Settings { handshake_timeout: HANDSHAKE_TIMEOUT, cluster_secret: None, tuning };
        let peer = (end == DIALLER).then_some(state.hosts[ACCEPTOR].address).into();
        let (socket, mailbox) =
            (Arc::new(Queue { network: network.clone(), end, peer }), Mailbox::new());
        let start = Start {
            carrier: Carrier::new(trust.into(), settings, drop).unwrap(),
            own: Profile { name: name(end), hidden: false, dial_only: false },
            socket: socket.clone(),
            mailbox: mailbox.clone(),
            now: state.now,
        };
        Self { start: Some(start), connecting: None, node: None, socket, mailbox }
    }

    fn now(&self) -> Instant {
        self.socket.network.borrow().now
    }

    fn has(&self, is_wanted: impl Fn(Kind) -> bool) -> bool {
        self.socket.network.borrow().has(is_wanted)
    }

    fn is_paused(&self) -> bool {
        self.has(|kind| kind == Kind::Pause(self.socket.end))
    }

    fn next_event(&self) -> Option<Instant> {
        let linked_at = self.socket.network.borrow().linked_at;
        let timer = self.connecting.as_ref().map(|&(_, timer)| timer);
        timer.or_else(|| self.node.as_ref()?.next_event(linked_at)).filter(|_| !self.is_paused())
    }

    /// Does one thing, and says whether there was one to do.
    fn step(&mut self) -> bool {
        let end = self.socket.end;
        for icmp in [false, true] {
            if self.has(|kind| kind == Kind::Kill { end, icmp }) {
                self.kill(icmp);
            }
        }
        if self.is_paused() {
            return false;
        }
        let is_stopping = self.has(|kind| kind == Kind::Stop(end));
        let Some(node) = &mut self.node else { return self.shake_hands() };
        if is_stopping {
            node.disconnect(Cause::Stopped);
        }
        // What a link's own socket does not take comes by the listener.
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

    /// A killed process sends nothing more, though its link is dropped here.
    fn kill(&mut self, icmp: bool) {
        let end = self.socket.end;
        self.socket.network.borrow_mut().hosts[end].port = Port::Closed { icmp };
        self.node.as_mut().unwrap().close_port(Cause::Killed);
    }

    fn dial(&mut self) {
        let (start, to) = (self.start.take().unwrap(), self.socket.peer.get().unwrap());
        let connecting = start.dial(Role::Dial(name(ACCEPTOR)), to, HANDSHAKE_TIMEOUT).unwrap();
        self.connecting = Some((connecting, self.now()));
    }

    fn accept(&mut self, datagram: Datagram) {
        let (Datagram { remote, local, ecn, data }, now) = (datagram, self.now());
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
            Step::Authenticated(done) => {
                let (connecting, _) = self.connecting.take().unwrap();
                let link = connecting.into_link(
                    done,
                    Waker::new(!cfg!(target_os = "linux")).unwrap(),
                    None,
                    now,
                );
                self.socket = link.connection.socket.clone();
                self.node = Some(Node::new(&self.socket.network, self.socket.end, link));
            }
        }
        true
    }
}
