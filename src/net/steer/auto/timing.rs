//! What one flow's RTT is made of. Times are in seconds.

use crate::net::units::Time;

/// A wrong guess at a new flow's delay fades by this much in a second.
const FADING: f64 = 0.002;
/// Of most hosts' timestamps.
const TICK: f64 = 0.001;
/// A peer's clock is not used while it has gained over this much, beyond this share of the time.
const MOST_SLIP: f64 = 0.02;
const MOST_DRIFT: f64 = 0.02;

#[derive(Clone, Copy)]
pub struct Timing {
    pub rtt: f64,
    /// How much of that its ACKs have queued for, which is the other direction's to mend.
    reverse: f64,
    least: f64,
    /// Its first RTT, less the delay that the other flows met then.
    guess: f64,
    at: Time,
    least_way_back: f64,
    slip: f64,
}

impl Timing {
    pub fn first(now: Time, rtt: f64, others_excess: f64) -> Self {
        let guess = rtt - others_excess.min(0.9 * rtt);
        Self {
            rtt,
            reverse: 0.0,
            least: rtt,
            guess,
            at: now,
            least_way_back: f64::INFINITY,
            slip: 0.0,
        }
    }

    /// Returns how far this sample has lowered its least RTT.
    pub fn note(&mut self, now: Time, rtt: f64, way_back: Option<f64>) -> f64 {
        let fall = (self.least.min(self.guess) - rtt).max(0.0);
        let age = (now - std::mem::replace(&mut self.at, now)).as_secs_f64();
        (self.rtt, self.least, self.guess) = (rtt, self.least.min(rtt), self.guess + FADING * age);
        way_back.into_iter().for_each(|way_back| self.note_way_back(way_back, age));
        fall
    }

    /// Its RTT with no queue in the data's direction.
    pub fn base(&self) -> f64 {
        self.least.min(self.guess) + self.reverse
    }

    /// The way back cannot have grown by more than the RTT has. What seems to is the clock's slip.
    fn note_way_back(&mut self, way_back: f64, age: f64) {
        let least = self.least_way_back.min(way_back);
        self.least_way_back = least.max(way_back - (self.rtt - self.least) - TICK);
        self.slip = (self.slip + self.least_way_back - least - MOST_DRIFT * age).clamp(0.0, 1.0);
        let reverse = (way_back - self.least_way_back - TICK).max(0.0);
        self.reverse = if self.slip < MOST_SLIP { reverse } else { 0.0 };
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::units::Span;

    /// The base after a second in which the ACKs queue for 10 ms and the data for 20.
    fn base_with_clock(ticks_per_ms: f64) -> f64 {
        let mut timing = Timing::first(Time::ZERO, 0.04, 0.0);
        for step in 0..200 {
            let (queued, seconds) = (if step < 100 { 0.0 } else { 0.01 }, f64::from(step) / 100.0);
            let way_back = 777.0 + queued + seconds * (ticks_per_ms - 1.0);
            timing.note(
                Time::ZERO + Span::from_secs_f64(seconds),
                0.04 + 3.0 * queued,
                Some(way_back),
            );
        }
        timing.base()
    }

    #[test]
    fn the_queue_of_the_acks_is_told_apart_unless_the_peer_s_clock_has_another_tick() {
        assert!((base_with_clock(1.0) - 0.05).abs() < 1.5 * TICK);
        assert_eq!([0.1, 0.25, 4.0, 1000.0].map(base_with_clock), [0.04; 4]);
    }
}
