//! What can befall a segment once it has been sent.

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::net::units::{Span, Time};
use crate::net::wire::DropReason;

/// Probabilities are for each segment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Params {
    /// With `burst_loss`, in its good state.
    pub loss: f64,
    pub burst_loss: Option<BurstLoss>,
    pub duplicate: f64,
    pub corrupt: f64,
    pub is_down: bool,
    pub outage: Option<Outage>,
}

/// The bad state of the Gilbert-Elliott model.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BurstLoss {
    pub enter: f64,
    pub leave: f64,
    pub loss: f64,
}

/// The line is down for the end of each period, or for a part of it that is drawn afresh for each.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outage {
    pub every: Span,
    pub lasts: Span,
    pub is_random: bool,
}

impl Outage {
    /// The times depend on the seed alone, and not on the traffic.
    fn covers(self, time: Time, seed: u64) -> bool {
        let [time, every, lasts] = [time.since_start(), self.every, self.lasts].map(Span::as_nanos);
        let start = match self.is_random {
            true => Pcg64Mcg::seed_from_u64(seed.wrapping_add(time / every))
                .random_range(0..=every - lasts),
            false => every - lasts,
        };
        (start..start + lasts).contains(&(time % every))
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Lost(DropReason),
    /// With a number that picks the bit.
    Corrupted(u32),
    Duplicated,
}

pub struct Faults {
    is_in_burst: bool,
    seed: u64,
}

impl Faults {
    pub fn new(seed: u64) -> Self {
        Self { is_in_burst: false, seed: Pcg64Mcg::seed_from_u64(!seed).random() }
    }

    /// `traced_loss` is a further probability of loss.
    pub fn draw(
        &mut self,
        params: &Params,
        sent: Time,
        traced_loss: f64,
        random: &mut Pcg64Mcg,
    ) -> Option<Fault> {
        let mut bernoulli =
            |probability: f64| probability > 0.0 && random.random::<f64>() < probability;
        let is_out = |outage: Outage| outage.covers(sent, self.seed);
        let mut loss = params.loss;
        if let Some(burst) = params.burst_loss {
            self.is_in_burst ^= bernoulli(if self.is_in_burst { burst.leave } else { burst.enter });
            loss = if self.is_in_burst { burst.loss } else { loss };
        }
        if params.is_down || params.outage.is_some_and(is_out) {
            Some(Fault::Lost(DropReason::Outage))
        } else if bernoulli(loss) || bernoulli(traced_loss) {
            Some(Fault::Lost(DropReason::Loss))
        } else if bernoulli(params.corrupt) {
            Some(Fault::Corrupted(random.random()))
        } else {
            bernoulli(params.duplicate).then_some(Fault::Duplicated)
        }
    }
}
