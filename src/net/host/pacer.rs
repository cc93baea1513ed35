//! The clock of a sender that does not send in bursts.

use crate::net::units::{Span, Time};

/// A sender that wakes late may make up this much time in a burst.
const CATCH_UP: Span = Span::millis(2);
/// No sender goes below this many packets a second.
const SLOWEST: f64 = 1.0;

/// Spaces packets evenly, at a rate that never exceeds the one that it began with.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pacer {
    pub fastest: f64,
    pub per_second: f64,
    /// When the last packet was due.
    last: Option<Time>,
    pub paused_until: Time,
}

impl Pacer {
    pub fn new(per_second: f64) -> Self {
        Self { fastest: per_second, per_second, last: None, paused_until: Time::ZERO }
    }

    pub fn set_rate(&mut self, per_second: f64) {
        self.per_second = per_second.max(SLOWEST).min(self.fastest);
    }

    pub fn scale(&mut self, factor: f64) {
        self.set_rate(self.per_second * factor);
    }

    pub fn next_send(&self) -> Time {
        let paced =
            self.last.map_or(Time::ZERO, |last| last + Span::from_secs_f64(1.0 / self.per_second));
        paced.max(self.paused_until)
    }

    pub fn on_send(&mut self, now: Time) {
        let due = self.next_send().min(now);
        self.last = Some(if self.last.is_some() && now - due <= CATCH_UP { due } else { now });
    }
}
