//! Segments that have yet to reach a port's queue: from another router, or delayed by a rule.

use std::collections::BTreeMap;

use crate::net::units::Time;
use crate::net::wire::Segment;

#[derive(Default)]
pub struct Incoming {
    /// By their time, and then by their number.
    segments: BTreeMap<(Time, u64), Segment>,
    pushed: u64,
    bytes: usize,
}

impl Incoming {
    pub fn packets(&self) -> usize {
        self.segments.len()
    }

    pub fn bytes(&self) -> usize {
        self.bytes
    }

    pub fn push(&mut self, segment: Segment) {
        (self.pushed, self.bytes) = (self.pushed + 1, self.bytes + usize::from(segment.len));
        self.segments.insert((segment.arrived, self.pushed), segment);
    }

    #[inline]
    pub fn next_arrival(&self) -> Option<Time> {
        self.segments.first_key_value().map(|((at, _), _)| *at)
    }

    #[inline]
    pub fn pop_arrived(&mut self, now: Time) -> Option<Segment> {
        let segment = self.segments.first_entry().filter(|first| first.key().0 <= now)?.remove();
        self.bytes -= usize::from(segment.len);
        Some(segment)
    }
}
