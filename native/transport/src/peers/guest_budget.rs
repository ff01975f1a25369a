//! The byte budget of guest links: how much memory one peer's key may hold on this node, and how much
//! all keys may hold together. docs/handlers.md lists these limits for users.

use std::collections::BTreeMap;
use std::sync::Arc;

use barrel_quic_identity::PublicKey;
use parking_lot::Mutex;

/// What reserved bytes are for. Each pool has its own limits, so that a fast link's windows cannot use
/// up the room that a large request needs.
#[derive(Clone, Copy)]
pub enum Pool {
    /// Bodies, the terms that they decode to, unacknowledged results, and the buffers of streams.
    Requests,
    /// QUIC's send and receive windows, beyond the base size that every link has.
    Windows,
}

impl Pool {
    /// Returns each key's guaranteed allowance, the limit for one key, and the limit on what all keys hold
    /// above their allowances, in bytes. The allowance lets a key work when other keys have filled the pool.
    const fn limits(self) -> (usize, usize, usize) {
        match self {
            Self::Requests => (512 << 10, 64 << 20, 512 << 20),
            Self::Windows => (0, 16 << 20, 256 << 20),
        }
    }
}

/// The bytes that are reserved in each pool.
#[derive(Default)]
pub struct Budget([Mutex<Ledger>; 2]);

#[derive(Default)]
struct Ledger {
    by_key: BTreeMap<[u8; 32], usize>,
    shared: usize,
}

impl Budget {
    /// Returns the bytes that all keys hold for requests, above their guaranteed allowances.
    pub fn shared_bytes(&self) -> usize {
        self.0[Pool::Requests as usize].lock().shared
    }

    #[cfg(test)]
    pub(crate) fn bytes(&self, pool: Pool) -> usize {
        self.0[pool as usize].lock().by_key.values().sum()
    }
}

/// Bytes that one key holds in one pool. They go back to the pool when the reservation is dropped.
pub struct Reservation {
    budget: Arc<Budget>,
    key: PublicKey,
    pool: Pool,
    bytes: usize,
}

impl Reservation {
    /// Returns a reservation of no bytes.
    pub(crate) fn new(budget: &Arc<Budget>, key: PublicKey, pool: Pool) -> Self {
        Self { budget: budget.clone(), key, pool, bytes: 0 }
    }

    pub(crate) fn bytes(&self) -> usize {
        self.bytes
    }

    /// Changes the size of the reservation. Returns false, and changes nothing, if there is no room.
    pub fn resize(&mut self, bytes: usize) -> bool {
        self.resize_within(bytes, 1)
    }

    /// Adds bytes that only make a stream faster, unless the key or the pool would pass half of its limit.
    pub(crate) fn add_optional(&mut self, bytes: usize) -> bool {
        self.resize_within(self.bytes + bytes, 2)
    }

    fn resize_within(&mut self, bytes: usize, divisor: usize) -> bool {
        if bytes == self.bytes {
            return true;
        }
        let (own, max_for_key, max_shared) = self.pool.limits();
        let mut ledger = self.budget.0[self.pool as usize].lock();
        let before = ledger.by_key.get(&self.key.0).copied().unwrap_or(0);
        let after = (before - self.bytes).saturating_add(bytes);
        let shared =
            (ledger.shared - before.saturating_sub(own)).saturating_add(after.saturating_sub(own));
        let is_over =
            after > max_for_key / divisor || (after > own && shared > max_shared / divisor);
        if bytes > self.bytes && is_over {
            return false;
        }
        match after {
            0 => ledger.by_key.remove(&self.key.0),
            _ => ledger.by_key.insert(self.key.0, after),
        };
        (ledger.shared, self.bytes) = (shared, bytes);
        true
    }
}

impl Drop for Reservation {
    fn drop(&mut self) {
        self.resize(0);
    }
}

#[test]
fn keys_have_a_limit_each_and_one_together_and_give_everything_back() {
    for pool in [Pool::Requests, Pool::Windows] {
        let (budget, (own, max_for_key, max_shared)) = (Arc::default(), pool.limits());
        let of_key = |number| Reservation::new(&budget, PublicKey([number; 32]), pool);
        let (mut first, mut second) = (of_key(0), of_key(0));
        assert!(!first.add_optional(max_for_key / 2 + 1) && first.add_optional(max_for_key / 2));
        assert!(first.resize(max_for_key) && !second.resize(1) && !second.resize(usize::MAX));
        let mut others: Vec<_> = (1..30).map(of_key).collect();
        let filled =
            others.iter_mut().map(|other| other.resize(max_for_key)).filter(|&ok| ok).count();
        assert_eq!(1 + filled, max_shared / (max_for_key - own));
        assert!(others[27].resize(own + max_shared % (max_for_key - own)));
        assert!(others[28].resize(own) && !others[28].resize(own + 1));
        drop((first, others));
        let ledger = budget.0[pool as usize].lock();
        assert_eq!((ledger.shared, ledger.by_key.len()), (0, 0));
    }
}
