//! The part of the delay that no cut can remove: a longer route, jitter, or another's queue.
//!
//! Jain's test of the knee tells that from a queue of ours. Under the knee, a change of the load
//! changes the throughput. Over it, the change goes to the delay. So the port tries less load from
//! time to time, which is a dip, and more when its rate has fallen, which is a push.

use super::far_line::FarLine;
use super::round::Round;
use crate::net::units::{Span, Time};

const RTTS_BETWEEN_DIPS: f64 = 25.0;
const BETWEEN_DIPS: [Span; 2] = [Span::secs(2), Span::secs(4)];
/// A short transfer is over by then.
const FIRST_DIP_AFTER: Span = Span::millis(700);
/// A dip goes so many targets deep, or this share of the floor. One that drains only queue is
/// followed by one that is this much deeper.
const DIP_TARGETS: f64 = 1.9;
const DIP_OF_FLOOR: f64 = 0.3;
const DEEPENING: f64 = 2.5;
/// These are shares of the RTT.
const FIRST_DIP: f64 = 0.15;
const DEEPEST_DIP: f64 = 0.5;
const PUSH: f64 = 0.25;
/// In RTTs: when a trial's effect is measured from, and when it ends.
const SETTLED_AFTER: f64 = 1.5;
const TRIAL_LASTS: f64 = 2.5;
/// A rate is judged by at least so many packets, or so many seconds.
const ENOUGH_PACKETS: f64 = 30.0;
const ENOUGH_SECONDS: f64 = 0.3;
/// There is a push when the rate has been under this share of its best for so many RTTs.
const LOW_RATE: f64 = 0.9;
const LOW_FOR: f64 = 4.0;
/// It is kept if the load grows by this much, and by this share of what the RTT does.
const LEAST_GAIN: f64 = 0.09;
const GAIN_PER_DELAY: f64 = 0.5;
/// The line's rate must grow too, or the flows have only divided it less evenly.
const LEAST_RATE_GAIN: f64 = 0.03;
/// How far the floor follows a delay that is well under it, in an RTT.
const SINKING: f64 = 0.3;

/// Times are in seconds.
#[derive(Clone, Copy, Default)]
pub struct Point {
    pub rate: f64,
    /// What a trial changes: the share that flows use or, while the port shapes, the whole rate.
    load: f64,
    pub rtt: f64,
    excess: f64,
}

#[derive(Default)]
pub struct Floor {
    pub excess: f64,
    /// Smoothed over an RTT or two, and the rate over several.
    pub recent: Point,
    slow_rate: f64,
    best_rate: f64,
    rtts_of_low_rate: f64,
    next_dip: Option<Time>,
    has_dipped: bool,
    trial: Option<Trial>,
}

#[derive(Clone, Copy)]
struct Trial {
    start: Time,
    /// To the delay that the load has room for.
    change: f64,
    follows_gain: bool,
    before: Point,
    after: Point,
    seconds: f64,
    packets: f64,
}

/// What a trial asks of the control.
#[derive(Clone, Copy)]
pub struct Aim {
    pub queue: f64,
    /// As a share of the load.
    pub change: f64,
    pub is_new: bool,
}

impl Point {
    fn move_toward(&mut self, other: Self, weight: f64) {
        self.rate += weight * (other.rate - self.rate);
        self.load += weight * (other.load - self.load);
        self.rtt += weight * (other.rtt - self.rtt);
        self.excess += weight * (other.excess - self.excess);
    }
}

impl Floor {
    pub fn note(&mut self, now: Time, round: &Round, line: &FarLine, is_shaping: bool) {
        let load = if is_shaping { line.rate } else { line.used };
        let point = Point { rate: line.rate, load, rtt: line.rtt, excess: line.excess };
        let packets = round.sent / round.mtu;
        let evidence = (packets / ENOUGH_PACKETS).max(round.seconds / ENOUGH_SECONDS);
        let weight = 0.6 * line.rtts.min(evidence);
        self.recent.move_toward(point, if self.recent.rtt == 0.0 { 1.0 } else { weight });

        match &mut self.trial {
            Some(trial) if trial.rtts_by(now) >= SETTLED_AFTER => {
                (trial.seconds, trial.packets) =
                    (trial.seconds + round.seconds, trial.packets + packets);
                trial.after.move_toward(point, round.seconds / trial.seconds);
            }
            Some(_) => {}
            None => {
                self.excess -=
                    (self.excess - line.target - line.excess).max(0.0) * SINKING * line.rtts
            }
        }
        if !is_shaping {
            // It has been measured over whole RTTs already.
            self.recent.load = load;
            self.trial.iter_mut().for_each(|trial| trial.after.load = load);
        }
        self.slow_rate += (line.rate - self.slow_rate) * 0.3 * weight;
        self.best_rate = self.best_rate.max(self.slow_rate.min(self.recent.rate));
        let is_settled = (line.rtt - self.recent.rtt).abs() < (0.1 * line.rtt).max(line.target);
        let is_low = is_settled && self.recent.rate < LOW_RATE * self.best_rate;
        self.rtts_of_low_rate = if is_low { self.rtts_of_low_rate + line.rtts } else { 0.0 };
    }

