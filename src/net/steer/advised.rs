//! Holding a host pair to BP-BL advice by the windows of its connections.

use std::collections::BTreeMap;

use crate::net::host::table::Allowance;
use crate::net::units::{Span, Time};
use crate::net::wire::Flow;

/// A connection counts as sending if it has sent in this period or the last.
const PERIOD: Span = Span::millis(250);
/// A window is this much over the advised rate, and the pair's lead over its schedule takes that
/// back. So rounding, or an RTT that was measured short, costs nothing.
const GENEROSITY: f64 = 1.25;
/// A change takes an RTT to show, so only this much of a lead is taken back in one.
const GAIN: f64 = 0.5;

/// The window of one of so many `senders` that share an allowance.
pub fn segments(allowance: Allowance, rtt: Span, senders: u32) -> f64 {
    let seconds = GENEROSITY * rtt.as_secs_f64() - GAIN * allowance.lead.as_secs_f64();
    allowance.packets_per_second * seconds / f64::from(senders.max(1)) + 1.0
}

/// How many connections of each host pair are sending. A connection counts once in a period.
#[derive(Default)]
pub struct Senders {
    period: u64,
    /// Of that period, and of the one before.
    counts: [BTreeMap<Flow, u32>; 2],
}

impl Senders {
    pub fn note_data(&mut self, now: Time, flow: Flow, counted_in: &mut u64) {
        let period = period_of(now).max(self.period);
        for _ in 0..(period - self.period).min(2) {
            self.counts.swap(0, 1);
            self.counts[0].clear();
        }
        self.period = period;
        if std::mem::replace(counted_in, period) != period {
            *self.counts[0].entry(flow.host_pair()).or_default() += 1;
        }
    }

    pub fn count(&self, now: Time, flow: Flow) -> u32 {
        let fresh = (self.period + 2).saturating_sub(period_of(now)) as usize;
        let counts = self.counts.iter().take(fresh);
        counts.filter_map(|counts| counts.get(&flow.host_pair()).copied()).max().unwrap_or(0)
    }
}

/// From one, so that a new connection has not been counted.
fn period_of(now: Time) -> u64 {
    1 + now.since_start().as_nanos() / PERIOD.as_nanos()
}
