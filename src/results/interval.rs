//! What happened between two samples. Every figure that is a difference is taken here.

use std::collections::HashMap;
use std::sync::LazyLock;

use super::Quantity;
use crate::net::router::stats::{Buckets, FlowStats, PairStats, PortStats, Stats, Tally};
use crate::net::units::Span;

/// A run in which the router was late for more of the time than this measures the machine.
const MOST_BEHIND: f64 = 0.02;

/// Two readings of the same running totals.
#[derive(Clone, Copy, Default)]
pub struct Between<T> {
    pub before: T,
    pub after: T,
}

/// Of one port.
pub type Interval<'a> = Between<&'a PortStats>;

impl<T> Between<T> {
    pub fn count(self, field: impl Fn(T) -> u64) -> u64 {
        field(self.after).saturating_sub(field(self.before))
    }

    pub fn growth(self, field: impl Fn(T) -> f64) -> f64 {
        field(self.after) - field(self.before)
    }
}

impl Between<Tally> {
    pub fn queue_delay(self) -> Option<Span> {
        self.after.queue_delay_us.mean_since(&self.before.queue_delay_us)
    }
}

impl Between<&PairStats> {
    /// The mean of what it delivered, with the wait in the link's queue.
    pub fn delay(self) -> Option<Span> {
        let sum = self.count(|it| it.delay_us.saturating_add(it.waited_us));
        sum.checked_div(self.count(|it| it.packets)).map(Span::micros)
    }
}

impl<'a> Between<&'a Stats> {
    /// Those that both samples have.
    pub fn ports(self) -> impl Iterator<Item = (&'a str, Interval<'a>)> {
        self.after.ports.iter().filter_map(move |(name, after)| {
            Some((name.as_str(), Interval { before: self.before.ports.get(name)?, after }))
        })
    }

    /// Each that has had a packet by the later sample.
    pub fn pairs(self) -> impl Iterator<Item = Between<&'a PairStats>> {
        static SILENT: LazyLock<PairStats> = LazyLock::new(PairStats::default);
        let earlier: HashMap<_, _> =
            self.before.pairs.iter().map(|it| ((&it.from, &it.to), it)).collect();
        self.after.pairs.iter().map(move |after| Between {
            before: earlier.get(&(&after.from, &after.to)).copied().unwrap_or(&SILENT),
            after,
        })
    }

    /// Whether the router was late for too long, or a device dropped what it had not read in time.
    pub fn fell_behind(self) -> bool {
        self.was_behind_for(MOST_BEHIND)
    }

    /// As [`Self::fell_behind`], with another limit on the share of the time.
    pub fn was_behind_for(self, share: f64) -> bool {
        let behind_us = |stats: &Stats| stats.workers.iter().map(|it| it.behind_us as f64).sum();
        let unread = |stats: &Stats| stats.ports.values().map(|it| it.kernel_dropped as f64).sum();
        self.growth(behind_us) / 1e6 > share * self.growth(|stats| stats.uptime_s)
            || self.growth(unread) > 0.0
    }
}

impl<'a> Interval<'a> {
    /// A value for which nothing was measured is not a number.
    pub fn port_values(self) -> [(Quantity, f64); 9] {
        let auto = self.after.auto.unwrap_or_default();
        let scaled =
            |value: Option<u64>, by: f64| value.map_or(f64::NAN, |value| value as f64 * by);
        [
            (Quantity::FoundBps, scaled(auto.rate_bps, 1.0)),
            (Quantity::FarDelayMs, scaled(auto.far_delay_us, 1e-3)),
            (Quantity::CapacityBps, self.capacity_bits_per_second()),
            (Quantity::RateBps, self.bits_per_second()),
            (Quantity::Queue, self.after.queued_packets as f64),
            (Quantity::AverageQueue, self.after.average_queue),
            (Quantity::DelayMs, self.queue_delay().map_or(f64::NAN, Span::as_millis_f64)),
            (Quantity::MarksPerS, self.per_second(|port| port.counters.marked)),
            (Quantity::DropsPerS, self.per_second(|port| port.dropped_going(false))),
        ]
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
        let offered = Span::from_secs_f64(self.growth(|port| port.capacity_seconds));
        let busy = self.growth(|port| port.busy_seconds);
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
            None => self.growth(|port| port.capacity_seconds) * rate as f64,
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
            let (bound, _) = self.delays().shares().find(|(_, share)| *share >= 0.99)?;
            Some(bound.min(self.after.queue_delay_us?.max))
        };
        whole.map(|delay| delay.p99).or_else(bucket).map(Span::micros)
    }

    /// The mean, over the packets that left the queue for the line.
    pub fn queue_delay(self) -> Option<Span> {
        self.after.waits.mean_since(&self.before.waits)
    }

    /// The rows that are new, or that both readings list.
    pub fn flows(self) -> impl Iterator<Item = (&'a FlowStats, Between<Tally>)> {
        let earlier: HashMap<_, _> =
            self.before.flows.iter().map(|row| (row.flow(), row)).collect();
        self.after.flows.iter().filter(|row| row.protocol.is_some()).filter_map(move |row| {
            let before = match earlier.get(&row.flow()).filter(|old| row.continues(old)) {
                Some(old) => old.tally,
                None if row.age_s <= self.seconds() => Tally::default(),
                None => return None,
            };
            Some((row, Between { before, after: row.tally }))
        })
    }

    /// In bits a second, as [`Self::bits_per_second`] is.
    pub fn rate_of_flow(self, tally: Between<Tally>) -> f64 {
        self.rate_of(tally.count(Tally::sent_bytes))
    }

    /// Each reason that has occurred, whether it befell packets that came from the port, and its count.
    pub fn drops(self) -> impl Iterator<Item = (&'a str, bool, u64)> {
        let counted = self.after.drops().map(move |(reason, is_inbound, _)| {
            let of_reason =
                |port: &PortStats| port.drops().find(|it| it.0 == reason).map_or(0, |it| it.2);
            (reason, is_inbound, self.count(of_reason))
        });
        counted.filter(|(.., count)| *count > 0)
    }

    pub fn seconds(self) -> f64 {
        self.growth(|port| port.time_s)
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
