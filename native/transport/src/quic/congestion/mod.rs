//! The congestion controllers: quinn's, chosen by the path, and kept between a floor and a ceiling.

mod ceiling;

use std::any::Any;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::{Duration, Instant};

use quinn_proto::congestion::{BbrConfig, Controller, ControllerFactory, CubicConfig};
use quinn_proto::{Connection, RttEstimator};

use ceiling::Ceiling;

/// The `congestion_control` option.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Congestion {
    /// CUBIC on a short path, and BBR on any other.
    Auto,
    /// Backs off on loss.
    Cubic,
    /// Follows the measured rate and round trip.
    Bbr,
}

impl ControllerFactory for Congestion {
    fn build(self: Arc<Self>, now: Instant, mtu: u16) -> Box<dyn Controller> {
        Box::new(Bounded::new(*self, now, mtu))
    }
}

impl Congestion {
    fn start(self, now: Instant, mtu: u16) -> Box<dyn Controller> {
        match self {
            Self::Cubic => Arc::new(CubicConfig::default()).build(now, mtu),
            Self::Auto | Self::Bbr => Arc::new(BbrConfig::default()).build(now, mtu),
        }
    }
}

/// Below this round trip, CUBIC mends a loss within milliseconds, while BBR's probes of the round
/// trip cut the rate to a tenth for 200 ms at a time.
pub const SHORT_PATH: Duration = Duration::from_millis(2);
/// A peer may acknowledge only every second packet at once. A window with room for only one would
/// wait out the acknowledgement delay each time.
const FLOOR_PACKETS: u64 = 5;

struct Bounded {
    choice: Congestion,
    inner: Box<dyn Controller>,
    mtu: u16,
    ceiling: Ceiling,
    /// Shared among copies, as quinn lends its controller out in no other way.
    lifted: Arc<AtomicBool>,
    #[cfg(test)]
    latest: Instant,
}

impl Bounded {
    fn new(choice: Congestion, now: Instant, mtu: u16) -> Self {
        Self {
            choice,
            inner: choice.start(now, mtu),
            mtu,
            ceiling: Ceiling::new(now),
            lifted: Arc::default(),
            #[cfg(test)]
            latest: now,
        }
    }

    /// This is where a test can see what times quinn has been given.
    fn check_clock(&mut self, _now: Instant) {
        #[cfg(test)]
        assert!(_now >= std::mem::replace(&mut self.latest, _now), "time has gone back");
    }

    /// The least round trip only ever falls, so a path changes its controller once at most.
    fn suit(&mut self, least_round_trip: Duration, now: Instant) {
        if self.choice == Congestion::Auto && least_round_trip < SHORT_PATH {
            self.choice = Congestion::Cubic;
            self.inner = self.choice.start(now, self.mtu);
        }
    }
}

/// Lifts the window, or lets it down again. quinn holds even a close or a ping back while it is full.
pub fn lift(connection: &Connection, lifted: bool) {
    if let Some(bounded) =
        connection.congestion_state().clone_box().into_any().downcast_ref::<Bounded>()
    {
        bounded.lifted.store(lifted, Relaxed);
    }
}

impl Controller for Bounded {
    fn window(&self) -> u64 {
        // Past 32 bits, there is no pacing either.
        let floor =
            if self.lifted.load(Relaxed) { 1 << 40 } else { FLOOR_PACKETS * u64::from(self.mtu) };
        let ceiling =
            if self.choice == Congestion::Cubic { u64::MAX } else { self.ceiling.bytes() };
        self.inner.window().min(ceiling).max(floor)
    }

    fn on_mtu_update(&mut self, mtu: u16) {
        self.mtu = mtu;
        self.inner.on_mtu_update(mtu);
    }

    fn on_sent(&mut self, now: Instant, bytes: u64, last_packet: u64) {
        self.check_clock(now);
        self.inner.on_sent(now, bytes, last_packet);
    }

    fn on_ack(
        &mut self,
        now: Instant,
        sent: Instant,
        bytes: u64,
        app_limited: bool,
        rtt: &RttEstimator,
    ) {
        self.check_clock(now);
        self.suit(rtt.min(), now);
        self.ceiling.delivered(now, sent, bytes, rtt.min(), self.mtu);
        self.inner.on_ack(now, sent, bytes, app_limited, rtt);
    }

    fn on_end_acks(
        &mut self,
        now: Instant,
        in_flight: u64,
        app_limited: bool,
        largest: Option<u64>,
    ) {
        self.inner.on_end_acks(now, in_flight, app_limited, largest);
    }

    fn on_congestion_event(&mut self, now: Instant, sent: Instant, persistent: bool, lost: u64) {
        self.ceiling.lost(sent, lost);
        self.inner.on_congestion_event(now, sent, persistent, lost);
    }

    fn initial_window(&self) -> u64 {
        self.inner.initial_window()
    }

    fn clone_box(&self) -> Box<dyn Controller> {
        Box::new(Self {
            inner: self.inner.clone_box(),
            ceiling: self.ceiling.clone(),
            lifted: self.lifted.clone(),
            ..*self
        })
    }

    fn into_any(self: Box<Self>) -> Box<dyn Any> {
        self
    }
}

#[cfg(test)]
mod tests {
    use quinn_proto::congestion::Cubic;

    use super::*;

    fn is_cubic_after(choice: Congestion, milliseconds: u64) -> bool {
        let now = Instant::now();
        let mut controller = Bounded::new(choice, now, 1200);
        controller.suit(Duration::from_millis(milliseconds), now);
        controller.inner.into_any().is::<Cubic>()
    }

    #[test]
    fn only_auto_follows_the_path() {
        let on_both = |choice| (is_cubic_after(choice, 1), is_cubic_after(choice, 50));
        assert_eq!(on_both(Congestion::Auto), (true, false));
        assert_eq!(on_both(Congestion::Cubic), (true, true));
        assert_eq!(on_both(Congestion::Bbr), (false, false));
    }
}
