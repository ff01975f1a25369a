//! How other threads reach a connection: forwarded datagrams, and the orders to hold or end it.

use std::sync::atomic::{
    AtomicBool, AtomicUsize,
    Ordering::{Relaxed, SeqCst},
};
use std::sync::{Arc, OnceLock};

use barrel_quic_identity::Reason;
use crossbeam_channel::{Receiver, Sender};
use tokio::sync::Notify;

use crate::{net::socket::Datagram, net::waker::Waker};

/// Bytes that may wait for a handshake, and for a link. More are dropped, as by a full socket.
const HANDSHAKE_ROOM: usize = 72 << 10;
const LINK_ROOM: usize = 8 << 20;

pub struct Mailbox {
    sender: Sender<Datagram>,
    receiver: Receiver<Datagram>,
    waiting: AtomicUsize,
    refusal: OnceLock<Reason>,
    held: AtomicBool,
    /// Wakes the handshake's task.
    notify: Notify,
    /// Wakes the link's owner, once there is a link.
    waker: OnceLock<Arc<Waker>>,
}

impl Mailbox {
    pub fn new() -> Arc<Self> {
        let (sender, receiver) = crossbeam_channel::unbounded();
        let (waiting, refusal, held, notify, waker) = Default::default();
        Arc::new(Self { sender, receiver, waiting, refusal, held, notify, waker })
    }

    pub fn post(&self, datagram: Datagram) {
        let room = if self.waker.get().is_some() { LINK_ROOM } else { HANDSHAKE_ROOM };
        if self.waiting.load(Relaxed) + weight(&datagram) <= room {
            self.waiting.fetch_add(weight(&datagram), Relaxed);
            // The receiver lives as long as the sender does.
            let _ = self.sender.send(datagram);
            self.wake();
        }
    }

    pub fn take(&self) -> Option<Datagram> {
        let datagram = self.receiver.try_recv().ok()?;
        self.waiting.fetch_sub(weight(&datagram), Relaxed);
        Some(datagram)
    }

    /// Tells the connection to end. Returns false if it has been told before.
    pub fn refuse(&self, reason: Reason) -> bool {
        let first = self.refusal.set(reason).is_ok();
        self.wake();
        first
    }

    pub fn refusal(&self) -> Option<Reason> {
        self.refusal.get().copied()
    }

    /// While a link is held, what the peer sends waits in QUIC.
    pub fn set_held(&self, held: bool) {
        self.held.store(held, SeqCst);
        self.wake();
    }

    pub fn is_held(&self) -> bool {
        self.held.load(SeqCst)
    }

    pub async fn woken(&self) {
        self.notify.notified().await;
    }

    /// From now on a post uses the waker, which fires once for whatever came before.
    pub fn attach(&self, waker: Arc<Waker>) {
        self.waker.get_or_init(|| waker).wake();
    }

    pub fn wake(&self) {
        match self.waker.get() {
            Some(waker) => waker.wake(),
            None => self.notify.notify_one(),
        }
    }
}

fn weight(datagram: &Datagram) -> usize {
    datagram.data.len() + size_of::<Datagram>()
}
