//! The delay that all flows have in common, which is the line's. Times are in seconds.

use super::timing::Timing;
use crate::net::streams::FlowHasher;
use crate::net::units::{Span, Time};
use crate::net::wire::Flow;

/// Host pairs are sorted into so many groups. The group with the least delay has only the line's,
/// so no server's own path and no host's ACKs can raise it for the others.
const GROUPS: usize = 8;
/// A group counts if it has this share of the samples of the largest.
const LEAST_SAMPLES: f64 = 0.2;
/// A reading says what a new flow meets for two RTTs, and at least this long.
const FRESH_FOR: Span = Span::millis(200);

pub struct CommonDelay {
    hasher: FlowHasher,
    /// This round's samples: their number, and their sums.
    groups: [(f64, Reading); GROUPS],
    /// As of the last round that had any.
    pub base: f64,
    mean_excess: f64,
    fresh_until: Time,
}

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// The flows' RTT with no queue, and what they had over that.
    pub base: f64,
    pub excess: f64,
    /// The most by which a base fell. So much of a queue had been hidden.
    pub fall: f64,
}

impl CommonDelay {
    pub fn new(seed: u64) -> Self {
        let (hasher, groups) = (FlowHasher::new(seed), Default::default());
        Self { hasher, groups, base: 0.0, mean_excess: 0.0, fresh_until: Time::ZERO }
    }

    pub fn add(
        &mut self,
        now: Time,
        flow: Flow,
        rtt: f64,
        way_back: Option<f64>,
        timing: &mut Option<Timing>,
    ) {
        let Some(timing) = timing else {
            let others = if now < self.fresh_until { self.mean_excess } else { 0.0 };
            return *timing = Some(Timing::first(now, rtt, others));
        };
        let (samples, sums) =
            &mut self.groups[self.hasher.hash(&flow.host_pair()) as usize % GROUPS];
        sums.fall = sums.fall.max(timing.note(now, rtt, way_back));
        sums.base += timing.base();
        sums.excess += (rtt - timing.base()).max(0.0);
        *samples += 1.0;
    }

    pub fn has_samples(&self) -> bool {
        self.groups.iter().any(|(samples, _)| *samples > 0.0)
    }

    pub fn forget_samples(&mut self) {
        self.groups = Default::default();
    }

    pub fn end_round(&mut self, now: Time) -> Option<Reading> {
        let groups = std::mem::take(&mut self.groups);
        let most = groups.iter().map(|(samples, _)| *samples).fold(1.0, f64::max);
        let counted = groups.iter().filter(|(samples, _)| *samples >= LEAST_SAMPLES * most);
        let mean = |&(samples, sums): &(f64, Reading)| Reading {
            base: sums.base / samples,
            excess: sums.excess / samples,
            ..sums
        };
        let least = counted.map(mean).min_by(|a, b| a.excess.total_cmp(&b.excess))?;
        let sum = |term: fn(&(f64, Reading)) -> f64| groups.iter().map(term).sum::<f64>();
        (self.base, self.mean_excess) =
            (least.base, sum(|(_, sums)| sums.excess) / sum(|(samples, _)| *samples));
        self.fresh_until =
            now + FRESH_FOR.max(Span::from_secs_f64(2.0 * (least.base + least.excess)));
        Some(least)
    }
}
