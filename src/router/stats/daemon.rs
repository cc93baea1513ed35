//! The statistics of a whole daemon.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::PortStats;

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
}

impl Stats {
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
