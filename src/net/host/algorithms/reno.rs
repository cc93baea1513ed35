//! TCP Reno: Tahoe with fast retransmit, and a fast recovery that skips slow start.

use super::Algorithm;
use super::tahoe::Tahoe;
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section};

pub const HELP: &str = "Tahoe with fast retransmit and fast recovery";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    Ok(Algorithm::of(Reno(Tahoe::read(keys)?)))
}

#[derive(Clone, Default)]
pub struct Reno(pub(super) Tahoe);

impl Controller for Reno {
    fn window(&self) -> f64 {
        self.0.window
    }

    fn on_ack(&mut self, ack: &Ack) {
        self.0.on_ack(ack);
    }

    fn on_loss(&mut self, loss: &Loss) {
        if loss.is_timeout {
            self.0.on_loss(loss);
        } else if self.0.episodes.begins(loss.now, loss.sent_at) {
            self.0.scale_down(0.5);
        }
    }
}
