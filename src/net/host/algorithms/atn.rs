//! The sending transport's back-off of the ATN paper, §3.1.1.

use super::{Algorithm, Episodes, window};
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Span, Time};

pub const HELP: &str = "Slow start that also heeds source quench";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    // The paper's α.
    let threshold = keys.or("initial_threshold", 16.0, window)?;
    let heeds_quench = keys.or("heed_quench", true, value::boolean)?;
    let first = Atn { heeds_quench, window: 1.0, threshold, ..Atn::default() };
    Ok(Algorithm { heeds_quench, ..Algorithm::of(first) })
}

#[derive(Clone, Default)]
struct Atn {
    heeds_quench: bool,
    window: f64,
    threshold: f64,
    acked: f64,
    rtt: Span,
    episodes: Episodes,
}

impl Atn {
    /// Signals about one window begin one phase, or the threshold would be halved from one.
    fn begin_phase(&mut self, now: Time, sent_at: Time) {
        if self.episodes.begins(now, sent_at) {
            self.threshold = (self.window / 2.0).floor().max(1.0);
            (self.window, self.acked) = (1.0, 0.0);
        }
    }
}

impl Controller for Atn {
    fn window(&self) -> f64 {
        self.window
    }

    fn has_fast_retransmit(&self) -> bool {
        false
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.rtt = ack.rtt();
        if self.window >= ack.credit {
            return;
        }
        if self.window < self.threshold {
            self.window = (self.window + ack.advanced as f64).min(self.threshold).min(ack.credit);
            return;
        }
        self.acked += ack.advanced as f64;
        if self.acked > self.window {
            self.acked -= self.window;
            self.window += 1.0;
        }
    }

    fn on_loss(&mut self, loss: &Loss) {
        self.begin_phase(loss.now, loss.sent_at);
    }

    fn on_quench(&mut self, now: Time) {
        if self.heeds_quench {
            self.begin_phase(now, Time::ZERO + (now.since_start() - self.rtt));
        }
    }
}
