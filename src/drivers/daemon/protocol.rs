//! The control socket's messages, as `docs/control.md` describes them.

use std::net::IpAddr;
use std::path::PathBuf;

use indexmap::IndexMap;
use serde::{Deserialize, Serialize};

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
    /// The answer is an [`Entry`], and carries a descriptor of the host's namespace.
    Enter {
        host: String,
    },
}

#[derive(Debug, Serialize, Deserialize)]
pub struct Entry {
    /// What a command there is to see as `/etc/hosts`.
    pub hosts_file: Option<PathBuf>,
    /// Where there are just two hosts, the other one's addresses.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub peers: Vec<IpAddr>,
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

#[derive(Debug, Serialize, Deserialize)]
pub struct Refusal {
    pub error: String,
}
