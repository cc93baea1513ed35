//! Leaving slow start before a loss. Linux has the scheme of Ha and Rhee, "Taming the Elephants",
//! and not that of RFC 9406.

use super::control::Sample;
use crate::net::units::{Span, Time};

const LEAST_WINDOW: u32 = 16;
/// ACKs that are no further apart than this form a train.
const TRAIN_GAP: Span = Span::millis(2);
/// Allows for ACKs that the receiver held back.
const TRAIN_SLACK: Span = Span::millis(1);
const SAMPLES: u32 = 8;
const LEAST_RISE: Span = Span::millis(4);
const MOST_RISE: Span = Span::millis(16);

#[derive(Default)]
pub struct HyStart {
    least: Option<Span>,
    round_ends_after: u64,
    round_began: Time,
    train_end: Time,
    least_in_round: Option<Span>,
    samples: u32,
}

impl HyStart {
    pub fn finds_the_path_full(&mut self, window: u32, sample: &Sample) -> bool {
        let Some([_, rtt]) = sample.summary.rtts else { return false };
        let least = *self.least.insert(self.least.unwrap_or(rtt).min(rtt));
        if sample.unacked > self.round_ends_after {
            let (round_began, train_end) = (sample.now, sample.now);
            *self = Self {
                least: self.least,
                round_ends_after: sample.next,
                round_began,
                train_end,
                ..Self::default()
            };
        }
        if window < LEAST_WINDOW {
            return false;
        }
        if sample.now - self.train_end <= TRAIN_GAP {
            self.train_end = sample.now;
        }
        let in_round = *self.least_in_round.insert(self.least_in_round.unwrap_or(rtt).min(rtt));
        self.samples += 1;
        self.train_end - self.round_began > (least + TRAIN_SLACK) / 2
            || self.samples > SAMPLES && in_round > least + (least / 8).clamp(LEAST_RISE, MOST_RISE)
    }
}
