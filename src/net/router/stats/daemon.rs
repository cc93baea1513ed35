//! The statistics of a whole daemon.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use super::{PortStats, Unmet};

/// A run in which the router was late for more of the time than this measures the machine.
const MOST_BEHIND: f64 = 0.02;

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
}

impl Stats {
    /// Whether the router was late for too long, or a device dropped what it had not read in time.
    pub fn fell_behind_since(&self, earlier: &Self) -> bool {
        self.was_behind_for(MOST_BEHIND, earlier)
    }

    /// As [`Self::fell_behind_since`], with another limit on the share of the time.
    pub fn was_behind_for(&self, share: f64, earlier: &Self) -> bool {
        let behind_s = |stats: &Self| {
            stats.workers.iter().map(|worker| worker.behind_us as f64 / 1e6).sum::<f64>()
        };
        let unread = |stats: &Self| {
            stats.ports.values().map(|port| port.kernel_dropped).fold(0, u64::saturating_add)
        };
        behind_s(self) - behind_s(earlier) > share * (self.uptime_s - earlier.uptime_s)
            || unread(self) > unread(earlier)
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
