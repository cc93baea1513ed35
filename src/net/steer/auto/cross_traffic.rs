//! Telling when traffic that does not pass the port fills the far queue. Cuts then only give the
//! line away, so the port lets go, as Copa does. Times are in seconds.

use super::far_line::FarLine;
use super::floor::Point;
use crate::net::units::{Span, Time};

const STANDING_TARGETS: f64 = 2.0;
/// The quick sign is a queue that has been long for so many RTTs and seconds, or for half of that
/// soon after a yield...
const RTTS: f64 = 8.0;
const SECONDS: f64 = 1.0;
/// ...while the rate has fallen to this share...
const LOW_RATE: f64 = 0.8;
/// ...and the queue has kept this share of its peak, since one that our cuts drain is ours...
const OF_PEAK: f64 = 0.3;
/// ...and the RTT has fallen by under this share at a time, which a radio link's does not.
const MOST_SWING: f64 = 0.08;
/// The slow sign is a least delay that is high in two periods in a row, and is neither a flat floor
/// nor a queue that drains. The rate has fallen, and the delay has kept within this factor.
const STEADY_WITHIN: f64 = 2.0;
const PERIOD: Span = Span::millis(1500);
const PERIOD_RTTS: f64 = 3.0;
const HIGH: f64 = 0.01;
/// The port lets go for longer each time that it finds the rival still there.
const FIRST_YIELD: Span = Span::secs(12);
const LONGEST_YIELD: Span = Span::secs(48);
const FORGOTTEN_AFTER: Span = Span::secs(10);

#[derive(Default)]
pub struct CrossTraffic {
    /// For which the queue has been long, and its longest in that time.
    pub seconds: f64,
    rtts: f64,
    peak: f64,
    /// Since it was last within its target.
    best_rate: f64,
    swing: f64,
    /// The least excess in the last period, and in this one so far.
    least: [f64; 2],
    most: f64,
    period_start: Time,
    yield_for: Span,
    yield_until: Time,
}

impl CrossTraffic {
    /// For a round in which the port held the traffic. Says whether it is to let go.
    pub fn judge(&mut self, now: Time, seconds: f64, line: &FarLine, recent: Point) -> bool {
        let is_again = self.yield_for > Span::ZERO && now - self.yield_until < FORGOTTEN_AFTER;
        let is_there = self.has_quick_sign(seconds, line, recent, if is_again { 0.5 } else { 1.0 })
            | self.has_slow_sign(now, line, recent);
        if is_there {
            let yield_for =
                if is_again { LONGEST_YIELD.min(self.yield_for * 2) } else { FIRST_YIELD };
            *self = Self { yield_for, yield_until: now + yield_for, ..Self::default() };
        }
        is_there
    }

    pub fn is_yielded_to(&self, now: Time, line: &FarLine) -> bool {
        now < self.yield_until && line.is_over(1.0)
    }

    fn has_quick_sign(
        &mut self,
        seconds: f64,
        line: &FarLine,
        recent: Point,
        patience: f64,
    ) -> bool {
        (self.seconds, self.rtts) = match line.is_over(STANDING_TARGETS) {
            true => (self.seconds + seconds, self.rtts + line.rtts),
            false => (0.0, 0.0),
        };
        self.peak = line.queue.max(if self.seconds > 0.0 { self.peak } else { 0.0 });
        self.best_rate = recent.rate.max(if line.is_over(1.0) { self.best_rate } else { 0.0 });
        self.swing += ((recent.rtt / line.rtt).ln().max(0.0) - self.swing) * 0.3 * line.rtts;
        self.rtts > patience * RTTS
            && self.seconds > patience * SECONDS
            && recent.rate < LOW_RATE * self.best_rate
            && line.queue > OF_PEAK * self.peak
            && self.swing < MOST_SWING
    }

    fn has_slow_sign(&mut self, now: Time, line: &FarLine, recent: Point) -> bool {
        (self.least[1], self.most) = (self.least[1].min(line.excess), self.most.max(line.excess));
        if now - self.period_start < PERIOD.max(Span::from_secs_f64(PERIOD_RTTS * line.rtt)) {
            return false;
        }
        self.period_start = now;
        let [before, after] = self.least;
        let is_steady = std::mem::take(&mut self.most) < STEADY_WITHIN * after;
        self.least = [after, line.excess];
        let (margin, floor) = (STANDING_TARGETS * line.target, line.excess - line.queue);
        let is_rising = after > before + margin.max(0.05 * before);
        let stands = before.min(after) > floor + margin && after > 0.8 * before;
        before > HIGH + margin
            && (is_rising || stands)
            && is_steady
            && recent.rate < LOW_RATE * self.best_rate
    }
}
