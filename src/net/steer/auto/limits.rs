//! What each flow and the port's own line may carry, while the port holds the far queue.
//! Times are in seconds, and rates in bytes a second.

use super::far_line::{FarLine, LEAST_RATE};
use super::floor::Aim;
use super::round::Round;
use crate::net::steer::window::LEAST_SEGMENTS;
use crate::net::units::{Span, Time};

/// With so many targets of queue, the share drops at once to what is used, and a little more.
pub const LONG_TARGETS: f64 = 3.0;
const CUT: f64 = 0.97;
/// A change takes an RTT to show, so only this much of a smaller error is mended in one.
const GAIN: f64 = 0.4;
/// No share is more than this many times what is used, nor than the second once there is a queue.
const HEADROOM: f64 = 2.0;
const HEADROOM_WITH_QUEUE: f64 = 1.2;
const OF_LEAST_WINDOW: f64 = 0.8;
/// An empty queue makes the limits grow by this much at first. That doubles every so many RTTs.
const FIRST_GROWTH: f64 = 0.025;
const DOUBLING_RTTS: f64 = 2.3;
const MOST_GROWTH: f64 = 0.7;
/// After a trial, the queue shows its effect for so many RTTs.
const SETTLING_RTTS: f64 = 2.0;
/// The port's own line mends an error over so many RTTs.
const HORIZON_RTTS: f64 = 4.0;
/// It shapes when more of the line than this is beyond the reach of windows...
const MOST_LOOSE: f64 = 0.1;
/// ...or when windows that were given earlier have kept the queue long for this time.
const STUCK_SECONDS: f64 = 0.7;
const SHAPING_LASTS: Span = Span::secs(1);

pub struct Limits {
    /// A flow's rate, and the queue that its window has room for.
    pub share: f64,
    pub aim: f64,
    pub line: Option<f64>,
    shaping_until: Time,
    empty_rtts: f64,
    settling_rtts: f64,
    /// The rate that had been found when there last was a queue.
    last_full_rate: Option<f64>,
}

impl Default for Limits {
    fn default() -> Self {
        Self {
            share: f64::INFINITY,
            aim: 0.0,
            line: None,
            shaping_until: Time::ZERO,
            empty_rtts: 0.0,
            settling_rtts: 0.0,
            last_full_rate: None,
        }
    }
}

impl Limits {
    pub fn is_settling(&self) -> bool {
        self.settling_rtts > 0.0
    }

    pub fn is_growing(&self) -> bool {
        self.empty_rtts > 1.0
    }

    /// Says whether the port's own line is to hold the traffic. The queue has been long for `seconds`.
    pub fn choose_means(&mut self, now: Time, round: &Round, far: &FarLine, seconds: f64) -> bool {
        let loose = round.loose.max(round.arrived_loose);
        let is_loose = loose > MOST_LOOSE * far.found.unwrap_or(0.0) * round.seconds;
        let is_stuck = seconds > STUCK_SECONDS && round.acked_in_excess > 0.3 * round.acked;
        // What the least windows would queue.
        let least = LEAST_SEGMENTS * round.mtu / far.used.max(1.0) - (far.rtt - far.queue);
        // A radio link's pauses look like a crowd, and pacing would waste its bursts.
        let is_crowded = round.held > 0.0
            && !far.is_radio()
            && match self.line {
                _ if self.aim < 0.0 => least > self.aim / 2.0,
                Some(_) => least > 0.0,
                None => least > 2.0 * far.target && far.is_over(1.0),
            };
        if is_loose || is_stuck || is_crowded {
            self.shaping_until = now + SHAPING_LASTS;
        }
        now < self.shaping_until
    }

