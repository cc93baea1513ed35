//! Controllers that set a rate: BP-BL, and the reactions to source quench that Zhang lists in §3.2.
//!
//! Zhang describes each reaction in a footnote and gives no constants, so those here are knee's.

pub mod bang_bang;
pub mod bpbl;
pub mod constant;
pub mod event_based;
pub mod slotted_window;
pub mod time_dependent;
pub mod toe_in_water;

use crate::units::{Span, Time};

/// A sender that wakes late may make up this much time in a burst.
const CATCH_UP: Span = Span::millis(2);
/// No reaction goes below this many packets a second.
const SLOWEST: f64 = 1.0;

/// Spaces packets evenly, at a rate that never exceeds the one that it began with.
#[derive(Clone, Copy, Debug)]
struct Pacer {
    fastest: f64,
    per_second: f64,
    /// When the last packet was due.
    last: Option<Time>,
    paused_until: Time,
}

impl Pacer {
    fn new(per_second: f64) -> Self {
        Self { fastest: per_second, per_second, last: None, paused_until: Time::ZERO }
    }

    fn set_rate(&mut self, per_second: f64) {
        self.per_second = per_second.max(SLOWEST).min(self.fastest);
    }

    fn scale(&mut self, factor: f64) {
        self.set_rate(self.per_second * factor);
    }

    fn next_send(&self) -> Time {
        let paced =
            self.last.map_or(Time::ZERO, |last| last + Span::from_secs_f64(1.0 / self.per_second));
        paced.max(self.paused_until)
    }

    fn on_send(&mut self, now: Time) {
        let due = self.next_send().min(now);
        self.last = Some(if self.last.is_some() && now - due <= CATCH_UP { due } else { now });
    }
}
