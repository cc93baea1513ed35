//! A periodic update without a timer: the ticks that were missed are caught up on at the next packet.

use crate::net::units::{Span, Time};

/// After this many idle updates a controller has come to rest, and more would change nothing.
const MOST_MISSED: u64 = 1000;

pub struct Ticker {
    period: Span,
    last: Time,
}

impl Ticker {
    pub fn new(period: Span) -> Self {
        Self { period, last: Time::ZERO }
    }

    /// The time of the next tick, if that is due by `now`.
    pub fn tick(&mut self, now: Time) -> Option<Time> {
        if now - self.last < self.period {
            return None;
        }
        let missed = (now - self.last).as_nanos() / self.period.as_nanos();
        self.last += self.period * missed.saturating_sub(MOST_MISSED).max(1);
        Some(self.last)
    }
}
