//! Count the quenches among the last so many packets, and set the rate from that count.

use super::{Algorithm, growth};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section, value};
use crate::net::units::Time;

/// The most that one window's quenches may take off the rate.
const DEEPEST_CUT: f64 = 0.5;

pub const HELP: &str = "Sets its rate by the quenches in each run of packets";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let slots = keys.or("slots", 32, value::integer(1..=1_000_000))?;
    let (speed_up, pacer) = (keys.or("speed_up", 1.02, growth)?, Pacer::new(per_second));
    Ok(Algorithm::heeding_quench(SlottedWindow { slots, speed_up, pacer, sent: 0, quenches: 0 }))
}

#[derive(Clone)]
struct SlottedWindow {
    /// Packets in a window.
    slots: u32,
    /// The factor for a window without a quench.
    speed_up: f64,
    pacer: Pacer,
    sent: u32,
    quenches: u32,
}

impl Controller for SlottedWindow {
    fn next_send(&self) -> Time {
        self.pacer.next_send()
    }

    /// The share of packets that were quenched is the share of the rate that was too much.
    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
        self.sent += 1;
        if self.sent == self.slots {
            self.pacer.scale(match self.quenches {
                0 => self.speed_up,
                quenches => 1.0 - (f64::from(quenches) / f64::from(self.sent)).min(DEEPEST_CUT),
            });
            (self.sent, self.quenches) = (0, 0);
        }
    }

    fn on_quench(&mut self, _: Time) {
        self.quenches = self.quenches.saturating_add(1);
    }
}
