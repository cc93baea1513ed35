//! Running totals that a discipline, or a port, keeps for the statistics.

use std::ops::AddAssign;

use serde::{Deserialize, Serialize};

use crate::net::units::Span;

/// Times spent waiting for the line.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(into = "Summary", from = "Summary")]
pub struct WaitTotals {
    count: u64,
    total_nanos: f64,
    max: Span,
}

/// In microseconds.
#[derive(Serialize, Deserialize)]
struct Summary {
    count: u64,
    mean: f64,
    max: u64,
}

impl WaitTotals {
    /// `mean` and `max` are in microseconds.
    pub fn new(count: u64, mean: f64, max: u64) -> Self {
        Self { count, total_nanos: mean * 1e3 * count as f64, max: Span::micros(max) }
    }

    pub fn record(&mut self, waited: Span) {
        self.count += 1;
        self.total_nanos += waited.as_nanos() as f64;
        self.max = self.max.max(waited);
    }

    pub fn count(&self) -> u64 {
        self.count
    }

    pub fn sum_micros(&self) -> u64 {
        (self.total_nanos / 1e3) as u64
    }

    pub fn max(&self) -> Span {
        self.max
    }

    pub fn mean(&self) -> Option<Span> {
        self.mean_since(&Self::default())
    }

    /// Of the packets that `earlier` had not counted.
    pub fn mean_since(&self, earlier: &Self) -> Option<Span> {
        let count = self.count.checked_sub(earlier.count).filter(|&count| count > 0)?;
        let nanos = (self.total_nanos - earlier.total_nanos) / count as f64;
        // Rounding in two large totals must not make a wait that never was.
        Some(Span::nanos(nanos.round() as u64).min(self.max))
    }
}

impl AddAssign for WaitTotals {
    fn add_assign(&mut self, other: Self) {
        self.count += other.count;
        self.total_nanos += other.total_nanos;
        self.max = self.max.max(other.max);
    }
}

impl From<WaitTotals> for Summary {
    fn from(WaitTotals { count, total_nanos, max }: WaitTotals) -> Self {
        Self { count, mean: total_nanos / 1e3 / count.max(1) as f64, max: max.as_nanos() / 1000 }
    }
}

impl From<Summary> for WaitTotals {
    fn from(Summary { count, mean, max }: Summary) -> Self {
        Self::new(count, mean, max)
    }
}

/// One of the queues of a discipline that has several by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct InnerQueue {
    /// Passed to the line.
    pub packets: u64,
    pub bytes: u64,
    pub marked: u64,
    pub dropped: u64,
    pub queued_packets: u64,
    pub queue_delay_us: WaitTotals,
}
