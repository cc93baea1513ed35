//! With each packet the gap `d` becomes `d + k1 - k2 (t - T)`, where `T` is the last quench's time.

use super::{Algorithm, time};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Span, Time};

pub const HELP: &str = "Speeds up faster the longer ago it was quenched";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    // A hundredth of the first gap, and a sign that turns a tenth of a second after a quench.
    let k1 = keys.or("k1", Span::from_secs_f64(0.01 / per_second), time)?;
    let k2 = keys.or("k2", k1.as_secs_f64() * 10.0, value::number(0.0..=1e3))?;
    let pacer = Pacer::new(per_second);
    Ok(Algorithm::heeding_quench(TimeDependent { k1, k2, pacer, quenched_at: None }))
}

#[derive(Clone)]
struct TimeDependent {
    k1: Span,
    k2: f64,
    pacer: Pacer,
    quenched_at: Option<Time>,
}

impl Controller for TimeDependent {
    fn next_send(&self) -> Time {
        self.pacer.next_send()
    }

    fn on_send(&mut self, now: Time) {
        self.pacer.on_send(now);
        if let Some(quenched_at) = self.quenched_at {
            let change = self.k1.as_secs_f64() - self.k2 * (now - quenched_at).as_secs_f64();
            self.pacer.set_rate(1.0 / (1.0 / self.pacer.per_second + change).max(1e-9));
        }
    }

    fn on_quench(&mut self, now: Time) {
        self.quenched_at = Some(now);
    }
}
