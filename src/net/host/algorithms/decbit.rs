//! The user policy of Ramakrishnan and Jain, §5, with the variants that the paper rejects.

use super::{Algorithm, fraction, window};
use crate::net::host::pacer::Pacer;
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section, value};
use crate::net::units::Time;
use crate::net::wire::Ecn;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub increase: f64,
    pub decrease: Decrease,
    /// The share of set bits from which the window comes down (§5.3).
    pub cutoff: f64,
    pub frequency: Frequency,
    /// Whether the bits of the previous window's packets count too (§5.2).
    pub uses_all_bits: bool,
    /// Whether the window is cut to a whole number at each change (§5.4).
    pub is_integer: bool,
    /// Whether the window is spread over the RTT, which the paper does not do. Otherwise it
    /// travels as one train, and a sender whose train follows another's takes more of the marks.
    pub is_paced: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decrease {
    Multiply(f64),
    Subtract(f64),
}

/// How many ACKs pass between decisions (§5.1).
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Frequency {
    TwoWindows,
    OneWindow,
    EveryAck,
}

pub const HELP: &str = "Raises its window by one, and cuts it by an eighth when half is marked";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    use Frequency::{EveryAck, OneWindow, TwoWindows};

    let factor = Decrease::Multiply(keys.or("decrease", 0.875, fraction)?);
    let step = keys.get("decrease_step", value::number(0.01..=1e6))?;
    if step.is_some() && keys.has("decrease") {
        return Err(keys.fault("decrease_step", "give this or `decrease`, not both"));
    }
    let frequencies = [("two_windows", TwoWindows), ("window", OneWindow), ("ack", EveryAck)];
    let window = keys.or("initial_window", 1.0, window)?;
    let params = Params {
        increase: keys.or("increase", 1.0, value::number(0.01..=1e6))?,
        decrease: step.map_or(factor, Decrease::Subtract),
        cutoff: keys.or("cutoff", 0.5, value::percentage)?,
        frequency: keys.or("decide_every", TwoWindows, value::choice(&frequencies))?,
        uses_all_bits: keys.or("use_all_bits", false, value::boolean)?,
        is_integer: keys.or("integer_window", false, value::boolean)?,
        is_paced: keys.or("pace", true, value::boolean)?,
    };
    let pacer = Pacer::new(f64::INFINITY);
    let first =
        Decbit { params, window, previous: 0, acks: 0, examined: 0, set: 0, rtt: None, pacer };
    Ok(Algorithm { usual_ecn: Ecn::Ect0, ..Algorithm::of(first) })
}

#[derive(Clone)]
struct Decbit {
    params: Params,
    window: f64,
    /// Wp, in whole packets.
    previous: u64,
    acks: u64,
    examined: u64,
    set: u64,
    /// The mean, in seconds. Not the timer's, whose weight the `timer` key changes.
    rtt: Option<f64>,
    pacer: Pacer,
}

impl Decbit {
    fn pace(&mut self, ack: &Ack) {
        let sample = ack.rtt().as_secs_f64();
        let mean = self.rtt.map_or(sample, |mean| mean + (sample - mean) / 8.0);
        self.rtt = Some(mean);
        self.pacer.set_rate(self.window.round() / mean);
    }

    fn change_to(&mut self, window: f64) {
        self.previous = self.window.round() as u64;
        self.window = if self.params.is_integer { window.floor() } else { window }.max(1.0);
        (self.acks, self.examined, self.set) = (0, 0, 0);
    }
}

impl Controller for Decbit {
    fn window(&self) -> f64 {
        self.window
    }

    fn next_send(&self) -> Time {
        self.pacer.next_send()
    }

    fn has_fast_retransmit(&self) -> bool {
        false
    }

    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
    }

    fn on_ack(&mut self, ack: &Ack) {
        if self.params.is_paced {
            self.pace(ack);
        }
        let current = self.window.round() as u64;
        let (skipped, wanted) = match self.params.frequency {
            Frequency::TwoWindows => (self.previous, current),
            Frequency::OneWindow => (0, current),
            Frequency::EveryAck => (0, 1),
        };
        self.acks += 1;
        if self.acks > skipped || self.params.uses_all_bits {
            self.examined += 1;
            self.set += u64::from(ack.is_marked);
        }
        if self.acks < skipped + wanted {
            return;
        }
        let is_congested = self.set as f64 >= self.params.cutoff * self.examined as f64;
        self.change_to(match (is_congested, self.params.decrease) {
            (false, _) => (self.window + self.params.increase).min(ack.credit),
            (true, Decrease::Multiply(factor)) => self.window * factor,
            (true, Decrease::Subtract(step)) => self.window - step,
        });
    }

    /// The paper leaves loss to CUTE.
    fn on_loss(&mut self, _: &Loss) {
        self.change_to(1.0);
    }
}
