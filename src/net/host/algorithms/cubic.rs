//! CUBIC (RFC 9438), without HyStart.

use super::Algorithm;
use super::tahoe::Tahoe;
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section};
use crate::net::units::Time;

const C: f64 = 0.4;
const BETA: f64 = 0.7;
/// The additive increase that matches Reno's mean rate (§4.3).
const ALPHA: f64 = 3.0 * (1.0 - BETA) / (1.0 + BETA);

pub const HELP: &str = "Grows as a cubic of the time since the last loss";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    Ok(Algorithm::of(Cubic { tcp: Tahoe::read(keys)?, ..Cubic::default() }))
}

#[derive(Clone, Default)]
struct Cubic {
    tcp: Tahoe,
    /// The window at the last congestion.
    plateau: f64,
    /// When the present rise began, and the seconds from then to the plateau.
    epoch: Option<(Time, f64)>,
    reno_window: f64,
}

impl Cubic {
    fn back_off(&mut self, now: Time, sent_at: Time) -> bool {
        let is_new = self.tcp.episodes.begins(now, sent_at);
        if is_new {
            // Fast convergence (§4.7): a flow that is losing ground gives up more.
            let window = self.tcp.window;
            self.plateau = if window < self.plateau { window * (1.0 + BETA) / 2.0 } else { window };
            self.epoch = None;
            self.tcp.scale_down(BETA);
        }
        is_new
    }
}

impl Controller for Cubic {
    fn window(&self) -> f64 {
        self.tcp.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.tcp.note_progress(ack);
        if ack.is_marked && self.back_off(ack.now, ack.sent_at)
            || ack.advanced == 0
            || !self.tcp.episodes.is_after(ack.sent_at)
        {
            return;
        }
        if self.tcp.is_in_slow_start() {
            return self.tcp.on_ack(ack);
        }
        let window = self.tcp.window;
        let (began, to_plateau) = *self.epoch.get_or_insert_with(|| {
            (self.plateau, self.reno_window) = (self.plateau.max(window), window);
            (ack.now, ((self.plateau - window) / C).cbrt())
        });
        let ahead = (ack.now - began + ack.rtt()).as_secs_f64();
        let target = (C * (ahead - to_plateau).powi(3) + self.plateau).clamp(window, 1.5 * window);
        self.reno_window += ALPHA / window;
        self.tcp.window =
            (window + (target - window) / window).max(self.reno_window).min(ack.credit.max(1.0));
    }

    fn on_loss(&mut self, loss: &Loss) {
        if !loss.is_timeout {
            self.back_off(loss.now, loss.sent_at);
        } else if self.tcp.episodes.begins(loss.now, loss.sent_at) {
            // §4.8: the next rise starts from where slow start ends.
            (self.plateau, self.epoch) = (0.0, None);
            self.tcp.time_out(BETA);
        }
    }
}
