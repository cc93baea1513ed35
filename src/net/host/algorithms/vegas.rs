//! TCP Vegas: it reads its own queue from the RTT, and keeps that to a few packets.

use super::Algorithm;
use super::reno::Reno;
use super::tahoe::Tahoe;
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Span, Time};

pub const HELP: &str = "Keeps a few packets queued, by their delay";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    let alpha = keys.or("alpha", 2.0, value::number(0.0..=1e6))?;
    let beta = keys.or("beta", alpha + 2.0, value::number(alpha..=2e6))?;
    Ok(Algorithm::of(Vegas { alpha, beta, reno: Reno(Tahoe::read(keys)?), ..Vegas::default() }))
}

#[derive(Clone, Default)]
struct Vegas {
    /// The window grows with fewer packets queued than `alpha`, and shrinks with more than `beta`.
    alpha: f64,
    beta: f64,
    /// Handles losses and marks.
    reno: Reno,
    base_rtt: Option<Span>,
    round_began: Time,
    /// Slow start doubles only every other round, so that the round between gives a fair sample.
    is_doubling: bool,
}

impl Controller for Vegas {
    fn window(&self) -> f64 {
        self.reno.window()
    }

    fn on_ack(&mut self, ack: &Ack) {
        let base = self.base_rtt.map_or(ack.rtt(), |base| base.min(ack.rtt()));
        self.base_rtt = Some(base);
        self.reno.0.note_progress(ack);
        if ack.is_marked || (self.is_doubling && self.reno.0.is_in_slow_start()) {
            self.reno.on_ack(ack);
        }
        if ack.sent_at < self.round_began {
            return;
        }
        self.round_began = ack.now;
        self.is_doubling = !self.is_doubling;

        let tcp = &mut self.reno.0;
        let queued = tcp.window * (1.0 - base.as_secs_f64() / ack.rtt().as_secs_f64().max(1e-9));
        if tcp.is_in_slow_start() {
            if queued > self.alpha {
                tcp.scale_down(1.0 - (queued - self.alpha) / tcp.window);
            }
        } else if queued < self.alpha {
            tcp.window = (tcp.window + 1.0).min(ack.credit.max(1.0));
        } else if queued > self.beta {
            tcp.scale_down(1.0 - 1.0 / tcp.window);
        }
    }

    fn on_loss(&mut self, loss: &Loss) {
        self.reno.on_loss(loss);
    }
}
