//! A constant rate, whatever happens: Zhang's null algorithm.

use super::Algorithm;
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section};
use crate::net::units::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub per_second: f64,
}

pub const HELP: &str = "A rate that never changes";

pub fn read(_: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let params = Params { per_second };
    Ok(Algorithm::new(move |_, _| Constant::new(params)))
}

pub struct Constant(Pacer);

impl Constant {
    pub fn new(params: Params) -> Self {
        Self(Pacer::new(params.per_second))
    }
}

impl Controller for Constant {
    fn next_send(&self) -> Time {
        self.0.next_send()
    }

    fn on_send(&mut self, now: Time) {
        self.0.on_send(now);
    }
}
