//! A token bucket that drops what it has no tokens for. It starts full.

use crate::net::units::{Rate, Time};
use crate::net::wire::Segment;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub rate: Rate,
    pub burst: usize,
}

#[derive(Default)]
pub struct Policer {
    spent_bytes: f64,
    updated: Time,
}

impl Policer {
    pub fn admits(&mut self, segment: &Segment, params: Params) -> bool {
        let earned =
            params.rate.bytes_per_second() * (segment.arrived - self.updated).as_secs_f64();
        self.updated = self.updated.max(segment.arrived);
        self.spent_bytes = (self.spent_bytes - earned).max(0.0);
        let has_tokens = self.spent_bytes + f64::from(segment.len) <= params.burst as f64;
        if has_tokens {
            self.spent_bytes += f64::from(segment.len);
        }
        has_tokens
    }
}
