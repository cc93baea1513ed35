//! The statistics of a whole daemon.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{Event, NodeStats, PairStats, PortStats, Unmet};

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    pub ports: IndexMap<String, PortStats>,
    #[serde(default)]
    pub workers: Vec<WorkerStats>,
    #[serde(default)]
    pub uptime_s: f64,
    /// Records that the latest capture's reader was too slow for.
    #[serde(default)]
    pub capture_lost: u64,
    /// Only the last sample of a run has these.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub unmet: Vec<Unmet>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub nodes: Vec<NodeStats>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub pairs: Vec<PairStats>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub events: Vec<Event>,
    /// The port of each proxy and published server, by its key.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub listening: IndexMap<String, u16>,
}

impl Stats {
    /// With an empty reading of each port that only `later` has.
    pub fn with_ports_of(mut self, later: &Self) -> Self {
        for name in later.ports.keys() {
            let empty = || PortStats { time_s: self.uptime_s, ..PortStats::default() };
            self.ports.entry(name.clone()).or_insert_with(empty);
        }
        self
    }

    /// For statistics that were read from JSON.
    pub fn completed(mut self) -> Self {
        self.ports.values_mut().for_each(|port| port.complete(self.uptime_s));
        self
    }
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct WorkerStats {
    /// How long after their time the latest writes were made, on average.
    pub lateness_us: u64,
    pub max_lateness_us: u64,
    /// The total time for which the worker has been notably late.
    pub behind_us: u64,
    pub io_uring: bool,
}
