//! Time and rate as integers, so that a schedule never drifts.

use std::fmt;
use std::ops::{Add, AddAssign, Div, Mul, Sub};
use std::time::Duration;

const NANOS_PER_SECOND: u64 = 1_000_000_000;

/// An instant, in nanoseconds since the driver started. It lasts 584 years.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Time(u64);

impl Time {
    pub const ZERO: Self = Self(0);
    /// The deadline of something that has nothing to do.
    pub const NEVER: Self = Self(u64::MAX);

    pub const fn since_start(self) -> Span {
        Span(self.0)
    }
}

/// When a run began. Rules, traces, outages and a NAT count their times from it.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Epoch(pub Time);

impl Epoch {
    /// Until a run begins, its time stands at zero.
    pub const PENDING: Self = Self(Time::NEVER);

    #[inline]
    pub fn run_time(self, now: Time) -> Time {
        Time::ZERO + (now - self.0)
    }
}

impl Add<Span> for Time {
    type Output = Self;
    fn add(self, span: Span) -> Self {
        Self(self.0.saturating_add(span.0))
    }
}

impl AddAssign<Span> for Time {
    fn add_assign(&mut self, span: Span) {
        *self = *self + span;
    }
}

/// Zero when `earlier` is in fact later.
impl Sub for Time {
    type Output = Span;
    fn sub(self, earlier: Self) -> Span {
        Span(self.0.saturating_sub(earlier.0))
    }
}

/// A length of time, in nanoseconds. Its arithmetic saturates.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Span(u64);

impl Span {
    /// Of a scenario, a schedule or a trace.
    pub const LONGEST_RUN: Self = Self::secs(400 * 86_400);
    pub const ZERO: Self = Self(0);

    pub const fn nanos(nanos: u64) -> Self {
        Self(nanos)
    }

    pub const fn micros(micros: u64) -> Self {
        Self(micros.saturating_mul(1_000))
    }

    pub const fn millis(millis: u64) -> Self {
        Self(millis.saturating_mul(1_000_000))
    }

    pub const fn secs(secs: u64) -> Self {
        Self(secs.saturating_mul(NANOS_PER_SECOND))
    }

    pub fn from_secs_f64(secs: f64) -> Self {
        Self((secs * 1e9 + 0.5) as u64)
    }

    pub const fn as_nanos(self) -> u64 {
        self.0
    }

    pub fn as_secs_f64(self) -> f64 {
        self.0 as f64 / 1e9
    }

    pub fn as_millis_f64(self) -> f64 {
        self.0 as f64 / 1e6
    }

    pub fn scaled(self, factor: f64) -> Self {
        Self((self.0 as f64 * factor + 0.5) as u64)
    }
}

impl Add for Span {
    type Output = Self;
    fn add(self, other: Self) -> Self {
        Self(self.0.saturating_add(other.0))
    }
}

impl AddAssign for Span {
    fn add_assign(&mut self, other: Self) {
        *self = *self + other;
    }
}

impl Sub for Span {
    type Output = Self;
    fn sub(self, other: Self) -> Self {
        Self(self.0.saturating_sub(other.0))
    }
}

impl Mul<u64> for Span {
    type Output = Self;
    fn mul(self, factor: u64) -> Self {
        Self(self.0.saturating_mul(factor))
    }
}

impl Div<u64> for Span {
    type Output = Self;
    fn div(self, divisor: u64) -> Self {
        Self(self.0 / divisor)
    }
}

impl From<Duration> for Span {
    fn from(duration: Duration) -> Self {
        Self(u64::try_from(duration.as_nanos()).unwrap_or(u64::MAX))
    }
}

impl From<Span> for Duration {
    fn from(span: Span) -> Self {
        Self::from_nanos(span.0)
    }
}

impl fmt::Display for Span {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&with_prefix(self.0 as f64, &["ns", "us", "ms", "s"]))
    }
}

/// Bits per second, never zero.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Rate(u64);

impl Rate {
    pub const fn bits_per_second(bits: u64) -> Self {
        Self(if bits == 0 { 1 } else { bits })
    }

    pub const fn mbit(megabits: u64) -> Self {
        Self::bits_per_second(megabits * 1_000_000)
    }

    pub const fn as_bits_per_second(self) -> u64 {
        self.0
    }

    pub fn bytes_per_second(self) -> f64 {
        self.0 as f64 / 8.0
    }

    /// The time to send `bytes`, rounded up.
    pub fn time_for(self, bytes: u32) -> Span {
        self.time_carrying(bytes, &mut (self.0 - 1))
    }

    /// The time to send `bytes`, with the fraction of a nanosecond kept in `remainder`.
    pub fn time_carrying(self, bytes: u32, remainder: &mut u64) -> Span {
        let work = (u64::from(bytes) * 8).saturating_mul(NANOS_PER_SECOND);
        let work = work.saturating_add(*remainder);
        *remainder = work % self.0;
        Span(work / self.0)
    }
}

impl fmt::Display for Rate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.pad(&format_bit_rate(self.0 as f64))
    }
}

/// A measured rate, for people: `19.25 Mbit/s`.
pub fn format_bit_rate(bits_per_second: f64) -> String {
    with_prefix(bits_per_second, &["bit/s", "kbit/s", "Mbit/s", "Gbit/s"])
}

fn with_prefix(mut value: f64, units: &[&str; 4]) -> String {
    let mut unit = 0;
    while value >= 1000.0 && unit + 1 < units.len() {
        value /= 1000.0;
        unit += 1;
    }
    format!("{} {}", (value * 100.0).round() / 100.0, units[unit])
}

/// Lets events through at a mean rate, with a bounded burst (the generic cell rate algorithm).
#[derive(Clone, Debug)]
pub struct RateLimiter {
    interval: Span,
    tolerance: Span,
    next: Time,
}

impl RateLimiter {
    pub fn new(interval: Span, burst: u32) -> Self {
        Self {
            interval,
            tolerance: interval * u64::from(burst.saturating_sub(1)),
            next: Time::ZERO,
        }
    }

    pub fn per_second(events: u32, burst: u32) -> Self {
        let mut limiter = Self::new(Span::secs(1) / u64::from(events.max(1)), burst);
        if events == 0 {
            limiter.next = Time::NEVER;
        }
        limiter
    }

    pub fn allow(&mut self, now: Time) -> bool {
        let allowed = self.next <= now + self.tolerance;
        if allowed {
            self.next = self.next.max(now) + self.interval;
        }
        allowed
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_carried_remainder_keeps_a_schedule_exact() {
        let rate = Rate::bits_per_second(7_000_000_007);
        let mut remainder = 0;
        let total: u64 =
            (0..1_000_000).map(|_| rate.time_carrying(61, &mut remainder).as_nanos()).sum();
        assert_eq!(u128::from(total), 61 * 8 * 10u128.pow(15) / 7_000_000_007);
    }

    #[test]
    fn a_limiter_allows_its_burst_and_then_its_rate() {
        let mut limiter = RateLimiter::per_second(10, 3);
        let allowed: Vec<u64> =
            (0..350).filter(|&ms| limiter.allow(Time::ZERO + Span::millis(ms))).collect();
        assert_eq!(allowed, [0, 1, 2, 100, 200, 300]);
        assert!(!RateLimiter::per_second(0, 3).allow(Time::ZERO));
    }

    #[test]
    fn quantities_print_with_the_nearest_prefix() {
        assert_eq!(Rate::mbit(100_000).to_string(), "100 Gbit/s");
        assert_eq!(Span::micros(1500).to_string(), "1.5 ms");
    }
}