    pub fn update(
        &mut self,
        round: &Round,
        far: &FarLine,
        recent_rate: f64,
        trial: Option<Aim>,
        is_shaping: bool,
    ) {
        self.settling_rtts =
            if trial.is_some() { SETTLING_RTTS } else { self.settling_rtts - far.rtts };
        let is_empty = far.is_empty() && !self.is_settling();
        self.empty_rtts = if is_empty { self.empty_rtts + far.rtts } else { 0.0 };
        let (found, growth) =
            (far.found.unwrap_or(0.0).max(LEAST_RATE), self.growth(far, recent_rate));

        let was_filled = self.line.is_some_and(|line| round.has_filled(line));
        let error = (far.target - far.queue) / (HORIZON_RTTS * far.rtt.max(round.seconds));
        // A line's change adds up over a trial, where a window's does not.
        let change = trial.map_or(error, |trial| 0.6 * trial.change).clamp(-0.5, 0.5);
        let line = found * growth.powf(if was_filled { 0.7 } else { 0.2 }) * (1.0 + change);
        self.line = is_shaping.then_some(line.max(LEAST_RATE));

        // In the port's own queue, a steered flow should have a packet ready at its turn.
        let own_target =
            if is_shaping { far.target + LEAST_SEGMENTS * round.mtu / found } else { 0.0 };
        if round.held > 0.0 || self.share.is_infinite() {
            let share = match trial {
                Some(trial) if trial.is_new && trial.change < 0.0 => self.share.min(far.used),
                Some(trial) if trial.is_new && !is_shaping => far.used,
                Some(_) => self.share.min(HEADROOM * far.used),
                None => self.next_share(round, far, far.target + own_target, growth),
            };
            // Further under the least window, a share would change nothing and be slow to rise again.
            let least = OF_LEAST_WINDOW * LEAST_SEGMENTS * round.mtu / (far.rtt + own_target);
            self.share = share.max(least).max(LEAST_RATE);
        }
        self.aim = trial.map_or(far.target, |trial| trial.queue) + own_target;
    }

    /// As CUBIC's, it is slow near the rate at which the line was last full, and fast far from it.
    fn growth(&mut self, far: &FarLine, recent_rate: f64) -> f64 {
        if !far.is_empty() || self.last_full_rate.is_none() {
            self.last_full_rate = far.found;
        }
        let distance = self.last_full_rate.map_or(0.0, |full| (recent_rate / full).ln().abs());
        let with_time = FIRST_GROWTH * (self.empty_rtts / DOUBLING_RTTS).exp2();
        if self.is_growing() { 1.0 + distance.max(with_time).min(MOST_GROWTH) } else { 1.0 }
    }

    /// The law in the middle is FAST TCP's.
    fn next_share(&self, round: &Round, far: &FarLine, target: f64, growth: f64) -> f64 {
        let (used, wait) = (far.used.max(LEAST_RATE), round.held_wait());
        let (share, delay, base) =
            (self.share.min(HEADROOM * used), far.queue + wait, far.rtt - far.queue);
        if delay > LONG_TARGETS * target {
            share.min(used) * CUT.powf(far.rtts)
        } else if self.is_settling() {
            share
        } else if self.is_growing() && delay < 0.3 * target {
            share.max(used * growth)
        } else {
            let share = if delay > target { share.min(HEADROOM_WITH_QUEUE * used) } else { share };
            let rtts = (round.seconds / (far.rtt + wait)).min(1.0);
            share * ((base + target) / (base + delay)).powf(GAIN * rtts)
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_shapes_for_as_long_as_udp_comes_even_if_none_of_it_leaves() {
        let (mut limits, mut far) = (Limits::default(), FarLine::default());
        far.found = Some(1e6);
        let mut is_shaping = |at_secs: u64, arrived_loose: f64| {
            let mut round = Round::default();
            (round.seconds, round.arrived_loose) = (0.04, arrived_loose);
            limits.choose_means(Time::ZERO + Span::secs(at_secs), &round, &far, 0.0)
        };
        assert!(is_shaping(0, 40_000.0) && is_shaping(2, 40_000.0));
        assert!(!is_shaping(4, 0.0));
    }
}
