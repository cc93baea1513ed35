//! BBR's test for a policer: two lossy intervals in a row that deliver at the same rate.

use super::control::Sample;
use crate::net::units::Time;

const LEAST_ROUNDS: u32 = 4;
const MOST_ROUNDS: u32 = 16;
const LEAST_LOSS: f64 = 0.2;
const SAME_WITHIN: f64 = 0.125;
/// The policed rate is kept for so many rounds, and then the path is tried again.
const KEPT_FOR: u32 = 48;

#[derive(Default)]
pub struct PolicerDetector {
    /// In segments a second.
    pub rate: Option<f64>,
    /// When the interval began, and the count of deliveries then.
    since: Option<(Time, u64)>,
    lost: u32,
    rounds: u32,
    last_rate: Option<f64>,
}

impl PolicerDetector {
    pub fn on_ack(&mut self, sample: &Sample, begins_round: bool) {
        self.rounds += u32::from(begins_round);
        if self.rate.is_some() {
            if self.rounds >= KEPT_FOR {
                *self = Self::default();
            }
            return;
        }
        let fresh = || Self { since: Some((sample.now, sample.delivered)), ..Self::default() };
        let Some((began, delivered_before)) = self.since else {
            // A policer's tokens have run out by its first loss.
            return if sample.lost > 0 {
                *self = fresh()
            };
        };
        self.lost += sample.lost;
        let delivered = (sample.delivered - delivered_before) as f64;
        if self.rounds > MOST_ROUNDS {
            *self = Self::default();
        } else if self.rounds >= LEAST_ROUNDS
            && sample.lost > 0
            && f64::from(self.lost) >= LEAST_LOSS * delivered
        {
            let rate = delivered / (sample.now - began).as_secs_f64();
            let same = self.last_rate.filter(|last| (rate - last).abs() <= SAME_WITHIN * last);
            *self = Self {
                rate: same.map(|last| last.midpoint(rate)),
                last_rate: Some(rate),
                ..fresh()
            };
        }
    }
}
