//! Max-min fair shares of a capacity.

/// The demands on a line. A stream that its advice holds back has no known demand: it is greedy.
#[derive(Default)]
pub struct Demands {
    /// Known demands in rising order, each with the sum of those before it.
    modest: Vec<(f64, f64)>,
    greedy: usize,
}

impl Demands {
    /// Replaces the demands. `None` is a greedy stream.
    pub fn set(&mut self, demands: impl Iterator<Item = Option<f64>>) {
        self.modest.clear();
        self.greedy = 0;
        for demand in demands {
            match demand {
                Some(demand) => self.modest.push((demand, 0.0)),
                None => self.greedy += 1,
            }
        }
        self.modest.sort_unstable_by(|a, b| a.0.total_cmp(&b.0));
        let mut sum = 0.0;
        for (demand, before) in &mut self.modest {
            *before = sum;
            sum += *demand;
        }
    }

    pub fn add_greedy(&mut self) {
        self.greedy += 1;
    }

    pub fn make_all_greedy(&mut self) {
        self.greedy += self.modest.len();
        self.modest.clear();
    }

    pub fn has_greedy(&self) -> bool {
        self.greedy > 0
    }

    /// The most that any one stream may have.
    pub fn share_of(&self, capacity: f64) -> f64 {
        let streams = self.modest.len() + self.greedy;
        let share_from = |index: usize, taken: f64| (capacity - taken) / (streams - index) as f64;

        // Find the first demand that an equal split of what is left cannot meet.
        let (mut low, mut high) = (0, self.modest.len());
        while low < high {
            let middle = low.midpoint(high);
            let (demand, before) = self.modest[middle];
            if demand < share_from(middle, before) {
                low = middle + 1;
            } else {
                high = middle;
            }
        }
        match (self.modest.get(low), self.modest.last()) {
            (Some(&(_, before)), _) => share_from(low, before),
            (None, Some(&(demand, before))) if self.has_greedy() => {
                share_from(low, before + demand)
            }
            // Everyone is content, so the largest may take what the others leave.
            (None, Some(&(_, before))) => capacity - before,
            (None, None) => capacity / streams.max(1) as f64,
        }
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    proptest! {
        #[test]
        fn shares_fill_the_capacity_exactly(known in prop::collection::vec(0.0..40.0, 0..12), greedy in 1..4usize) {
            let mut demands = Demands::default();
            demands.set(known.iter().copied().map(Some).chain(vec![None; greedy]));
            let share = demands.share_of(100.0);
            let used = known.iter().map(|demand| share.min(*demand)).sum::<f64>() + share * greedy as f64;
            prop_assert!((used - 100.0).abs() < 1e-9);
        }
    }

    #[test]
    fn with_nobody_greedy_the_largest_may_take_the_rest() {
        let mut demands = Demands::default();
        demands.set([Some(30.0), Some(10.0), Some(5.0)].into_iter());
        assert_eq!(demands.share_of(100.0), 85.0);
        assert_eq!(demands.share_of(35.0), 20.0);
    }
}
