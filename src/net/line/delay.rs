//! A delay that moves to a new value gradually, since a step up would stall the traffic in flight
//! and a step down would bunch it.

use crate::net::units::{Span, Time};

/// A falling delay loses one part in this many of the time that passes, so packets arrive at most
/// a third faster than they left. A rising one gains all of it, and they arrive at half the pace.
const FALL_SLOWNESS: u64 = 4;

pub struct Delay {
    from: Span,
    since: Time,
    target: Span,
}

impl Delay {
    pub fn new(delay: Span) -> Self {
        Self { from: delay, since: Time::ZERO, target: delay }
    }

    pub fn change_to(&mut self, now: Time, target: Span) {
        *self = Self { from: self.at(now), since: now, target };
    }

    /// How much longer the change will take.
    pub fn time_left(&self, now: Time) -> Span {
        (self.target - self.at(now)) + (self.at(now) - self.target) * FALL_SLOWNESS
    }

    /// With nothing in flight, there is nothing to catch up with.
    pub fn skip_any_fall(&mut self) {
        self.from = self.from.min(self.target);
    }

    pub fn at(&self, sent: Time) -> Span {
        match self.from.cmp(&self.target) {
            std::cmp::Ordering::Equal => self.target,
            std::cmp::Ordering::Less => (self.from + (sent - self.since)).min(self.target),
            std::cmp::Ordering::Greater => {
                (self.from - (sent - self.since) / FALL_SLOWNESS).max(self.target)
            }
        }
    }

    /// No more than [`Self::at`] will give, even if a fall is skipped first.
    pub fn soonest_at(&self, sent: Time) -> Span {
        self.at(sent).min(self.target)
    }
}
