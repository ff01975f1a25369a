//! How a link and its lifeline reach each other. Neither ever waits for the other.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::quic::mailbox::Mailbox;

/// What has become of the TCP connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// The peer's process has just proved its token.
    Established,
    /// It was closed in good order, as the kernel does for a process that ends.
    Closed,
    /// It was reset, as by a middlebox or by a host that has restarted.
    Reset,
    /// The peer's host has stopped answering, which says nothing of its process.
    TimedOut,
}

/// How often the kernel asks the peer's kernel whether the connection still exists.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum Pace {
    /// As often as the stock carrier ticks.
    #[default]
    Idle,
    /// Data waits for the peer, and over TCP would draw a reset from a host that has restarted.
    Stalled,
    /// The link is closing, and waits for a paused process but not for a dead host.
    Closing,
}

impl Pace {
    /// The interval of TCP's keep-alives, and how many may go unanswered.
    pub fn keep_alive(self) -> (Duration, u32) {
        match self {
            Self::Idle => (Duration::from_secs(15), 8),
            Self::Stalled => (Duration::from_secs(1), 120),
            Self::Closing => (Duration::from_secs(1), 4),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq)]
pub struct Orders {
    pub pace: Pace,
    /// The dist handshake is done.
    pub is_up: bool,
    /// Each change asks a dialler for a new connection.
    pub moves: u32,
}

/// The link's end. The connection is closed when this is dropped.
pub struct Lifeline {
    /// Only the latest counts.
    event: Arc<Mutex<Option<Event>>>,
    orders: watch::Sender<Orders>,
}

/// The connection's end.
#[derive(Clone)]
pub struct Reporter {
    event: Arc<Mutex<Option<Event>>>,
    mailbox: Arc<Mailbox>,
    pub orders: watch::Receiver<Orders>,
}

impl Lifeline {
    pub fn new(mailbox: Arc<Mailbox>) -> (Self, Reporter) {
        let ((sender, orders), event) = (watch::channel(Orders::default()), Arc::default());
        (Self { event: Arc::clone(&event), orders: sender }, Reporter { event, mailbox, orders })
    }

    pub fn take_event(&self) -> Option<Event> {
        self.event.lock().take()
    }

    pub fn link_is_up(&self) {
        self.orders.send_modify(|orders| orders.is_up = true);
    }

    pub fn set_pace(&self, pace: Pace) {
        self.orders.send_if_modified(|orders| std::mem::replace(&mut orders.pace, pace) != pace);
    }

    /// This host has a new address, so the connection from the old one is of no more use.
    pub fn follow_move(&self) {
        self.orders.send_modify(|orders| orders.moves = orders.moves.wrapping_add(1));
    }
}

impl Reporter {
    pub fn report(&self, event: Event) {
        *self.event.lock() = Some(event);
        self.mailbox.wake();
    }

    /// Returns when the link is gone.
    pub async fn link_gone(&self) {
        let _ = self.orders.clone().wait_for(|_| false).await;
    }
}
