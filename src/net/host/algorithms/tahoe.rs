//! TCP Tahoe, as the lecture gives it: slow start, additive increase, and a window of one after a
//! timeout.

use super::{Algorithm, Episodes, window};
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section};

/// RFC 5681 §3.1.
const SMALLEST_THRESHOLD: f64 = 2.0;

pub const HELP: &str = "Slow start and congestion avoidance, with timeouts alone";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    Tahoe::read(keys).map(Algorithm::of)
}

#[derive(Clone, Default)]
pub struct Tahoe {
    pub(super) window: f64,
    pub(super) threshold: f64,
    pub(super) episodes: Episodes,
    /// Whether there has been a timeout since the cumulative ACK last moved.
    pub(super) has_timed_out: bool,
}

impl Tahoe {
    pub(super) fn read(keys: &mut Section<'_>) -> Read<Self> {
        Ok(Self {
            window: keys.or("initial_window", 1.0, window)?,
            threshold: keys.or("initial_threshold", f64::INFINITY, window)?,
            ..Self::default()
        })
    }

    pub(super) fn is_in_slow_start(&self) -> bool {
        self.window < self.threshold
    }

    pub(super) fn grow(&mut self, ack: &Ack) {
        if ack.advanced > 0 {
            let step = if self.is_in_slow_start() { 1.0 } else { 1.0 / self.window };
            self.window = (self.window + step).min(ack.credit.max(1.0));
        }
    }

    pub(super) fn note_progress(&mut self, ack: &Ack) {
        self.has_timed_out &= ack.advanced == 0;
    }

    /// A repeated timeout leaves the threshold as it is (RFC 5681 §3.1).
    pub(super) fn time_out(&mut self, factor: f64) {
        if !std::mem::replace(&mut self.has_timed_out, true) {
            self.scale_down(factor);
        }
        self.window = 1.0;
    }

    /// Sets the window and the threshold to `factor` of the window.
    pub(super) fn scale_down(&mut self, factor: f64) {
        self.threshold = (self.window * factor).max(SMALLEST_THRESHOLD);
        self.window = self.window.min(self.threshold);
    }
}

impl Controller for Tahoe {
    fn window(&self) -> f64 {
        self.window
    }

    fn has_fast_retransmit(&self) -> bool {
        false
    }

    /// A mark halves the window, once an RTT (RFC 3168 §6.1.2).
    fn on_ack(&mut self, ack: &Ack) {
        self.note_progress(ack);
        if ack.is_marked && self.episodes.begins(ack.now, ack.sent_at) {
            self.scale_down(0.5);
        } else if self.episodes.is_after(ack.sent_at) {
            self.grow(ack);
        }
    }

    fn on_loss(&mut self, loss: &Loss) {
        if self.episodes.begins(loss.now, loss.sent_at) {
            self.time_out(0.5);
        }
    }
}
