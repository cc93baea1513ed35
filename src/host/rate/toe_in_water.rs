//! Before speeding up, send a short fast burst to see how full the queue is.

use crate::host::Controller;
use crate::host::pacer::Pacer;
use crate::units::{Span, Time};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub per_second: f64,
    /// Extra packets in a probe.
    pub burst: u32,
    /// Between probes. It should exceed the round trip to the gateway.
    pub probe_interval: Span,
    pub slow_down: f64,
    pub speed_up: f64,
}

pub struct ToeInWater {
    params: Params,
    pacer: Pacer,
    probed_at: Time,
    burst_left: u32,
    /// Since the last probe.
    quenches: u32,
    /// Quenches that the last probe may be to blame for.
    excused: u32,
}

impl ToeInWater {
    pub fn new(params: Params) -> Self {
        Self {
            params,
            pacer: Pacer::new(params.per_second),
            probed_at: Time::ZERO,
            burst_left: 0,
            quenches: 0,
            excused: 0,
        }
    }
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
        if now - self.probed_at < self.params.probe_interval {
            return;
        }
        let was_calm = std::mem::take(&mut self.quenches) == 0;
        if was_calm && self.excused > 0 {
            self.pacer.scale(self.params.speed_up);
        }
        // After a quench the water is known to be cold, and needs no toe.
        let probes = was_calm && self.pacer.per_second < self.pacer.fastest;
        self.burst_left = if probes { self.params.burst } else { 0 };
        (self.probed_at, self.excused) = (now, self.burst_left);
    }

    fn on_quench(&mut self, _: Time) {
        self.quenches = self.quenches.saturating_add(1);
        if self.quenches > self.excused {
            self.pacer.scale(self.params.slow_down);
        }
    }
}
