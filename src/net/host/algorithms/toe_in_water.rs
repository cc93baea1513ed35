//! Before speeding up, send a short fast burst to see how full the queue is.

use super::{Algorithm, fraction, growth, time};
use crate::net::host::Controller;
use crate::net::host::pacer::Pacer;
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Span, Time};

pub const HELP: &str = "Probes for a higher rate with short bursts";

pub fn read(keys: &mut Section<'_>, per_second: f64) -> Read<Algorithm> {
    Ok(Algorithm::heeding_quench(ToeInWater {
        pacer: Pacer::new(per_second),
        burst: keys.or("burst", 4, value::integer(1..=1000))?,
        probe_interval: keys.or("probe_interval", Span::millis(200), time)?,
        slow_down: keys.or("slow_down", 0.98, fraction)?,
        speed_up: keys.or("speed_up", 1.05, growth)?,
        ..ToeInWater::default()
    }))
}

#[derive(Clone, Default)]
struct ToeInWater {
    /// Extra packets in a probe.
    burst: u32,
    /// Between probes. It should exceed the RTT to the gateway.
    probe_interval: Span,
    slow_down: f64,
    speed_up: f64,
    pacer: Pacer,
    probed_at: Time,
    burst_left: u32,
    /// Since the last probe.
    quenches: u32,
    /// Quenches that the last probe may be to blame for.
    excused: u32,
}

impl Controller for ToeInWater {
    fn next_send(&self) -> Time {
        if self.burst_left > 0 { Time::ZERO } else { self.pacer.next_send() }
    }

    fn on_send(&mut self, now: Time) {
        if self.burst_left > 0 {
            self.burst_left -= 1;
            return;
        }
        self.pacer.on_send(now);
        if now - self.probed_at < self.probe_interval {
            return;
        }
        let was_calm = std::mem::take(&mut self.quenches) == 0;
        if was_calm && self.excused > 0 {
            self.pacer.scale(self.speed_up);
        }
        // After a quench the water is known to be cold, and needs no toe.
        let probes = was_calm && self.pacer.per_second < self.pacer.fastest;
        self.burst_left = if probes { self.burst } else { 0 };
        (self.probed_at, self.excused) = (now, self.burst_left);
    }

    fn on_quench(&mut self, _: Time) {
        self.quenches = self.quenches.saturating_add(1);
        if self.quenches > self.excused {
            self.pacer.scale(self.slow_down);
        }
    }
}
