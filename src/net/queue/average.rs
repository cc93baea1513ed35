//! The average queue length: the feedback filters of Ramakrishnan and Jain, §4.1.

use crate::net::units::{Span, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Params {
    /// Over the last cycle of busy and idle time, and the present cycle so far.
    Regeneration {
        /// A shorter gap does not end a cycle: back-to-back packets are one busy period.
        min_idle: Span,
        /// A queue that never drains never regenerates, so a cycle is cut at this length.
        max_cycle: Span,
    },
    Instantaneous,
    /// Over the last whole interval.
    Window {
        interval: Span,
    },
    /// Weighted by `exp(-age / interval)`.
    Exponential {
        interval: Span,
    },
}

/// The integral of the queue length over a stretch of time.
#[derive(Clone, Copy, Debug, Default)]
struct Integral {
    packet_nanos: u64,
    nanos: u64,
}

impl Integral {
    fn extended(self, length: u64, nanos: u64) -> Self {
        Self { packet_nanos: self.packet_nanos + length * nanos, nanos: self.nanos + nanos }
    }

    fn mean_with(self, other: Self) -> f64 {
        (self.packet_nanos + other.packet_nanos) as f64 / (self.nanos + other.nanos).max(1) as f64
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Average {
    params: Params,
    length: u64,
    /// When the length was last recorded.
    since: Time,
    idle_since: Time,
    previous: Integral,
    current: Integral,
    weighted: f64,
}

impl Average {
    pub fn new(params: Params) -> Self {
        Self {
            params,
            length: 0,
            since: Time::ZERO,
            idle_since: Time::ZERO,
            previous: Integral::default(),
            current: Integral::default(),
            weighted: 0.0,
        }
    }

    pub fn reconfigure(&mut self, now: Time, params: Params) {
        self.advance(now);
        self.weighted = self.at(now);
        self.params = params;
    }

    /// Notes that the queue, with the packet in service, holds `length` from `now` on.
    pub fn record(&mut self, now: Time, length: usize) {
        self.advance(now);
        match (self.length, length, self.params) {
            (1.., 0, _) => self.idle_since = now,
            (0, 1.., Params::Regeneration { min_idle, .. })
                if now - self.idle_since >= min_idle =>
            {
                self.previous = std::mem::take(&mut self.current);
            }
            _ => {}
        }
        self.length = length as u64;
    }

    pub fn at(&self, now: Time) -> f64 {
        let mut average = *self;
        average.advance(now);
        match self.params {
            Params::Regeneration { .. } => average.previous.mean_with(average.current),
            Params::Instantaneous => self.length as f64,
            Params::Window { .. } => average.previous.mean_with(Integral::default()),
            Params::Exponential { .. } => average.weighted,
        }
    }

    #[inline]
    fn advance(&mut self, now: Time) {
        let elapsed = (now - self.since).as_nanos();
        if elapsed == 0 {
            return;
        }
        self.since = now;
        match self.params {
            Params::Instantaneous => {}
            Params::Regeneration { max_cycle, .. } if self.length == 0 => {
                self.integrate_idle(elapsed, max_cycle.as_nanos());
            }
            Params::Regeneration { max_cycle: longest, .. }
            | Params::Window { interval: longest } => {
                self.integrate(elapsed, longest.as_nanos());
            }
            Params::Exponential { interval } => {
                let kept = (-(elapsed as f64) / interval.as_nanos() as f64).exp();
                self.weighted = self.length as f64 + (self.weighted - self.length as f64) * kept;
            }
        }
    }

    /// Integrates over `elapsed`, closing the current stretch whenever it is `longest` long.
    fn integrate(&mut self, elapsed: u64, longest: u64) {
        let room = longest.saturating_sub(self.current.nanos);
        if elapsed < room {
            self.current = self.current.extended(self.length, elapsed);
            return;
        }
        let beyond = elapsed - room;
        self.previous = match beyond < longest {
            true => self.current.extended(self.length, room),
            false => Integral::default().extended(self.length, longest),
        };
        self.current = Integral::default().extended(self.length, beyond % longest);
    }

    /// Idle time is not cut, which would leave a sliver to stand for the cycle. Once it has lasted
    /// a whole `longest`, all that is remembered is that much silence.
    fn integrate_idle(&mut self, elapsed: u64, longest: u64) {
        if (self.since - self.idle_since).as_nanos() < longest {
            self.current.nanos += elapsed;
        } else {
            self.previous = Integral::default();
            self.current = Integral::default().extended(0, longest);
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn at(nanos: u64) -> Time {
        Time::ZERO + Span::nanos(nanos)
    }

    fn regeneration(min_idle: u64, max_cycle: u64) -> Average {
        let (min_idle, max_cycle) = (Span::nanos(min_idle), Span::nanos(max_cycle));
        Average::new(Params::Regeneration { min_idle, max_cycle })
    }

    fn mean(lengths: &[usize]) -> f64 {
        lengths.iter().sum::<usize>() as f64 / lengths.len().max(1) as f64
    }

    /// Plays `(length, nanoseconds)` steps, checking against `naive`, which gets the length in
    /// every nanosecond so far.
    fn check(mut average: Average, steps: &[(usize, usize)], naive: impl Fn(&[usize]) -> f64) {
        let mut history = Vec::new();
        for &(length, nanos) in steps {
            average.record(at(history.len() as u64), length);
            history.extend(std::iter::repeat_n(length, nanos));
            let (got, expected) = (average.at(at(history.len() as u64)), naive(&history));
            assert!((got - expected).abs() < 1e-9, "{got} for {expected} after {history:?}");
        }
    }

    fn steps() -> impl Strategy<Value = Vec<(usize, usize)>> {
        prop::collection::vec((0..4usize, 1..30usize), 1..60)
    }

    proptest! {
        #[test]
        fn regeneration_equals_a_naive_integral(steps in steps(), min_idle in 1..12usize) {
            check(regeneration(min_idle as u64, 1 << 40), &steps, |history| {
                let regenerates = |&t: &usize| history[t] > 0 && mean(&history[t - min_idle..t]) == 0.0;
                let start_of_last_cycle = (min_idle..history.len()).rev().filter(regenerates).nth(1);
                mean(&history[start_of_last_cycle.unwrap_or(0)..])
            });
        }

        #[test]
        fn window_equals_a_naive_integral(steps in steps(), interval in 1..50usize) {
            let params = Params::Window { interval: Span::nanos(interval as u64) };
            check(Average::new(params), &steps, |history| {
                history.chunks_exact(interval).last().map_or(0.0, mean)
            });
        }

        #[test]
        fn exponential_equals_a_naive_integral(steps in steps()) {
            let params = Params::Exponential { interval: Span::nanos(20) };
            let kept = (-1.0f64 / 20.0).exp();
            check(Average::new(params), &steps, |history| {
                history.iter().fold(0.0, |sum, &length| sum * kept + length as f64 * (1.0 - kept))
            });
        }
    }

    #[test]
    fn a_gap_of_no_length_does_not_end_a_cycle() {
        let mut average = regeneration(1, 1000);
        average.record(at(60), 1);
        for start in [70, 80, 90] {
            average.record(at(start), 0);
            average.record(at(start), 1);
        }
        assert_eq!(average.at(at(100)), 0.4);
    }

    #[test]
    fn a_queue_that_never_drains_forgets_its_past() {
        let mut average = regeneration(1, 100);
        average.record(at(0), 50);
        average.record(at(10_000), 2);
        assert_eq!(average.at(at(10_150)), 2.0);
    }

    #[test]
    fn a_long_silence_weighs_no_more_than_one_cycle() {
        let mut average = regeneration(1, 100);
        average.record(at(0), 50);
        average.record(at(50), 0);
        average.record(at(1_000_000), 6);
        assert_eq!(average.at(at(1_000_050)), 2.0);
    }
}
