//! A line whose capacity follows a Mahimahi trace.

use crate::net::units::{Rate, Span, Time};

/// What one chance may carry, and what a packet costs beyond its IP length.
const CHANCE_BYTES: u32 = 1504;
const PACKET_OVERHEAD: u32 = 4;

/// The times of the chances to send, in milliseconds. It repeats, with the last as its period.
#[derive(Debug, PartialEq, Eq)]
pub struct Trace {
    chances: Vec<u32>,
}

impl Trace {
    /// The times must never decrease. `None` if they cover no time.
    pub fn new(chances: Vec<u32>) -> Option<Self> {
        chances.last().is_some_and(|&last| last > 0).then_some(Self { chances })
    }

    /// In the IP bytes of full packets.
    pub fn mean_rate(&self) -> Rate {
        let bits = self.chances.len() as u64 * u64::from(CHANCE_BYTES - PACKET_OVERHEAD) * 8;
        Rate::bits_per_second(bits * 1000 / self.period_millis())
    }

    /// The time that so many chances take at the mean rate.
    fn mean_time_of(&self, chances: f64) -> Span {
        Span::millis(self.period_millis()).scaled(chances / self.chances.len() as f64)
    }

    /// The time that a packet takes at the mean rate.
    pub fn mean_time_for(&self, len: u32) -> Span {
        self.mean_time_of(f64::from(len + PACKET_OVERHEAD) / f64::from(CHANCE_BYTES))
    }

    fn period_millis(&self) -> u64 {
        self.chances.last().copied().unwrap_or(1).into()
    }

    /// Chances are numbered on through the repeats.
    fn time_of(&self, chance: u64) -> Span {
        let count = self.chances.len() as u64;
        Span::millis(
            chance / count * self.period_millis()
                + u64::from(self.chances[(chance % count) as usize]),
        )
    }

    fn first_chance_from(&self, time: Span) -> u64 {
        // The instant between two repeats belongs to the earlier, whose last chance is then.
        let millis = time.as_nanos().div_ceil(1_000_000);
        let repeat = millis.saturating_sub(1) / self.period_millis();
        let within = millis - repeat * self.period_millis();
        repeat * self.chances.len() as u64
            + self.chances.partition_point(|&at| u64::from(at) < within) as u64
    }
}

/// A place in a trace.
#[derive(Clone, Copy, Debug)]
pub struct Playhead {
    origin: Time,
    chance: u64,
    bytes_left: u32,
}

impl Playhead {
    pub fn new(origin: Time) -> Self {
        Self { origin, chance: 0, bytes_left: CHANCE_BYTES }
    }

    /// All the chances up to `now`, as time at the mean rate.
    pub fn offered(&self, trace: &Trace, now: Time) -> Span {
        trace.mean_time_of(trace.first_chance_from(now - self.origin + Span::nanos(1)) as f64)
    }

    /// The first chance from `now` on that has room left. What a chance does not carry is lost.
    pub fn next_chance(&mut self, trace: &Trace, now: Time) -> Time {
        if self.origin + trace.time_of(self.chance) < now {
            (self.chance, self.bytes_left) =
                (trace.first_chance_from(now - self.origin), CHANCE_BYTES);
        } else if self.bytes_left == 0 {
            (self.chance, self.bytes_left) = (self.chance + 1, CHANCE_BYTES);
        }
        self.origin + trace.time_of(self.chance)
    }

    /// When a packet that is ready at `now` has been sent. Packets share and span chances.
    pub fn send(&mut self, trace: &Trace, now: Time, len: u32) -> Time {
        self.next_chance(trace, now);
        let cost = len + PACKET_OVERHEAD;
        let further = cost.saturating_sub(self.bytes_left).div_ceil(CHANCE_BYTES);
        self.chance += u64::from(further);
        self.bytes_left = self.bytes_left + further * CHANCE_BYTES - cost;
        self.origin + trace.time_of(self.chance)
    }
}
