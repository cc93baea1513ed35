//! The statistics, as `docs/control.md` describes them. Their field names are a promise.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

pub use super::counters::{Counters, Shown};
use crate::streams::Row;
use crate::units::format_bit_rate;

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
}

impl PortStats {
    /// Adds another worker's view of the same port. Only its owner's has any queue or streams.
    pub fn merge(&mut self, other: Self) {
        self.queue = other.queue;
        self.rate_bps = other.rate_bps;
        self.counters += other.counters;
        for (reason, count) in other.dropped {
            *self.dropped.entry(reason).or_default() += count;
        }
        self.queued_packets += other.queued_packets;
        self.queued_bytes += other.queued_bytes;
        self.in_flight_packets += other.in_flight_packets;
        self.buffer_bytes += other.buffer_bytes;
        self.average_queue += other.average_queue;
        self.busy_seconds += other.busy_seconds;
        self.capacity_seconds = self.capacity_seconds.max(other.capacity_seconds);
        self.packet_seconds += other.packet_seconds;
        self.queue_delay_us = self.queue_delay_us.or(other.queue_delay_us);
        self.stream_overflows += other.stream_overflows;
        self.streams.extend(other.streams);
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

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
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
        [(self.src, ports[0]), (self.dst, ports[1])].map(|(address, port)| match port {
            0 => address.to_string(),
            _ => SocketAddr::new(address, port).to_string(),
        })
    }

    /// Its ends, rate and advice, for people.
    pub fn cells(&self) -> [String; 4] {
        let [src, dst] = self.ends();
        let advice = self
            .advice
            .map_or("-".into(), |advice| format!("{:.0} pkt/s", advice.packets_per_second()));
        [
            src,
            dst,
            format_bit_rate(self.rate_bps as f64),
            if self.penalised { format!("{advice}, penalised") } else { advice },
        ]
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
