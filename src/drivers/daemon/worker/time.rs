//! A worker's time, which stands still while the worker is stopped.
//!
//! After SIGSTOP or a suspended machine, all that the lines would have sent meanwhile would leave
//! in one burst. Skipping the gap lets them go on at their rates instead.

use crate::net::units::{Span, Time};
use crate::sys::clock::Clock;

/// A worker that is less late than this catches up, so that scheduling noise costs no rate.
const LONGEST_CATCH_UP: Span = Span::millis(100);

pub struct WorkerTime {
    clock: Clock,
    skipped: Span,
    last: Time,
}

impl WorkerTime {
    pub fn new(clock: Clock) -> Self {
        Self { clock, skipped: Span::ZERO, last: Time::ZERO }
    }

    /// `deadline` is the router's.
    pub fn now(&mut self, deadline: Time) -> Time {
        let now = Time::ZERO + (self.clock.now().since_start() - self.skipped);
        let expected = deadline.max(self.last);
        self.last = if now - expected > LONGEST_CATCH_UP { expected } else { now };
        self.skipped += now - self.last;
        self.last
    }

    /// What the clock will show at this time of the worker's.
    pub fn on_clock(&self, time: Time) -> Time {
        time + self.skipped
    }

    /// What the clock showed at the last call of [`Self::now`].
    pub fn last_on_clock(&self) -> Time {
        self.last + self.skipped
    }
}
