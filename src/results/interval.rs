//! What a port and its flows did between two readings of its statistics.

use super::Quantity;
use crate::net::router::stats::{Buckets, FlowStats, PortStats, Tally};
use crate::net::units::Span;

#[derive(Clone, Copy)]
pub struct Interval<'a> {
    pub before: &'a PortStats,
    pub after: &'a PortStats,
}

/// One flow's part in an interval.
pub struct FlowInterval<'a> {
    pub flow: &'a FlowStats,
    /// Its tally at the start.
    pub earlier: Tally,
    pub bits_per_second: f64,
    pub queue_delay: Option<Span>,
}

impl<'a> Interval<'a> {
    /// A value for which nothing was measured is not a number.
    pub fn port_values(self) -> [(Quantity, f64); 7] {
        [
            (Quantity::CapacityBps, self.capacity_bits_per_second()),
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

    /// As the rate does, this counts what is still in the delay.
    pub fn packets(self) -> u64 {
        self.count(|port| port.counters.tx_packets.saturating_add(port.in_flight_packets))
    }

    /// The packets that the port has sent or dropped.
    pub fn offered(self) -> u64 {
        self.packets().saturating_add(self.count(|port| port.dropped_going(false)))
    }

    /// Not a number for a line with no rate.
    pub fn utilisation(self) -> f64 {
        // To the nanosecond, so that a line with a rate divides by the very time that passed.
        let offered =
            Span::from_secs_f64(self.after.capacity_seconds - self.before.capacity_seconds);
        let busy = self.after.busy_seconds - self.before.busy_seconds;
        match self.after.rate_bps.is_some() || busy > 0.0 {
            true => (busy / offered.as_secs_f64()).clamp(0.0, 1.0),
            false => f64::NAN,
        }
    }

    /// What the line could have carried. The first release recorded that only as a time.
    fn capacity_bits_per_second(self) -> f64 {
        let Some(rate) = self.after.rate_bps else { return f64::NAN };
        let bits = match self.after.capacity_bytes.zip(self.before.capacity_bytes) {
            Some((after, before)) => (after - before) * 8.0,
            None => (self.after.capacity_seconds - self.before.capacity_seconds) * rate as f64,
        };
        (bits / self.seconds()).round()
    }

    pub fn delays(self) -> Buckets {
        self.after.queue_delay_buckets.since(&self.before.queue_delay_buckets)
    }

    /// The percentiles are finer than the buckets, but are of all packets since the daemon started.
    pub fn queue_delay_p99(self) -> Option<Span> {
        let whole = self.after.queue_delay_us.filter(|_| self.before.queue_delay_us.is_none());
        let bucket = || {
            Some(
                self.delays()
                    .shares()
                    .find(|(_, share)| *share >= 0.99)?
                    .0
                    .min(self.after.queue_delay_us?.max),
            )
        };
        whole.map(|delay| delay.p99).or_else(bucket).map(Span::micros)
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

            Some(FlowInterval {
                flow,
                earlier,
                bits_per_second: self
                    .rate_of(flow.tally.sent_bytes().saturating_sub(earlier.sent_bytes())),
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
