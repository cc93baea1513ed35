//! A scalable sender after DCTCP (RFC 8257): it backs off in proportion to the share of marks.

use super::Algorithm;
use super::reno::Reno;
use super::tahoe::Tahoe;
use crate::net::host::{Ack, Controller, Loss};
use crate::net::keys::{Read, Section};
use crate::net::units::Time;
use crate::net::wire::Ecn;

/// The weight of an RTT's marks in the running share (§4.2).
const GAIN: f64 = 1.0 / 16.0;

pub const HELP: &str = "Cuts its window by the share of marks, and sends ECT(1)";

pub fn read(keys: &mut Section<'_>, _: f64) -> Read<Algorithm> {
    let first = Dctcp { reno: Reno(Tahoe::read(keys)?), alpha: 1.0, ..Dctcp::default() };
    Ok(Algorithm { usual_ecn: Ecn::Ect1, ..Algorithm::of(first) })
}

#[derive(Clone, Default)]
struct Dctcp {
    reno: Reno,
    alpha: f64,
    round_began: Time,
    acks: u32,
    marks: u32,
}

impl Controller for Dctcp {
    fn window(&self) -> f64 {
        self.reno.window()
    }

    /// It grows on every unmarked ACK, as TCP Prague does. Marks come every RTT, so a pause after
    /// each would stop it growing at all.
    fn on_ack(&mut self, ack: &Ack) {
        self.acks += 1;
        self.marks += u32::from(ack.is_marked);
        if ack.sent_at >= self.round_began {
            self.alpha += GAIN * (f64::from(self.marks) / f64::from(self.acks) - self.alpha);
            (self.round_began, self.acks, self.marks) = (ack.now, 0, 0);
        }
        let tcp = &mut self.reno.0;
        tcp.note_progress(ack);
        if !ack.is_marked {
            tcp.grow(ack);
        } else if tcp.episodes.begins(ack.now, ack.sent_at) {
            tcp.scale_down(1.0 - self.alpha / 2.0);
        }
    }

    fn on_loss(&mut self, loss: &Loss) {
        self.reno.on_loss(loss);
    }
}
