//! The smoothed RTT, and the timeout that follows from it (RFC 6298).

use crate::net::units::Span;

/// Linux puts this floor under the allowance for variance, and not under the whole timeout.
pub const LEAST_ALLOWANCE: Span = Span::millis(200);
const LONGEST_TIMEOUT: Span = Span::secs(120);

pub struct RttEstimator {
    pub least: Span,
    /// In seconds.
    mean: f64,
    deviation: f64,
    backoffs: u32,
}

impl RttEstimator {
    pub fn new(first: Span) -> Self {
        Self {
            least: first,
            mean: first.as_secs_f64(),
            deviation: first.as_secs_f64() / 2.0,
            backoffs: 0,
        }
    }

    pub fn smoothed(&self) -> Span {
        Span::from_secs_f64(self.mean)
    }

    pub fn add(&mut self, sample: Span) {
        let error = sample.as_secs_f64() - self.mean;
        // A sharp fall is no reason to wait longer, so it weighs less.
        let gain = if -error > self.deviation { 32.0 } else { 4.0 };
        self.deviation += (error.abs() - self.deviation) / gain;
        self.mean += error / 8.0;
        self.backoffs = 0;
    }

    pub fn timeout(&self) -> Span {
        let allowance = Span::from_secs_f64(4.0 * self.deviation).max(LEAST_ALLOWANCE);
        ((self.smoothed() + allowance) * (1 << self.backoffs)).min(LONGEST_TIMEOUT)
    }

    pub fn back_off(&mut self) {
        self.backoffs = (self.backoffs + 1).min(10);
    }
}
