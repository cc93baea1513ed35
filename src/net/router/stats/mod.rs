//! The statistics, as `docs/control.md` describes them. Their field names are stable.

mod buckets;
mod daemon;
mod flow;
mod nodes;
mod unmet;

use std::cmp::Reverse;
use std::collections::BTreeMap;
use std::net::IpAddr;

pub use buckets::Buckets;
pub use daemon::{Stats, WorkerStats};
use flow::endpoint;
pub use flow::{ENDED_AFTER, EcnCounts, FlowStats, Tally};
use indexmap::IndexMap;
pub use nodes::{Event, EventKind, NodeStats, PairStats};
use serde::{Deserialize, Serialize};
pub use unmet::{Unmet, UnmetKind};

pub use super::counters::Counters;
use crate::net::queue::{InnerQueue, WaitTotals};
use crate::net::rules::RuleStats;
pub use crate::net::rules::RuleUse;
pub use crate::net::steer::auto::{AutoStats, State};
use crate::net::streams::Row;
use crate::net::units::format_bit_rate;
use crate::net::wire::DropReason;

/// A port's keys and their values, as text for people.
pub type Settings = IndexMap<String, String>;

/// The most streams and flows to list for each port.
#[derive(Clone, Copy, Debug)]
pub struct Listing {
    pub streams: usize,
    pub flows: usize,
}

impl Listing {
    pub const ALL: Self = Self::of(usize::MAX);
    pub const NONE: Self = Self::of(0);

    pub const fn of(each: usize) -> Self {
        Self { streams: each, flows: each }
    }
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PortStats {
    pub queue: String,
    pub rate_bps: Option<u64>,
    #[serde(flatten)]
    pub counters: Counters,
    pub dropped: BTreeMap<String, u64>,
    pub kernel_dropped: u64,
    pub queued_packets: u64,
    pub queued_bytes: u64,
    pub in_flight_packets: u64,
    pub buffer_bytes: u64,
    pub average_queue: f64,
    pub busy_seconds: f64,
    pub capacity_seconds: f64,
    pub packet_seconds: f64,
    pub queue_delay_us: Option<Percentiles>,
    pub stream_overflows: u64,
    pub streams: Vec<StreamStats>,
    /// When the port was read, and for how long it had then been sending its present packet.
    pub time_s: f64,
    pub sending_s: f64,
    pub in_flight_bytes: u64,
    /// `queue_delay_us` says the same, unless the percentiles have been started afresh.
    #[serde(skip)]
    pub waits: WaitTotals,
    pub ecn: EcnCounts,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub queues: IndexMap<String, InnerQueue>,
    pub flows: Vec<FlowStats>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub rules: Vec<RuleStats>,
    pub capacity_bytes: Option<f64>,
    #[serde(skip_serializing_if = "Buckets::is_empty")]
    pub queue_delay_buckets: Buckets,
    pub settings: Settings,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub auto: Option<AutoStats>,
}

impl PortStats {
    /// What a worker knows of a port that is another's.
    pub(super) fn only_counts(self) -> Self {
        Self { counters: self.counters, dropped: self.dropped, ..Self::default() }
    }

    /// Adds another worker's view of the same port. Only its owner's has more than counts.
    pub(super) fn merge(&mut self, mut other: Self) {
        if !other.queue.is_empty() {
            std::mem::swap(self, &mut other);
        }
        self.counters += other.counters;
        for (reason, count) in other.dropped {
            *self.dropped.entry(reason).or_default() += count;
        }
        self.streams.append(&mut other.streams);
        self.flows.append(&mut other.flows);
    }

    pub(super) fn rank(&mut self, listing: Listing) {
        // A stream that moved between two pages was read twice.
        let key = |stream: &StreamStats| (stream.src, stream.dst, stream.transport);
        self.streams.sort_by_key(key);
        self.streams.dedup_by_key(|stream| key(stream));
        self.streams.sort_by_key(|stream| Reverse(stream.rate_bps));
        self.streams.truncate(listing.streams);
        flow::rank(&mut self.flows, listing.flows);
    }

