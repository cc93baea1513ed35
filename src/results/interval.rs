//! What a port and its flows did between two readings of its statistics.

use super::Quantity;
use crate::router::stats::{FlowStats, PortStats, Tally};
use crate::units::Span;

#[derive(Clone, Copy)]
pub struct Interval<'a> {
    pub before: &'a PortStats,
    pub after: &'a PortStats,
}

/// One flow's part in an interval.
pub struct FlowInterval<'a> {
    pub flow: &'a FlowStats,
    pub bits_per_second: f64,
    pub queue_delay: Option<Span>,
}

impl<'a> Interval<'a> {
    /// A value for which nothing was measured is not a number.
    pub fn port_values(self) -> [(Quantity, f64); 6] {
        [
            (Quantity::RateBps, self.bits_per_second()),
            (Quantity::Queue, self.after.queued_packets as f64),
            (Quantity::AverageQueue, self.after.average_queue),
            (Quantity::DelayMs, self.queue_delay().map_or(f64::NAN, Span::as_millis_f64)),
            (Quantity::MarksPerS, self.per_second(|port| port.counters.marked)),
            (Quantity::DropsPerS, self.per_second(|port| port.dropped_going(false))),
        ]
    }

    pub fn count(self, field: impl Fn(&PortStats) -> u64) -> u64 {
        field(self.after).saturating_sub(field(self.before))
    }

    pub fn per_second(self, field: impl Fn(&PortStats) -> u64) -> f64 {
        self.count(field) as f64 / self.seconds()
    }

    /// Of what the line sent and did not lose. Counting it before the delay leaves out how
    /// punctually it was written.
    pub fn bits_per_second(self) -> f64 {
        self.rate_of(self.count(|port| port.counters.tx_bytes.saturating_add(port.in_flight_bytes)))
    }

    /// The mean, over the packets that left the queue for the line.
    pub fn queue_delay(self) -> Option<Span> {
        self.after.waits.mean_since(&self.before.waits)
    }

    /// The flows that are new, or that both readings list.
    pub fn flows(self) -> impl Iterator<Item = FlowInterval<'a>> {
        self.after.flows.iter().filter_map(move |flow| {
            let key = flow.flow()?;
            // A younger row has replaced one that was given up.
            let is_same_row = |old: &&FlowStats| {
                old.flow() == Some(key)
                    && old.age_s <= flow.age_s
                    && old.tally.tx_bytes <= flow.tally.tx_bytes
            };
            let earlier = match self.before.flows.iter().find(is_same_row) {
                Some(old) => old.tally,
                None if flow.age_s <= self.seconds() => Tally::default(),
                None => return None,
            };
            let sent = |tally: &Tally| tally.tx_bytes.saturating_add(tally.in_flight_bytes);
            Some(FlowInterval {
                flow,
                bits_per_second: self.rate_of(sent(&flow.tally).saturating_sub(sent(&earlier))),
                queue_delay: flow.tally.queue_delay_us.mean_since(&earlier.queue_delay_us),
            })
        })
    }

    fn seconds(self) -> f64 {
        self.after.time_s - self.before.time_s
    }

    /// Only whole packets are counted, so the time is that between two packets' starts too.
    fn rate_of(self, bytes: u64) -> f64 {
        match self.seconds() + self.before.sending_s - self.after.sending_s {
            // One packet has filled the whole interval.
            ..1e-7 => f64::NAN,
            seconds => bytes as f64 * 8.0 / seconds,
        }
    }
}
