//! The control socket's messages, as `docs/control.md` describes them.

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

use crate::router::stats::PortStats;

pub const LONGEST_REQUEST: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
pub enum Request {
    Stats {},
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
pub struct Stats {
    pub ports: IndexMap<String, PortStats>,
    #[serde(default)]
    pub workers: Vec<WorkerStats>,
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
