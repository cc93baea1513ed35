//! A constant rate, whatever happens: Zhang's null algorithm.

use super::Algorithm;
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section};
use crate::net::units::Time;

pub const HELP: &str = "A rate that never changes";

pub fn read(_: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    Ok(Algorithm::of(Constant(Pacer::new(per_second))))
}

#[derive(Clone)]
struct Constant(Pacer);

impl Controller for Constant {
    fn next_send(&self) -> Time {
        self.0.next_send()
    }

    fn on_send(&mut self, now: Time) {
        self.0.on_send(now);
    }
}