    /// Works out what JSON does not carry, and what the first release did not write.
    pub fn complete(&mut self, uptime_s: f64) {
        if let Some(delay) = self.queue_delay_us {
            self.waits = WaitTotals::new(delay.count, delay.mean, delay.max);
        }
        if self.time_s == 0.0 {
            self.time_s = uptime_s;
        }
    }

    /// Each reason that has occurred, whether it befell packets that came from the port, and its count.
    pub fn drops(&self) -> impl Iterator<Item = (&str, bool, u64)> {
        let own = self.dropped.iter().map(|(reason, &count)| {
            (reason.as_str(), reason.parse().is_ok_and(DropReason::is_inbound), count)
        });
        own.chain([("kernel_dropped", true, self.kernel_dropped)]).filter(|(.., count)| *count > 0)
    }

    /// Of the packets that came from the port, or of those that were to leave by it.
    pub fn dropped_going(&self, inbound: bool) -> u64 {
        let counts = self.drops().filter(|(_, is_inbound, _)| *is_inbound == inbound);
        counts.fold(0, |sum, (.., count)| sum.saturating_add(count))
    }

    /// An unshaped port has no use for its queue.
    pub fn queue_in_use(&self) -> Option<&str> {
        (self.rate_bps.is_some() || self.auto.is_some()).then_some(&self.queue)
    }

    /// With the device's own drops.
    pub fn all_dropped(&self) -> u64 {
        self.total_dropped().saturating_add(self.kernel_dropped)
    }

    pub fn total_dropped(&self) -> u64 {
        self.dropped.values().fold(0, |sum, &count| sum.saturating_add(count))
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Percentiles {
    pub count: u64,
    pub mean: f64,
    pub p50: u64,
    pub p95: u64,
    pub p99: u64,
    pub max: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct StreamStats {
    pub src: IpAddr,
    pub dst: IpAddr,
    #[serde(flatten)]
    pub transport: Option<Transport>,
    pub rate_bps: u64,
    pub advice: Option<AdviceStats>,
    pub penalised: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct Transport {
    pub protocol: u8,
    pub src_port: u16,
    pub dst_port: u16,
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
pub struct AdviceStats {
    pub burst_period_us: u64,
    pub burst_length: u32,
}

impl AdviceStats {
    pub fn packets_per_second(self) -> f64 {
        f64::from(self.burst_length) * 1e6 / self.burst_period_us as f64
    }
}

impl StreamStats {
    /// Source and destination, with their ports if the stream has any.
    pub fn ends(&self) -> [String; 2] {
        let ports =
            self.transport.map_or([0; 2], |transport| [transport.src_port, transport.dst_port]);
        [endpoint(self.src, ports[0]), endpoint(self.dst, ports[1])]
    }

    /// Its ends, rate and advice, for people.
    pub fn cells(&self) -> [String; 4] {
        let [src, dst] = self.ends();
        let advice = self
            .advice
            .map_or("-".into(), |advice| format!("{:.0} pkt/s", advice.packets_per_second()));
        let advice = if self.penalised { format!("{advice}, penalised") } else { advice };
        [src, dst, format_bit_rate(self.rate_bps as f64), advice]
    }

    pub(super) fn new(row: &Row, by_flow: bool) -> Self {
        let flow = row.flow;
        Self {
            src: flow.src,
            dst: flow.dst,
            transport: by_flow.then_some(Transport {
                protocol: flow.protocol,
                src_port: flow.src_port,
                dst_port: flow.dst_port,
            }),
            rate_bps: (row.bytes_per_second * 8.0).round() as u64,
            advice: row.limit.map(|limit| AdviceStats {
                burst_period_us: limit.burst_period.as_nanos().div_ceil(1000),
                burst_length: limit.burst_length,
            }),
            penalised: row.is_penalised,
        }
    }
}
