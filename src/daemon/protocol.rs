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
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub error: String,
}
