//! What a port that finds its rate keeps for each flow. Amounts are IP bytes.

use super::hosts::Membership;
use super::timing::Timing;
use crate::net::units::Time;

/// In seconds.
const SHORTEST_PERIOD: f64 = 0.005;
/// A window has moved most of the way to a new size when this share of it has been acknowledged.
const MOVES_WITHIN: f64 = 0.35;

#[derive(Default)]
pub struct Usage {
    pub timing: Option<Timing>,
    pub membership: Membership,
    window: f64,
    /// What was acknowledged in its last RTT and in this one so far, and when each began.
    acked: [f64; 2],
    since: [Time; 2],
}

impl Usage {
    pub fn note_acked(&mut self, now: Time, bytes: f64) {
        self.acked[1] += bytes;
        let elapsed = (now - self.since[1]).as_secs_f64();
        if self.timing.is_some_and(|timing| elapsed >= timing.rtt.max(SHORTEST_PERIOD)) {
            (self.acked, self.since) = ([self.acked[1], 0.0], [self.since[1], now]);
        }
    }

    /// Over its last RTT or two.
    pub fn rate(&self, now: Time) -> f64 {
        (self.acked[0] + self.acked[1]) / (now - self.since[0]).as_secs_f64().max(SHORTEST_PERIOD)
    }

    /// A jump in a window is a burst or a gap, so it moves toward `wanted` as bytes are `acked`. It
    /// stays within what slow start could use, since more would take long to get back.
    pub fn window_toward(&mut self, wanted: f64, acked: f64, first_flight: f64) -> f64 {
        let most = first_flight + 2.0 * (self.acked[0] + self.acked[1]);
        let is_gradual = wanted.is_finite() && self.window > 0.0;
        let step = if is_gradual { acked / (MOVES_WITHIN * self.window) } else { 1.0 };
        self.window += (wanted.min(most) - self.window) * step.min(1.0);
        self.window
    }
}
