//! How long packets wait.

use super::stats::{Buckets, Percentiles};
use crate::net::queue::WaitTotals;
use crate::net::units::Span;

/// Times in microseconds, to within 1%. It grows only as far as the longest time needs.
#[derive(Clone)]
pub struct Histogram {
    micros: hdrhistogram::Histogram<u64>,
    total_nanos: u128,
    longest: Span,
}

impl Default for Histogram {
    fn default() -> Self {
        Self {
            micros: hdrhistogram::Histogram::new(2).expect("two digits are allowed"),
            total_nanos: 0,
            longest: Span::ZERO,
        }
    }
}

impl Histogram {
    pub fn record(&mut self, time: Span) {
        // It can refuse only a value above 2^63, and microseconds do not get there.
        let _ = self.micros.record(time.as_nanos() / 1000);
        self.total_nanos += u128::from(time.as_nanos());
        self.longest = self.longest.max(time);
    }

    pub fn merge(&mut self, other: &Self) {
        // It grows to fit, so it cannot refuse.
        let _ = self.micros.add(&other.micros);
        self.total_nanos += other.total_nanos;
        self.longest = self.longest.max(other.longest);
    }

    pub fn percentiles(&self) -> Option<Percentiles> {
        let max = self.longest.as_nanos() / 1000;
        // The middle of the last bucket may be above everything in it.
        let at = |quantile| {
            self.micros.median_equivalent(self.micros.value_at_quantile(quantile)).min(max)
        };
        (!self.micros.is_empty()).then(|| Percentiles {
            count: self.micros.len(),
            mean: self.total_nanos as f64 / 1e3 / self.micros.len() as f64,
            p50: at(0.5),
            p95: at(0.95),
            p99: at(0.99),
            max,
        })
    }
}

#[derive(Default)]
pub struct Waits {
    before_sending: Histogram,
    /// Unlike the percentiles, these never start afresh.
    pub totals: WaitTotals,
    until_sent_nanos: u128,
}

impl Waits {
    pub fn note_started(&mut self, waited: Span) {
        self.before_sending.record(waited);
        self.totals.record(waited);
    }

    pub fn note_sent(&mut self, stayed: Span) {
        self.until_sent_nanos += u128::from(stayed.as_nanos());
    }

    /// By Little's law, this grows each second by the mean queue, with the packet in service.
    pub fn packet_seconds(&self) -> f64 {
        self.until_sent_nanos as f64 / 1e9
    }

    pub fn percentiles(&self) -> Option<Percentiles> {
        self.before_sending.percentiles()
    }

    pub fn buckets(&self) -> Buckets {
        let mut buckets = Buckets::default();
        for step in self.before_sending.micros.iter_recorded() {
            buckets.add(step.value_iterated_to(), step.count_at_value());
        }
        buckets
    }

    pub fn reset_percentiles(&mut self) {
        self.before_sending = Histogram::default();
    }
}
