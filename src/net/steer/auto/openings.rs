//! How large a first flight may be. A window cannot be taken back, so connections that open
//! together share one allowance.

use crate::net::units::Time;

/// The allowance is this many bytes, or so many seconds of the line if that is more.
const LEAST_BYTES: f64 = 100_000.0;
const SECONDS_OF_LINE: f64 = 0.1;
/// More than any sender starts with.
const LARGEST_FLIGHT: f64 = 70_000.0;
const USUAL_PACKETS: f64 = 11.0;
const COUNTED_FOR_SECONDS: f64 = 2.0;

#[derive(Default)]
pub struct Openings {
    count: f64,
    at: Time,
}

impl Openings {
    pub fn note(&mut self, now: Time) {
        *self = Self { count: self.count_at(now) + 1.0, at: now };
    }

    /// `line` is in bytes a second.
    pub fn first_flight(&self, now: Time, line: Option<f64>, mtu: f64) -> f64 {
        let allowance = LEAST_BYTES.max(SECONDS_OF_LINE * line.unwrap_or(0.0));
        (allowance / self.count_at(now)).min(LARGEST_FLIGHT).max(USUAL_PACKETS * mtu)
    }

    fn count_at(&self, now: Time) -> f64 {
        self.count / (1.0 + (now - self.at).as_secs_f64() / COUNTED_FOR_SECONDS)
    }
}
