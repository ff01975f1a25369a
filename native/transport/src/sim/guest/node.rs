//! One end of a simulated guest link: its keys, its carrier, and the link's owner.

use std::rc::Rc;
use std::sync::Arc;
use std::time::{Duration, Instant};

use barrel_quic_identity::admission::{Dialled, Policy};
use barrel_quic_identity::store::HandlerName;
use barrel_quic_identity::{KeyFolder, KeyName, PublicKey, Trust};
use tempfile::TempDir;

use super::driver::Port;
use super::log::Log;
use super::owner::Owner;
use super::traffic::Traffic;
use crate::endpoint::connecting::{Connecting, Purpose, Step};
use crate::guest::{GuestController, GuestLink, Reservation};
use crate::peers::{carrier::Carrier, guest_budget::Pool};
use crate::sim::network::Queue;
use crate::sim::scenario::{ACCEPTOR, DIALLER, Scenario, seconds};
use crate::sim::scheduler::{Scheduler, new_waker};
use crate::sim::world::{Linked, Node, World};

/// No traffic here needs this long, even on the slowest path.
const MAX_RUN: Duration = Duration::from_secs(1200);
/// A run goes on for this long after its last request and fault, so that an end whose peer has gone
/// notices the silence.
const AFTERMATH: Duration = Duration::from_secs(35);

thread_local! {
    /// The key folders of the two ends. All runs of one test share them, because writing files is slow.
    static KEYS: (TempDir, [Arc<Trust>; 2]) = make_keys();
}

pub struct GuestNode {
    pub owner: Owner,
    pub carrier: Arc<Carrier>,
    /// The room that stands for other links of the same key, if the budget is tight.
    pub other_links: Vec<Reservation>,
}

fn make_keys() -> (TempDir, [Arc<Trust>; 2]) {
    let folder = TempDir::new().unwrap();
    let trusts = ["dialler", "acceptor"].map(|name| {
        Arc::new(Trust::new(KeyFolder::new(&folder.path().join(name)).unwrap(), Policy::default()))
    });
    trusts.iter().for_each(|trust| trust.open().unwrap());
    let names = [HandlerName::parse(b"sim").unwrap()].into();
    trusts[ACCEPTOR].grant(KeyName::Key(key_of(&trusts[DIALLER])), names).unwrap();
    (folder, trusts)
}

fn key_of(trust: &Trust) -> PublicKey {
    trust.keyring().unwrap().public_keys()[0]
}

/// Returns a guest link at time zero, and the log that its ends write.
pub fn start(scenario: &Scenario, traffic: Traffic) -> (World<GuestNode>, Rc<Log>) {
    let log = Rc::new(Log::new(traffic));
    (World::new(scenario, log.clone()), log)
}

/// Runs a guest link until its faults are over and its requests have ended, or are stuck for good.
pub fn finish(mut world: World<GuestNode>) -> [GuestNode; 2] {
    world.run_until(world.end_of_faults());
    while world.elapsed() < MAX_RUN && (0..2).any(|end| !world.node(end).owner.is_idle()) {
        world.run_for(seconds(1));
    }
    world.run_for(AFTERMATH);
    // A link may still be delivering what an owner wrote before it released the stream.
    while world.elapsed() < MAX_RUN && (0..2).any(|end| world.node(end).has_streams()) {
        world.run_for(AFTERMATH);
    }
    world.into_nodes()
}

impl GuestNode {
    /// Returns the controller of a link that has not ended.
    pub fn controller(&mut self) -> &mut GuestController<Port, Queue> {
        self.owner.driver.controller.as_mut().expect("the link has ended")
    }

    pub fn is_up(&self) -> bool {
        self.owner.driver.controller.is_some()
    }

    /// Returns how many bytes of one pool of this node's budget are reserved.
    pub fn reserved(&self, pool: Pool) -> usize {
        self.carrier.guests.settings.budget.bytes(pool)
    }

    /// Returns the names of the events that the link has told its owner, oldest first.
    pub fn told(&self) -> Vec<&'static str> {
        self.owner.driver.port.state.borrow().told.clone()
    }

    fn has_streams(&mut self) -> bool {
        self.is_up() && self.controller().streams.lengths() != [0; 7]
    }
}

impl Node for GuestNode {
    type Setup = Rc<Log>;

    fn trust(end: usize) -> Arc<Trust> {
        KEYS.with(|(_, trusts)| trusts[end].clone())
    }

    fn purpose() -> Purpose {
        Purpose::Guest(Dialled::Key(key_of(&Self::trust(ACCEPTOR))))
    }

    fn link(
        log: Rc<Log>,
        scheduler: Scheduler,
        mut connecting: Connecting<Queue>,
        done: Step,
    ) -> Linked<Self> {
        let Step::Guest(admitted) = done else { panic!("the link is not a guest link") };
        // The model's lifeline stands all the time, where a real one is opened on demand.
        let (lifeline, reporter) = connecting.new_lifeline(true);
        let Connecting { carrier, connection, mailbox, .. } = connecting;
        let entry = carrier.add_guest(*admitted, connection.remote_address(), mailbox).unwrap();
        let mut other_links = Vec::new();
        if log.traffic.is_budget_tight {
            for (pool, bytes) in [(Pool::Requests, 63 << 20), (Pool::Windows, 16 << 20)] {
                let mut room = Reservation::new(&carrier.guests.settings.budget, entry.key(), pool);
                assert!(room.resize(bytes));
                other_links.push(room);
            }
        }
        let now = scheduler.network.borrow().now;
        let link =
            GuestLink::new(carrier.clone(), entry, connection, (new_waker(), lifeline), None, now);
        let socket = link.core.connection.socket.clone();
        (
            Self { owner: Owner::new(log, scheduler, link), carrier, other_links },
            socket,
            Some(reporter),
        )
    }

    fn next_event(&self) -> Option<Instant> {
        self.owner.driver.port.scheduler.next_event(self.owner.next_message())
    }

    fn step(&mut self, socket: &Queue) -> bool {
        self.owner.driver.step(socket) || self.owner.step()
    }

    fn stop(&mut self) {
        self.owner.exit();
        let driver = &mut self.owner.driver;
        if let Some(controller) = &mut driver.controller {
            controller.close(&driver.port);
        }
    }

    fn kill(&mut self) {
        self.owner.exit();
        self.owner.driver.drop_link();
    }
}
