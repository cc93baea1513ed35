//! How often the port may signal.
//!
//! Signalling flows one at a time keeps them from backing off together. The gap that holds the
//! queue depends on their number and RTTs, which the port cannot see, so it is searched for.

use crate::net::units::{Span, Time};

const SHORTEST_GAP: Span = Span::micros(50);
const LONGEST_GAP: Span = Span::millis(45);
/// A queue that goes again within this time was a burst.
const LONGEST_BURST: Span = Span::millis(17);
/// A line that was idle within this time has room yet: its senders' windows only come in clumps.
const SHORTEST_BUSY_PERIOD: Span = Span::millis(70);
/// A signal that did not bring the queue down shortens the gap by at most this share...
const QUICKENING: f64 = 0.125;
/// ...and by no more than its own share of this time. Short gaps would otherwise shrink to nothing
/// before the first sender had heard, and every stream would back off at once.
const HEARING_TIME: Span = Span::millis(200);
/// This share of any time spent under the allowance lengthens the gap.
const EASING: f64 = 0.4;

pub struct Governor {
    gap: Span,
    last_signal: Time,
    above_since: Option<Time>,
    below_since: Time,
    busy_since: Option<Time>,
}

impl Default for Governor {
    fn default() -> Self {
        Self {
            gap: LONGEST_GAP,
            last_signal: Time::ZERO,
            above_since: None,
            below_since: Time::ZERO,
            busy_since: None,
        }
    }
}

impl Governor {
    pub fn is_due(&mut self, now: Time, queue: f64, allowance: f64) -> bool {
        let busy_since = *self.busy_since.get_or_insert(now);
        if queue <= allowance {
            self.note_below(now);
            return false;
        }
        let above_since = *self.above_since.get_or_insert_with(|| {
            self.gap = (self.gap + (now - self.below_since).scaled(EASING)).min(LONGEST_GAP);
            now
        });
        now - busy_since >= SHORTEST_BUSY_PERIOD
            && now - above_since >= LONGEST_BURST
            && now - self.last_signal >= self.gap.scaled(allowance / queue)
    }

    pub fn note_idle(&mut self, now: Time) {
        self.busy_since = None;
        self.note_below(now);
    }

    pub fn note_signal(&mut self, now: Time) {
        if self.above_since.is_some_and(|since| since <= self.last_signal) {
            let cut = ((now - self.last_signal).as_secs_f64() / HEARING_TIME.as_secs_f64())
                .min(QUICKENING);
            self.gap = self.gap.scaled(1.0 - cut).max(SHORTEST_GAP);
        }
        self.last_signal = now;
    }

    fn note_below(&mut self, now: Time) {
        if self.above_since.take().is_some() {
            self.below_since = now;
        }
    }
}
