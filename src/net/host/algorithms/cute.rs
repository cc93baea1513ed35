//! Jain's CUTE: congestion control using timeouts at the end-to-end layer.

use super::{Algorithm, window};
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section, value};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    /// The most, besides the receiver's credit. The paper suggests three times the hops.
    pub pipe_size: f64,
    pub min_window: f64,
    pub initial_window: f64,
    /// Packets acknowledged for each increase. `None` is the window's worth: the parabolic rise.
    pub increase_every: Option<u64>,
    pub decrease: Decrease,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Decrease {
    /// To the minimum.
    Sudden,
    /// By one.
    Gradual,
    /// By half.
    Binary,
}

pub const HELP: &str = "Raises its window slowly, and starts again after a timeout";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    use Decrease::{Binary, Gradual, Sudden};

    let params = Params {
        pipe_size: keys.or("pipe_size", f64::INFINITY, window)?,
        min_window: keys.or("min_window", 1.0, window)?,
        initial_window: keys.or("initial_window", 1.0, window)?,
        increase_every: keys.or(
            "increase_every",
            None,
            value::unless("window", value::integer(1..=1 << 40)),
        )?,
        decrease: keys.or(
            "on_timeout",
            Sudden,
            value::choice(&[("sudden", Sudden), ("gradual", Gradual), ("binary", Binary)]),
        )?,
    };
    Ok(Algorithm::new(move |_, _| Cute::new(params)))
}

pub struct Cute {
    params: Params,
    window: f64,
    acked_since_change: u64,
}

impl Cute {
    pub fn new(params: Params) -> Self {
        let window = params.initial_window.min(params.pipe_size).max(params.min_window);
        Self { params, window, acked_since_change: 0 }
    }

    fn change_to(&mut self, window: f64) {
        self.window = window.max(self.params.min_window);
        self.acked_since_change = 0;
    }
}

impl Controller for Cute {
    fn window(&self) -> f64 {
        self.window
    }

    fn has_fast_retransmit(&self) -> bool {
        false
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.acked_since_change += ack.advanced;
        if self.acked_since_change >= self.params.increase_every.unwrap_or(self.window as u64) {
            self.change_to((self.window + 1.0).min(self.params.pipe_size).min(ack.credit));
        }
    }

    /// Every timeout counts, even among packets that were lost together.
    fn on_loss(&mut self, _: &Loss) {
        self.change_to(match self.params.decrease {
            Decrease::Sudden => self.params.min_window,
            Decrease::Gradual => self.window - 1.0,
            Decrease::Binary => (self.window / 2.0).floor(),
        });
    }
}
