//! Jain's CUTE: congestion control using timeouts at the end-to-end layer.

use super::{Algorithm, window};
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section, value};

#[derive(Clone, Copy)]
enum Decrease {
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

    let pipe_size = keys.or("pipe_size", f64::INFINITY, window)?;
    let min_window = keys.or("min_window", 1.0, window)?;
    let every = value::unless("window", value::integer(1..=1 << 40));
    let decreases = [("sudden", Sudden), ("gradual", Gradual), ("binary", Binary)];
    Ok(Algorithm::of(Cute {
        pipe_size,
        min_window,
        window: keys.or("initial_window", 1.0, window)?.min(pipe_size).max(min_window),
        increase_every: keys.or("increase_every", None, every)?,
        decrease: keys.or("on_timeout", Sudden, value::choice(&decreases))?,
        acked_since_change: 0,
    }))
}

#[derive(Clone)]
struct Cute {
    /// The most, besides the receiver's credit. The paper suggests three times the hops.
    pipe_size: f64,
    min_window: f64,
    /// Packets acknowledged for each increase. `None` is the window's worth: the parabolic rise.
    increase_every: Option<u64>,
    decrease: Decrease,
    window: f64,
    acked_since_change: u64,
}

impl Cute {
    fn change_to(&mut self, window: f64) {
        self.window = window.max(self.min_window);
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
        if self.acked_since_change >= self.increase_every.unwrap_or(self.window as u64) {
            self.change_to((self.window + 1.0).min(self.pipe_size).min(ack.credit));
        }
    }

    /// Every timeout counts, even among packets that were lost together.
    fn on_loss(&mut self, _: &Loss) {
        self.change_to(match self.decrease {
            Decrease::Sudden => self.min_window,
            Decrease::Gradual => self.window - 1.0,
            Decrease::Binary => (self.window / 2.0).floor(),
        });
    }
}
