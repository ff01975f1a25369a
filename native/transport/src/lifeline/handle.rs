//! The channel between a link and the task that runs its lifeline. The link sends its state to the
//! task, and the task sends back events. Neither side ever blocks on the other.

use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use tokio::sync::watch;

use crate::quic::{mailbox::Mailbox, tunnel::Tunnel};

/// A change in the state of a lifeline's TCP connection.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Event {
    /// The TCP connection is up, and the other end has proved that it is the link's peer.
    Established,
    /// The peer closed the TCP connection with a FIN, as its kernel does when the peer's process
    /// exits.
    Closed,
    /// The TCP connection was reset, for example by a middlebox or by a host that has restarted.
    Reset,
    /// The peer's host has stopped answering TCP keep-alives, or this host has changed its address.
    /// Neither tells whether the peer's process is alive.
    TimedOut,
}

/// How often a lifeline sends TCP keep-alives (RFC 9293 §3.8.4), which depends on the state of its
/// link.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub enum KeepAliveMode {
    /// The link is healthy. Keep-alives are sent every 15 s, which is as often as OTP's
    /// distribution sends ticks by default.
    #[default]
    Idle,
    /// The peer is not acknowledging the link's data. Keep-alives are sent every second, so that a
    /// host that has restarted soon answers with a reset, as it would answer data sent over TCP.
    Stalled,
    /// The link is closing. Keep-alives are sent every second and time out quickly, so that the
    /// link waits for a paused process, whose kernel still answers, but not for a dead host.
    Closing,
    /// A guest link sends its own keep-alives over a lifeline that is in use, so TCP needs to send very few.
    Guest,
}

impl KeepAliveMode {
    /// Returns the interval between TCP keep-alives, and how many may go unanswered before the
    /// connection times out.
    pub fn keep_alive(self) -> (Duration, u32) {
        match self {
            Self::Idle => (Duration::from_secs(15), 8),
            Self::Stalled => (Duration::from_secs(1), 120),
            Self::Closing => (Duration::from_secs(1), 4),
            Self::Guest => (Duration::from_secs(7200), 8),
        }
    }
}

/// The state of a link that its lifeline's task acts on.
#[derive(Clone, Copy, Default, PartialEq)]
pub struct LinkState {
    pub mode: KeepAliveMode,
    /// True once OTP's dist handshake on the link is complete.
    pub is_up: bool,
    /// Counts the changes of this host's address. On each change, a dialler replaces its lifeline
    /// with a new TCP connection.
    pub address_changes: u32,
}

/// The link's handle to its lifeline. Dropping the handle closes the TCP connection.
pub struct Lifeline {
    /// The latest event that the link has not taken yet. A newer event replaces an older one.
    event: Arc<Mutex<Option<Event>>>,
    link_state: watch::Sender<LinkState>,
    tunnel: Option<Arc<Tunnel>>,
}

/// The lifeline task's handle to its link, through which the task reports events and watches the
/// link's state.
#[derive(Clone)]
pub struct Reporter {
    event: Arc<Mutex<Option<Event>>>,
    pub mailbox: Arc<Mailbox>,
    pub link_state: watch::Receiver<LinkState>,
    /// The frames for the peer, if both ends have the capability *fallback*.
    pub tunnel: Option<Arc<Tunnel>>,
}

impl Lifeline {
    pub fn new(mailbox: Arc<Mailbox>, tunnel: Option<Arc<Tunnel>>) -> (Self, Reporter) {
        let ((sender, link_state), event) = (watch::channel(LinkState::default()), Arc::default());
        (
            Self { event: Arc::clone(&event), link_state: sender, tunnel: tunnel.clone() },
            Reporter { event, mailbox, link_state, tunnel },
        )
    }

    pub fn take_event(&self) -> Option<Event> {
        self.event.lock().take()
    }

    /// Call this for each distribution packet or tick. The lifeline then sends a keep-alive soon, so that no
    /// middlebox finds it idler than it would find a connection of inet_tcp.
    pub fn keep_busy(&self) {
        if let Some(tunnel) = &self.tunnel {
            tunnel.request_keep_alive();
        }
    }

    pub fn link_is_up(&self) {
        self.link_state.send_modify(|link_state| link_state.is_up = true);
    }

    pub fn set_keep_alive(&self, mode: KeepAliveMode) {
        self.link_state
            .send_if_modified(|link_state| std::mem::replace(&mut link_state.mode, mode) != mode);
    }

    /// Tells the lifeline that this host has a new address, which makes the TCP connection from the
    /// old address useless.
    pub fn address_changed(&self) {
        self.link_state.send_modify(|link_state| {
            link_state.address_changes = link_state.address_changes.wrapping_add(1)
        });
    }
}

impl Reporter {
    pub fn report(&self, event: Event) {
        *self.event.lock() = Some(event);
        self.mailbox.wake();
    }

    /// Waits until the link has dropped its [`Lifeline`] handle.
    pub async fn link_gone(&self) {
        let _ = self.link_state.clone().wait_for(|_| false).await;
    }
}
