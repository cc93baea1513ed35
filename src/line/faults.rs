//! What can befall a segment once it has been sent.

use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use crate::units::{Span, Time};
use crate::wire::DropReason;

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

/// The line is down for the end of each period.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Outage {
    pub every: Span,
    pub lasts: Span,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Lost(DropReason),
    /// With a number that picks the bit.
    Corrupted(u32),
    Duplicated,
}

#[derive(Default)]
pub struct Faults {
    is_in_burst: bool,
}

impl Faults {
    pub fn draw(&mut self, params: &Params, sent: Time, random: &mut Pcg64Mcg) -> Option<Fault> {
        let mut chance =
            |probability: f64| probability > 0.0 && random.random::<f64>() < probability;
        let is_out = |Outage { every, lasts }| {
            sent.since_start().as_nanos() % every.as_nanos() >= (every - lasts).as_nanos()
        };
        let mut loss = params.loss;
        if let Some(burst) = params.burst_loss {
            self.is_in_burst ^= chance(if self.is_in_burst { burst.leave } else { burst.enter });
            loss = if self.is_in_burst { burst.loss } else { loss };
        }
        if params.is_down || params.outage.is_some_and(is_out) {
            Some(Fault::Lost(DropReason::Outage))
        } else if chance(loss) {
            Some(Fault::Lost(DropReason::Loss))
        } else if chance(params.corrupt) {
            Some(Fault::Corrupted(random.random()))
        } else {
            chance(params.duplicate).then_some(Fault::Duplicated)
        }
    }
}
