//! On a quench, stop for a while, and then go on as fast as before.

use super::{Algorithm, time};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section};
use crate::net::units::{Span, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub per_second: f64,
    pub pause: Span,
}

pub const HELP: &str = "Pauses at each quench";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let params = Params { per_second, pause: keys.or("pause", Span::millis(100), time)? };
    Ok(Algorithm { heeds_quench: true, ..Algorithm::new(move |_, _| BangBang::new(params)) })
}

pub struct BangBang {
    pause: Span,
    pacer: Pacer,
}

impl BangBang {
    pub fn new(params: Params) -> Self {
        Self { pause: params.pause, pacer: Pacer::new(params.per_second) }
    }
}

impl Controller for BangBang {
    fn next_send(&self) -> Time {
        self.pacer.next_send()
    }

    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
    }

    fn on_quench(&mut self, now: Time) {
        self.pacer.paused_until = now + self.pause;
    }
}
