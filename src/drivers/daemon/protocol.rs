//! The control socket's messages, as `docs/control.md` describes them.

use std::fmt;
use std::net::IpAddr;
use std::path::PathBuf;

use derive_more::{Display, Error};
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use serde_json::{Map, Value};
use strum::VariantNames;

/// It grows when a request, a field of one or a code is added. Nothing is ever taken away.
pub const VERSION: u64 = 2;
pub const LONGEST_REQUEST: u64 = 64 << 10;

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize, VariantNames)]
#[serde(tag = "command", rename_all = "snake_case", deny_unknown_fields)]
#[strum(serialize_all = "snake_case")]
pub enum Request {
    Version {},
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
    /// The words that `knee fault` takes.
    Fault {
        words: Vec<String>,
    },
    Provenance {},
    Reload {},
    Restore {},
    /// The answer is followed by pcapng, until either side hangs up.
    Capture {
        #[serde(default)]
        ports: Vec<String>,
    },
    /// The answer is an [`NodeEntry`], and carries a descriptor of the host's namespace.
    Enter {
        host: String,
    },
}

impl Request {
    pub fn parse(line: &[u8]) -> Result<Self, Refusal> {
        let bad = |error: serde_json::Error| {
            Code::BadRequest.because(format!(
                r#"a request is one line of JSON, such as {{"command":"stats"}}: {error}"#
            ))
        };
        let mut fields: Map<String, Value> = serde_json::from_slice(line).map_err(bad)?;
        let needed: u64 =
            serde_json::from_value(fields.remove("protocol").unwrap_or(1.into())).map_err(bad)?;
        match fields.get("command").and_then(Value::as_str) {
            _ if needed > VERSION => Err(Code::UnsupportedVersion
                .because(format!("this knee speaks protocol {VERSION}, and not {needed}"))),
            Some(command) if !Self::VARIANTS.contains(&command) => Err(Code::UnknownCommand
                .because(format!("the commands are {}", Self::VARIANTS.join(", ")))),
            _ => serde_json::from_value(fields.into()).map_err(bad),
        }
    }
}

#[derive(Debug, Serialize, Deserialize)]
pub struct NodeEntry {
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
    /// The port of each proxy and published server that a `set` has named.
    #[serde(default, skip_serializing_if = "IndexMap::is_empty")]
    pub listening: IndexMap<String, u16>,
}

impl Done {
    pub fn with(warnings: Vec<String>) -> Self {
        Self { ok: true, warnings, listening: IndexMap::new() }
    }
}

#[derive(Debug, Serialize, Deserialize, Display, Error)]
#[display("{error}")]
pub struct Refusal {
    /// For people.
    pub error: String,
    #[serde(skip_deserializing)]
    pub code: Code,
}

/// These names are stable.
#[derive(Clone, Copy, Debug, Default, PartialEq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Code {
    BadRequest,
    UnknownCommand,
    UnsupportedVersion,
    Forbidden,
    Busy,
    NotFound,
    InvalidSetting,
    NotApplied,
    Stopping,
    #[default]
    Failed,
}

impl Code {
    pub fn because(self, cause: impl fmt::Display) -> Refusal {
        Refusal { error: format!("{cause:#}"), code: self }
    }
}
