//! Decides when a link is busy, so that its host keeps the queue and suspends senders.
//!
//! What waits in the link delays the messages that come after it, so a flood gets little room. But
//! what waits in the VM is lost if the node stops, and Linux's TCP buffers take megabytes on a short
//! path. So there a link takes as much of a single burst, and for a peer that is not running.

use std::time::{Duration, Instant};

/// Two of the link's batches.
const HIGH_WATERMARK: usize = 512 << 10;
/// TCP's largest send buffer, and that with its largest receive buffer.
const FOR_A_BURST: usize = 4 << 20;
const FOR_A_SILENT_PEER: usize = 10 << 20;
/// A flood is over when the backlog has been low for this long.
const CALM: Duration = Duration::from_millis(500);
/// On a short path, a peer that is sent data and says nothing for this long is not running.
const SILENCE: Duration = Duration::from_millis(20);

#[derive(Default)]
pub struct Watermark {
    /// The `high_watermark` option. If it is set, it holds on every path.
    pub given: Option<usize>,
    busy: bool,
    /// When the backlog of a flood, which is a burst that has outgrown its room, was last high.
    flooded_at: Option<Instant>,
}

impl Watermark {
    pub fn high(&self) -> usize {
        self.given.unwrap_or(HIGH_WATERMARK)
    }

    /// Says whether the link is busy, if that has changed. It is free again at half of the watermark.
    /// `last_received` is there if the path is short. Most calls need not read the clock.
    pub fn update(
        &mut self,
        backlog: usize,
        last_received: Option<Instant>,
        now: impl FnOnce() -> Instant,
    ) -> Option<bool> {
        let limit = if self.busy { self.high() / 2 } else { self.high() };
        let busy = backlog > limit
            && last_received
                .filter(|_| self.given.is_none())
                .is_none_or(|last| !self.has_reserve_for(backlog - limit, last, now()));
        (std::mem::replace(&mut self.busy, busy) != busy).then_some(busy)
    }

    fn has_reserve_for(&mut self, excess: usize, last_received: Instant, now: Instant) -> bool {
        let is_flood =
            excess > FOR_A_BURST || self.flooded_at.is_some_and(|time| now < time + CALM);
        self.flooded_at = is_flood.then_some(now);
        !is_flood || (excess <= FOR_A_SILENT_PEER && now > last_received + SILENCE)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_has_room_that_a_flood_a_long_path_and_a_given_watermark_have_not() {
        let (start, megabytes) = (Instant::now(), |count: usize| count << 20);
        let mut watermark = Watermark::default();
        let mut update = |backlog, now| watermark.update(backlog, Some(now), || now);
        assert_eq!(update(megabytes(4), start), None);
        assert_eq!(update(megabytes(5), start), Some(true));
        assert_eq!(update(0, start), Some(false));
        assert_eq!(update(megabytes(1), start), Some(true));
        assert_eq!(update(0, start), Some(false));
        assert_eq!(update(megabytes(4), start + CALM), None);

        assert_eq!(Watermark::default().update(megabytes(1), None, || start), Some(true));
        let mut given = Watermark { given: Some(1000), ..Watermark::default() };
        assert_eq!(given.update(1001, Some(start), || start + CALM), Some(true));
    }
}