    /// For when the port holds nothing back.
    pub fn rest(&mut self) {
        *self = Self {
            excess: self.excess,
            recent: self.recent,
            slow_rate: self.slow_rate,
            ..Self::default()
        };
    }

    pub fn dip_deeply_at(&mut self, time: Time) {
        (self.next_dip, self.has_dipped) = (Some(time), false);
    }

    pub fn is_trying(&self) -> bool {
        self.trial.is_some()
    }

    /// Ends a trial or starts one, if either is due.
    pub fn try_load(&mut self, now: Time, line: &FarLine) -> Option<Aim> {
        let (recent, target) = (self.recent, line.target);
        if line.is_empty() {
            self.rtts_of_low_rate = 0.0;
        }
        // A trial shows nothing if the line has changed under it.
        self.trial
            .take_if(|it| recent.rtt > 1.3 * it.before.rtt + 2.0 * it.change.max(0.0) + target);
        match self.trial.take_if(|trial| trial.is_over(now)) {
            Some(push) if push.change > 0.0 => self.end_push(now, &push, target),
            Some(dip) => self.end_dip(now, &dip, target),
            None if self.trial.is_some() => {}
            None if self.rtts_of_low_rate >= LOW_FOR => {
                self.start(now, recent, PUSH * recent.rtt, false)
            }
            None if recent.excess - self.excess >= 2.0 * target => {}
            None if self.has_dipped && recent.excess < 0.5 * target => {}
            None if *self.next_dip.get_or_insert(now + FIRST_DIP_AFTER) <= now => {
                let least = if self.has_dipped {
                    DIP_OF_FLOOR * self.excess
                } else {
                    FIRST_DIP * recent.rtt
                };
                self.start(now, recent, -least.max(DIP_TARGETS * target), false);
            }
            None => {}
        }
        self.trial.as_ref().map(|Trial { start, change, before, .. }| Aim {
            queue: before.excess - self.excess + change,
            change: change / before.rtt,
            is_new: *start == now,
        })
    }

    fn start(&mut self, now: Time, before: Point, change: f64, follows_gain: bool) {
        let (change, after) = (change.max(-DEEPEST_DIP * before.rtt), Point::default());
        self.trial = Some(Trial {
            start: now,
            change,
            follows_gain,
            before,
            after,
            seconds: 0.0,
            packets: 0.0,
        });
    }

    fn end_push(&mut self, now: Time, push: &Trial, target: f64) {
        let (Trial { before, after, .. }, (gain, delay)) = (*push, push.changes());
        self.rtts_of_low_rate = 0.0;
        let carries_more = after.rate > (1.0 + LEAST_RATE_GAIN) * before.rate;
        if carries_more && gain > LEAST_GAIN && gain > GAIN_PER_DELAY * delay {
            self.excess = self.excess.max(before.excess.min(after.excess));
            return self.start(now, after, PUSH * after.rtt, true);
        }
        if push.follows_gain {
            self.excess = self.excess.max(before.excess - target);
            self.dip_deeply_at(now + FIRST_DIP_AFTER);
        }
        (self.best_rate, self.recent) = (before.rate, before);
    }

    fn end_dip(&mut self, now: Time, dip: &Trial, target: f64) {
        let (Trial { before, after, change, .. }, (gain, delay)) = (*dip, dip.changes());
        // A dip that cost nothing may not have emptied the queue. And the line may have slowed just
        // then, so one dip raises the floor by little.
        let had_room = after.rate / before.rate - 1.0 < 0.2 * change / before.rtt;
        self.excess = after.excess.min(self.excess + if had_room { target } else { 0.0 });
        let interval = Span::from_secs_f64(RTTS_BETWEEN_DIPS * (before.rtt - before.excess));
        self.next_dip = Some(now + interval.clamp(BETWEEN_DIPS[0], BETWEEN_DIPS[1]));
        (self.has_dipped, self.rtts_of_low_rate) = (true, 0.0);
        let was_all_queue = delay <= 0.75 * change / before.rtt && gain >= 0.3 * delay;
        if was_all_queue {
            self.start(now, after, DEEPENING * change, false);
        }
    }
}

impl Trial {
    /// A round is never much shorter than 20 ms, whatever the RTT.
    fn rtts_by(&self, now: Time) -> f64 {
        (now - self.start).as_secs_f64() / (self.before.rtt + self.change.max(0.0)).max(0.02)
    }

    fn is_over(&self, now: Time) -> bool {
        self.rtts_by(now) >= TRIAL_LASTS
            && (self.packets > ENOUGH_PACKETS || self.seconds > ENOUGH_SECONDS)
    }

    /// Of the load and of the RTT, each as a share of what it was.
    fn changes(&self) -> (f64, f64) {
        (self.after.load / self.before.load - 1.0, self.after.rtt / self.before.rtt - 1.0)
    }
}
