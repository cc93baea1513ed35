//! Whether a worker is keeping up, and the warning when it is not.

use crate::net::router::stats::WorkerStats;
use crate::net::units::{RateLimiter, Span, Time};

/// Timers alone make a worker late by less than this.
const NOTABLY_LATE: Span = Span::millis(2);
const WINDOW: Span = Span::secs(1);
/// A worker that is behind for this much of a window is the bottleneck, and not just unlucky.
const WORTH_A_WARNING: Span = Span::millis(250);
const WARNING_INTERVAL: Span = Span::secs(10);

pub struct Health {
    last_turn: Time,
    /// Since when some device has always had more to read.
    unfinished_since: Option<Time>,
    lateness: Span,
    worst_lateness: Span,
    behind: Span,
    window_began: Time,
    behind_in_window: Span,
    warnings: RateLimiter,
}

impl Health {
    pub fn new(now: Time) -> Self {
        Self {
            last_turn: now,
            unfinished_since: None,
            lateness: Span::ZERO,
            worst_lateness: Span::ZERO,
            behind: Span::ZERO,
            window_began: now,
            behind_in_window: Span::ZERO,
            warnings: RateLimiter::new(WARNING_INTERVAL, 1),
        }
    }

    /// Notes a turn that is about to write what was due at `deadline`. Returns the share of the
    /// last second that was spent behind, if that calls for a warning.
    pub fn note_turn(&mut self, now: Time, deadline: Time, has_unread_input: bool) -> Option<f64> {
        let turn = now - std::mem::replace(&mut self.last_turn, now);
        if deadline <= now {
            self.lateness = (self.lateness * 15 + (now - deadline)) / 16;
            self.worst_lateness = self.worst_lateness.max(now - deadline);
        }
        self.unfinished_since = has_unread_input.then(|| self.unfinished_since.unwrap_or(now));
        let lag = now - deadline.min(self.unfinished_since.unwrap_or(now));
        if lag > NOTABLY_LATE {
            self.behind += turn.min(lag);
            self.behind_in_window += turn.min(lag);
        }

        let window = now - self.window_began;
        if window < WINDOW {
            return None;
        }
        self.window_began = now;
        let behind = std::mem::take(&mut self.behind_in_window);
        (behind >= WORTH_A_WARNING && self.warnings.allow(now))
            .then(|| behind.as_secs_f64() / window.as_secs_f64())
    }

    pub fn stats(&self, uses_io_uring: bool) -> WorkerStats {
        let micros = |span: Span| span.as_nanos() / 1000;
        WorkerStats {
            lateness_us: micros(self.lateness),
            max_lateness_us: micros(self.worst_lateness),
            behind_us: micros(self.behind),
            io_uring: uses_io_uring,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which half a minute of turns, one a millisecond, brings a warning.
    fn warnings(late: Span, has_unread_input: bool) -> Vec<u64> {
        let mut health = Health::new(Time::ZERO);
        let warns = |&ms: &u64| {
            let deadline = Time::ZERO + (Span::millis(ms) - late);
            health.note_turn(Time::ZERO + Span::millis(ms), deadline, has_unread_input).is_some()
        };
        (1..30_000).filter(warns).map(|ms| ms / 1000).collect()
    }

    #[test]
    fn late_output_or_unread_input_brings_a_warning_every_ten_seconds() {
        assert_eq!(warnings(Span::micros(150), false), [0; 0]);
        assert_eq!(warnings(Span::millis(5), false), [1, 11, 21]);
        assert_eq!(warnings(Span::ZERO, true), [1, 11, 21]);
    }
}
