//! A constant rate, whatever happens: Zhang's null algorithm.

use crate::host::Controller;
use crate::host::pacer::Pacer;
use crate::units::Time;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub per_second: f64,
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
