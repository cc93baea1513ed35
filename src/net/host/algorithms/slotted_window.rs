//! Count the quenches among the last so many packets, and set the rate from that count.

use super::{Algorithm, growth};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section, value};
use crate::net::units::Time;

/// The most that one window's quenches may take off the rate.
const DEEPEST_CUT: f64 = 0.5;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub per_second: f64,
    /// Packets in a window.
    pub slots: u32,
    /// The factor for a window without a quench.
    pub speed_up: f64,
}

pub const HELP: &str = "Sets its rate by the quenches in each run of packets";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let (slots, speed_up) =
        (keys.or("slots", 32, value::integer(1..=1_000_000))?, keys.or("speed_up", 1.02, growth)?);
    let params = Params { per_second, slots, speed_up };
    Ok(Algorithm { heeds_quench: true, ..Algorithm::new(move |_, _| SlottedWindow::new(params)) })
}

pub struct SlottedWindow {
    params: Params,
    pacer: Pacer,
    sent: u32,
    quenches: u32,
}

impl SlottedWindow {
    pub fn new(params: Params) -> Self {
        Self { params, pacer: Pacer::new(params.per_second), sent: 0, quenches: 0 }
    }
}

impl Controller for SlottedWindow {
    fn next_send(&self) -> Time {
        self.pacer.next_send()
    }

    /// The share of packets that were quenched is the share of the rate that was too much.
    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
        self.sent += 1;
        if self.sent == self.params.slots {
            self.pacer.scale(match self.quenches {
                0 => self.params.speed_up,
                quenches => 1.0 - (f64::from(quenches) / f64::from(self.sent)).min(DEEPEST_CUT),
            });
            (self.sent, self.quenches) = (0, 0);
        }
    }

    fn on_quench(&mut self, _: Time) {
        self.quenches = self.quenches.saturating_add(1);
    }
}
