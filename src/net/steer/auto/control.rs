//! Whether the port holds the far queue at all. It is decided once a round. Times are in seconds.

use super::cross_traffic::CrossTraffic;
use super::delay::Reading;
use super::far_line::{self, FarLine};
use super::floor::Floor;
use super::limits::{LONG_TARGETS, Limits};
use super::round::Round;
use super::stats::{AutoStats, State};
use crate::net::units::{Span, Time};

/// With room on the line for this long, and for so many RTTs, the limits are lifted.
const ROOM_FOR: Span = Span::millis(500);
const ROOM_FOR_RTTS: f64 = 12.0;
/// Delay beyond the line's, and this much more, is a flow's own.
const OWN_DELAY_FROM: f64 = 0.02;
/// With this share of the RTT in the queue, the rate that was found is too high and must fall fast.
const DEEP_QUEUE: f64 = 0.2;
/// On a short path the rate swings by half from round to round, so it is shown as a mean over this time.
const SHOWN_OVER: f64 = 0.25;

#[derive(Default)]
pub struct Control {
    state: State,
    far: FarLine,
    floor: Floor,
    cross_traffic: CrossTraffic,
    limits: Limits,
    last_full: Time,
    is_delay_known: bool,
    /// It leaves out the last round with a load, which may have ended within that round.
    shown_rate: Option<f64>,
    longest_queue: f64,
}

impl Control {
    /// In bytes a second, as [`Self::line`] is.
    pub fn found(&self) -> Option<f64> {
        self.far.found
    }

    pub fn line(&self) -> Option<f64> {
        self.limits.line
    }

    /// For a flow with this base RTT, and this RTT now.
    pub fn window(&self, base: f64, rtt: f64) -> f64 {
        let (unqueued, queue) = (base + self.floor.excess, self.far.queue);
        let own = Some(rtt - unqueued - queue).filter(|own| *own > queue + OWN_DELAY_FROM);
        self.limits.share * (unqueued + own.unwrap_or(0.0) + self.limits.aim).max(base / 4.0)
    }

    pub fn is_queue_long(&self) -> bool {
        self.far.is_over(LONG_TARGETS)
    }

    pub fn stats(&self) -> AutoStats {
        let micros = |seconds: f64| (seconds * 1e6) as u64;
        AutoStats {
            state: self.state,
            rate_bps: self.shown_rate.or(self.far.found).map(|rate| (rate * 8.0) as u64),
            far_delay_us: self.is_delay_known.then(|| micros(self.far.queue)),
            max_far_delay_us: micros(self.longest_queue),
        }
    }

    pub fn end_round(
        &mut self,
        now: Time,
        round: &Round,
        reading: Option<Reading>,
        observes: bool,
    ) {
        let Some(reading) = reading else {
            self.is_delay_known = false;
            let is_busy = round.is_load(round.bulk);
            return self.let_go(if is_busy { State::NoSignal } else { State::Idle });
        };
        let is_holding = matches!(self.state, State::Steering | State::Shaping);
        let found_before = self.far.found;
        let is_full = self.measure(now, round, reading, observes);
        let far = &mut self.far;
        let bulk_in_rtt = far.rate * far.rtt * round.bulk / round.sent.max(1.0);
        let has_load = round.is_load(round.bulk.max(bulk_in_rtt));
        // A ping's delay may be of either direction, so it is put down only to one that has a load.
        self.is_delay_known = has_load || round.rates > 0.0;
        if self.is_delay_known {
            self.longest_queue = self.longest_queue.max(far.queue);
        }
        if let Some(found) = found_before.filter(|_| has_load) {
            let shown = self.shown_rate.get_or_insert(found);
            *shown += (found - *shown) * (round.seconds / SHOWN_OVER).min(1.0);
        }
        let is_needed = has_load && (far.is_over(1.0) || round.has_older_flow);
        far.found = far.found.or(is_needed.then_some(far.rate));
        let is_in_use = self.limits.share < 1.3 * far.used && far.found < Some(2.0 * far.rate);
        if is_needed || is_holding && has_load && (is_full || is_in_use || self.floor.is_trying()) {
            self.last_full = now;
        }
        let has_room =
            now - self.last_full > ROOM_FOR.max(Span::from_secs_f64(ROOM_FOR_RTTS * far.rtt));
        if is_holding && self.cross_traffic.judge(now, round.seconds, far, self.floor.recent) {
            self.floor.excess = 0.0;
        }
        if observes {
            self.let_go(State::Observing);
        } else if self.cross_traffic.is_yielded_to(now, far) {
            self.let_go(State::Yielding);
        } else if is_needed || is_holding && !has_room {
            self.hold(now, round);
        } else {
            self.let_go(State::Open);
        }
    }

