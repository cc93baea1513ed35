//! On a quench, stop for a while, and then go on as fast as before.

use super::{Algorithm, time};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section};
use crate::net::units::{Span, Time};

pub const HELP: &str = "Pauses at each quench";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    let pause = keys.or("pause", Span::millis(100), time)?;
    Ok(Algorithm::heeding_quench(BangBang { pause, pacer: Pacer::new(per_second) }))
}

#[derive(Clone)]
struct BangBang {
    pause: Span,
    pacer: Pacer,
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
