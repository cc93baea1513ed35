//! Each quench multiplies the rate by less than one, and each packet sent by more.

use super::{Algorithm, fraction, growth};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section};
use crate::net::units::Time;

pub const HELP: &str = "Slows at each quench, and speeds up with each packet";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let slow_down = keys.or("slow_down", 0.9, fraction)?;
    let speed_up = keys.or("speed_up", 1.002, growth)?;
    Ok(Algorithm::heeding_quench(EventBased { slow_down, speed_up, pacer: Pacer::new(per_second) }))
}

#[derive(Clone)]
struct EventBased {
    slow_down: f64,
    speed_up: f64,
    pacer: Pacer,
}

impl Controller for EventBased {
    fn next_send(&self) -> Time {
        self.pacer.next_send()
    }

    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
        self.pacer.scale(self.speed_up);
    }

    fn on_quench(&mut self, _: Time) {
        self.pacer.scale(self.slow_down);
    }
}