    /// Says whether the far line or the port's own was full.
    fn measure(&mut self, now: Time, round: &Round, reading: Reading, observes: bool) -> bool {
        let Self { far, floor, limits, .. } = self;
        let is_shaping = limits.line.is_some();
        let is_paced = limits.line.is_some_and(|line| round.has_filled(line));
        far.note(round, reading, is_paced);
        if observes {
            far.confirm_rate(round);
        }
        if !limits.is_settling() {
            far.note_noise();
        }
        far.set_target(round.mtu, is_shaping);
        floor.note(now, round, far, is_shaping);
        far.queue = (far.excess - floor.excess).max(0.0);
        if reading.fall > 2.0 * far.target {
            floor.dip_deeply_at(now);
        }
        let gain = match is_paced {
            true if floor.is_trying() => 0.0,
            true if !limits.is_growing() && far.queue <= DEEP_QUEUE * far.rtt => {
                far_line::GAIN_IN_LOOP
            }
            _ => far_line::GAIN,
        };
        let is_full = is_paced || !far.is_empty();
        // A shaped line's rate would follow each of a sender's own cuts down, and then hold it there.
        let may_fall = if is_shaping { far.is_over(1.0) } else { is_full };
        // An idle line's delay varies too, and says nothing of its rate.
        far.find_rate(may_fall && round.is_load(round.bulk), gain);
        is_full
    }

    fn hold(&mut self, now: Time, round: &Round) {
        let Self { far, floor, limits, .. } = self;
        let is_shaping = limits.choose_means(now, round, far, self.cross_traffic.seconds);
        let trial = floor.try_load(now, far);
        far.queue = (far.excess - floor.excess).max(0.0);
        limits.update(round, far, floor.recent.rate, trial, is_shaping);
        self.state = if is_shaping { State::Shaping } else { State::Steering };
    }

    fn let_go(&mut self, state: State) {
        self.floor.rest();
        (self.limits, self.state) = (Limits::default(), state);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Ends a round of one RTT, in which `sent` bytes of UDP met a far queue of `excess` seconds.
    fn end_round(control: &mut Control, now: &mut Time, rtt: Span, sent: f64, excess: f64) {
        let mut round = Round::default();
        (round.seconds, round.mtu) = (rtt.as_secs_f64(), 1500.0);
        [round.arrived, round.sent, round.bulk, round.loose] = [sent; 4];
        *now += rtt;
        let reading = Reading { base: round.seconds, excess, fall: 0.0 };
        control.end_round(*now, &round, Some(reading), false);
    }

    #[test]
    fn the_rate_that_is_shown_keeps_still_through_swings_and_follows_a_step() {
        let (mut control, mut now) = (Control::default(), Time::ZERO);
        let mut run = |sent: f64, rounds: usize| {
            (0..rounds)
                .for_each(|_| end_round(&mut control, &mut now, Span::millis(10), sent, 0.01));
            (control.found().unwrap() * 8.0, control.stats().rate_bps.unwrap() as f64)
        };
        run(12_500.0, 100);
        let [high, low] = [17_500.0, 7_500.0].map(|sent| run(sent, 5));
        assert!(high.0 > 1.3 * low.0 && high.1 < 1.05 * low.1, "{high:?} and {low:?}");
        let (_, shown) = run(6_250.0, 150);
        assert!((4.9e6..5.1e6).contains(&shown), "{shown}");
    }

    #[test]
    fn a_shaped_rate_does_not_follow_a_sender_down_while_the_queue_is_short() {
        let (mut control, mut now) = (Control::default(), Time::ZERO);
        let mut run = |sent: f64, excess: f64| {
            (0..8).for_each(|_| end_round(&mut control, &mut now, Span::millis(40), sent, excess));
            assert_eq!(control.state, State::Shaping);
            control.found().unwrap()
        };
        let found = run(100_000.0, 0.005);
        assert_eq!(run(60_000.0, 0.002), found);
        assert!(run(60_000.0, 0.01) < 0.7 * found);
    }
}
