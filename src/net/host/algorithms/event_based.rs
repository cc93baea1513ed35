//! Each quench multiplies the rate by less than one, and each packet sent by more.

use super::{Algorithm, fraction, growth};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section};
use crate::net::units::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub per_second: f64,
    pub slow_down: f64,
    pub speed_up: f64,
}

pub const HELP: &str = "Slows at each quench, and speeds up with each packet";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let (slow_down, speed_up) =
        (keys.or("slow_down", 0.9, fraction)?, keys.or("speed_up", 1.002, growth)?);
    let params = Params { per_second, slow_down, speed_up };
    Ok(Algorithm { heeds_quench: true, ..Algorithm::new(move |_, _| EventBased::new(params)) })
}

pub struct EventBased {
    params: Params,
    pacer: Pacer,
}

impl EventBased {
    pub fn new(params: Params) -> Self {
        Self { params, pacer: Pacer::new(params.per_second) }
    }
}

impl Controller for EventBased {
    fn next_send(&self) -> Time {
        self.pacer.next_send()
    }

    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
        self.pacer.scale(self.params.speed_up);
    }

    fn on_quench(&mut self, _: Time) {
        self.pacer.scale(self.params.slow_down);
    }
}
