//! A flow's row in the statistics.

use std::cmp::Reverse;
use std::net::IpAddr;
use std::net::SocketAddr;

use derive_more::AddAssign;
use serde::{Deserialize, Serialize};

use crate::net::queue::WaitTotals;
use crate::net::steer::Exemption;
use crate::net::units::Span;
use crate::net::wire::{Ecn, Flow, protocol};

/// A flow that has been silent for this long has ended, and may lose its row to another.
pub const ENDED_AFTER: Span = Span::secs(1);

/// Packets by the codepoint that they came with.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, AddAssign)]
#[serde(default)]
pub struct EcnCounts {
    pub not_ect: u64,
    pub ect0: u64,
    pub ect1: u64,
    pub ce: u64,
}

impl EcnCounts {
    pub fn count(&mut self, ecn: Ecn, packets: u64) {
        *match ecn {
            Ecn::NotEct => &mut self.not_ect,
            Ecn::Ect0 => &mut self.ect0,
            Ecn::Ect1 => &mut self.ect1,
            Ecn::Ce => &mut self.ce,
        } += packets;
    }

    pub fn total(&self) -> u64 {
        self.named().iter().fold(0, |sum, (_, count)| sum.saturating_add(*count))
    }

    pub fn named(&self) -> [(&'static str, u64); 4] {
        [("not_ect", self.not_ect), ("ect0", self.ect0), ("ect1", self.ect1), ("ce", self.ce)]
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize, Deserialize, AddAssign)]
#[serde(default)]
pub struct Tally {
    pub tx_packets: u64,
    pub tx_bytes: u64,
    pub in_flight_bytes: u64,
    pub marked: u64,
    pub dropped: u64,
    pub ecn: EcnCounts,
    pub queue_delay_us: WaitTotals,
}

impl Tally {
    /// What the line has sent and not lost, with what is still in its delay.
    pub fn sent_bytes(self) -> u64 {
        self.tx_bytes.saturating_add(self.in_flight_bytes)
    }
}

/// The overflow row has no id, protocol, addresses or ports.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct FlowStats {
    /// No other row of its port has had it. A flow that loses its row and comes back gets a new one.
    pub id: Option<u64>,
    pub protocol: Option<u8>,
    pub src: Option<IpAddr>,
    pub src_port: Option<u16>,
    pub dst: Option<IpAddr>,
    pub dst_port: Option<u16>,
    /// Since the row's first packet, and since its last.
    pub age_s: f64,
    pub idle_s: f64,
    /// Only TCP under `steer` has one of these two.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub window_bytes: Option<u32>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub not_steered: Option<Exemption>,
    #[serde(flatten)]
    pub tally: Tally,
}

impl FlowStats {
    pub fn new(id: u64, flow: Flow, age: Span, idle: Span, tally: Tally) -> Self {
        Self {
            id: Some(id),
            protocol: Some(flow.protocol),
            src: Some(flow.src),
            src_port: Some(flow.src_port),
            dst: Some(flow.dst),
            dst_port: Some(flow.dst_port),
            age_s: age.as_secs_f64(),
            idle_s: idle.as_secs_f64(),
            ..Self::overflow(tally)
        }
    }

    pub fn overflow(tally: Tally) -> Self {
        Self { tally, ..Self::default() }
    }

    /// Whether it is a later reading of a row that had the same flow. Release 29908e7 recorded no ids.
    pub fn continues(&self, earlier: &Self) -> bool {
        match self.id {
            Some(id) => earlier.id == Some(id),
            None => earlier.age_s <= self.age_s && earlier.tally.tx_bytes <= self.tally.tx_bytes,
        }
    }

    pub fn flow(&self) -> Option<Flow> {
        Some(Flow {
            src: self.src?,
            dst: self.dst?,
            protocol: self.protocol?,
            src_port: self.src_port?,
            dst_port: self.dst_port?,
        })
    }

    /// For people: `tcp 10.0.1.2:4000 > 10.0.2.2:80`.
    pub fn name(&self) -> String {
        let Some(flow) = self.flow() else { return "other flows".into() };
        let protocol = match flow.protocol {
            protocol::TCP => "tcp".into(),
            protocol::UDP => "udp".into(),
            protocol::ICMP | protocol::ICMPV6 => "icmp".into(),
            number => format!("protocol {number}"),
        };
        let [src, dst] = [endpoint(flow.src, flow.src_port), endpoint(flow.dst, flow.dst_port)];
        format!("{protocol} {src} > {dst}")
    }
}

/// Puts the flows that have not ended first, and the largest first among those and among the rest.
/// All beyond `most` go into one overflow row, at the end.
pub(super) fn rank(flows: &mut Vec<FlowStats>, most: usize) {
    flows.sort_by_key(|row| {
        let has_ended = row.idle_s >= ENDED_AFTER.as_secs_f64() && row.tally.in_flight_bytes == 0;
        (row.protocol.is_none(), has_ended, Reverse(row.tally.tx_bytes))
    });
    let kept = flows.partition_point(|row| row.protocol.is_some()).min(most);
    let rest = flows.drain(kept..).map(|row| row.tally).reduce(|mut sum, tally| {
        sum += tally;
        sum
    });
    flows.extend(rest.map(FlowStats::overflow));
}

pub fn endpoint(address: IpAddr, port: u16) -> String {
    match port {
        0 => address.to_string(),
        _ => SocketAddr::new(address, port).to_string(),
    }
}
