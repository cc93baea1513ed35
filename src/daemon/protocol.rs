//! The control socket's messages, as `docs/control.md` describes them.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::router::stats::PortStats;

pub const LONGEST_REQUEST: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Stats {
        /// The most to list for each port.
        #[serde(skip_serializing_if = "Option::is_none")]
        streams: Option<usize>,
        #[serde(skip_serializing_if = "Option::is_none")]
        flows: Option<usize>,
    },
    Set {
        values: IndexMap<String, toml::Value>,
    },
    Reload {},
    /// The answer is followed by pcapng, until either side hangs up.
    Capture {
        #[serde(default)]
        ports: Vec<String>,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Done {
    pub ok: bool,
    pub warnings: Vec<String>,
}

impl Done {
    pub fn with(warnings: Vec<String>) -> Self {
        Self { ok: true, warnings }
    }
}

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

#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub error: String,
}
