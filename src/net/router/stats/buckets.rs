//! How many packets waited for each length of time.

use serde::{Deserialize, Serialize};

/// Each doubling of the time has eight buckets.
const SIGNIFICANT_BITS: u32 = 4;
const FIRST_BOUND: u64 = 32;

/// Each bucket's upper bound in microseconds, and its count, in the order of the bounds. Empty ones
/// are left out.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Buckets(Vec<(u64, u64)>);

impl Buckets {
    /// Times must be added in order.
    pub fn add(&mut self, micros: u64, count: u64) {
        let unused_bits = (u64::BITS - micros.leading_zeros()).saturating_sub(SIGNIFICANT_BITS);
        let bound = (((micros >> unused_bits) + 1) << unused_bits).max(FIRST_BOUND);
        match self.0.last_mut() {
            Some((last, so_far)) if *last == bound => *so_far += count,
            _ => self.0.push((bound, count)),
        }
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn since(&self, earlier: &Self) -> Self {
        let before = |bound| {
            earlier
                .0
                .binary_search_by_key(&bound, |bucket| bucket.0)
                .map_or(0, |at| earlier.0[at].1)
        };
        let added =
            self.0.iter().map(|&(bound, count)| (bound, count.saturating_sub(before(bound))));
        Self(added.filter(|(_, count)| *count > 0).collect())
    }

    /// Each bound, with the share of the packets that waited for less. Where empty buckets come
    /// before one, its lower bound is given too, so that a curve through them stays flat there.
    pub fn shares(&self) -> impl Iterator<Item = (u64, f64)> {
        let all: f64 = self.0.iter().map(|(_, count)| *count as f64).sum();
        let (mut below, mut last) = (0.0, FIRST_BOUND);
        let points = self.0.iter().flat_map(move |&(bound, count)| {
            let width =
                1 << bound.saturating_sub(1).max(1).ilog2().saturating_sub(SIGNIFICANT_BITS - 1);
            let start =
                Some((bound.saturating_sub(width), below / all)).filter(|start| start.0 > last);
            (below, last) = (below + count as f64, bound);
            [start, Some((bound, below / all))]
        });
        points.flatten()
    }
}

#[cfg(test)]
mod tests {
    use super::Buckets;

    #[test]
    fn the_shares_are_exact_at_each_bound() {
        let (mut earlier, mut later) = (Buckets::default(), Buckets::default());
        earlier.add(0, 7);
        [(0, 8), (1000, 1), (1023, 1), (1024, 1)]
            .into_iter()
            .for_each(|(micros, count)| later.add(micros, count));
        let shares: Vec<_> = later.since(&earlier).shares().collect();
        assert_eq!(shares, [(32, 0.25), (960, 0.25), (1024, 0.75), (1152, 1.0)]);
    }
}
