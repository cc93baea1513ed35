//! A line whose capacity follows a Mahimahi trace.

use crate::net::units::{Rate, Span, Time};

/// What one opportunity may carry, and what a packet costs beyond its IP length.
const OPPORTUNITY_BYTES: u32 = 1504;
const PACKET_OVERHEAD: u32 = 4;

/// The times of the delivery opportunities, in milliseconds. It repeats, with the last as its period.
#[derive(Debug, PartialEq, Eq)]
pub struct Trace {
    opportunities: Vec<u32>,
}

impl Trace {
    /// The times must never decrease. `None` if they cover no time.
    pub fn new(opportunities: Vec<u32>) -> Option<Self> {
        opportunities.last().is_some_and(|&last| last > 0).then_some(Self { opportunities })
    }

    /// In the IP bytes of full packets.
    pub fn mean_rate(&self) -> Rate {
        let bits =
            self.opportunities.len() as u64 * u64::from(OPPORTUNITY_BYTES - PACKET_OVERHEAD) * 8;
        Rate::bits_per_second(bits * 1000 / self.period_millis())
    }

    /// The time that so many opportunities take at the mean rate.
    fn mean_time_of(&self, opportunities: f64) -> Span {
        Span::millis(self.period_millis()).scaled(opportunities / self.opportunities.len() as f64)
    }

    /// The time that a packet takes at the mean rate.
    pub fn mean_time_for(&self, len: u32) -> Span {
        self.mean_time_of(f64::from(len + PACKET_OVERHEAD) / f64::from(OPPORTUNITY_BYTES))
    }

    fn period_millis(&self) -> u64 {
        self.opportunities.last().copied().unwrap_or(1).into()
    }

    /// Opportunities are numbered on through the repeats.
    fn time_of(&self, opportunity: u64) -> Span {
        let count = self.opportunities.len() as u64;
        Span::millis(
            opportunity / count * self.period_millis()
                + u64::from(self.opportunities[(opportunity % count) as usize]),
        )
    }

    fn first_opportunity_from(&self, time: Span) -> u64 {
        // The instant between two repeats belongs to the earlier, whose last opportunity is then.
        let millis = time.as_nanos().div_ceil(1_000_000);
        let repeat = millis.saturating_sub(1) / self.period_millis();
        let within = millis - repeat * self.period_millis();
        repeat * self.opportunities.len() as u64
            + self.opportunities.partition_point(|&at| u64::from(at) < within) as u64
    }
}

/// A place in a trace.
#[derive(Clone, Copy, Debug)]
pub struct Playhead {
    origin: Time,
    opportunity: u64,
    bytes_left: u32,
}

impl Playhead {
    pub fn new(origin: Time) -> Self {
        Self { origin, opportunity: 0, bytes_left: OPPORTUNITY_BYTES }
    }

    /// All the opportunities up to `now`, as time at the mean rate.
    pub fn offered(&self, trace: &Trace, now: Time) -> Span {
        trace.mean_time_of(trace.first_opportunity_from(now - self.origin + Span::nanos(1)) as f64)
    }

    /// The first opportunity from `now` on that has room left. What an opportunity does not carry is lost.
    pub fn next_opportunity(&mut self, trace: &Trace, now: Time) -> Time {
        if self.origin + trace.time_of(self.opportunity) < now {
            (self.opportunity, self.bytes_left) =
                (trace.first_opportunity_from(now - self.origin), OPPORTUNITY_BYTES);
        } else if self.bytes_left == 0 {
            (self.opportunity, self.bytes_left) = (self.opportunity + 1, OPPORTUNITY_BYTES);
        }
        self.origin + trace.time_of(self.opportunity)
    }

    /// When a packet that is ready at `now` has been sent. Packets share and span opportunities.
    pub fn send(&mut self, trace: &Trace, now: Time, len: u32) -> Time {
        self.next_opportunity(trace, now);
        let cost = len + PACKET_OVERHEAD;
        let further = cost.saturating_sub(self.bytes_left).div_ceil(OPPORTUNITY_BYTES);
        self.opportunity += u64::from(further);
        self.bytes_left = self.bytes_left + further * OPPORTUNITY_BYTES - cost;
        self.origin + trace.time_of(self.opportunity)
    }
}
