//! What made a result: the build, the whole config, and for a live run the machine.
//!
//! It holds no environment. Commands are left out, since they may hold secrets. Its names are stable.

use std::collections::BTreeMap;

use anyhow::Result;
use indexmap::IndexMap;
use serde::{Deserialize, Serialize};
use toml::{Table, Value};

use crate::config::scenario::Scenario;
use crate::config::scenario::sweep::{Parameters, Sweep};
use crate::config::{Document, trace_in};
use crate::net::router::stats::WorkerStats;
use crate::net::units::Span;

pub const LEFT_OUT: &str = "(left out)";
const COMMAND_KEYS: [&str; 2] = ["command", "server"];

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Provenance {
    /// The version.
    pub knee: String,
    /// Only a release build from a checkout knows it.
    pub commit: Option<String>,
    pub seed: Option<u64>,
    pub config: Table,
    /// The SHA-256 of each one's text, by its path.
    pub traces: BTreeMap<String, String>,
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub parameters: Parameters,
    /// `--series`, in ns.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub series_ns: Option<u64>,
    #[serde(skip_serializing_if = "Option::is_none")]
    pub machine: Option<Machine>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
pub struct Machine {
    pub kernel: String,
    pub cores: usize,
    /// By host, its settings in `net.ipv4`.
    pub tcp: BTreeMap<String, BTreeMap<String, String>>,
    /// Of the latest worker. A recording has these in its samples.
    pub max_lateness_us: Option<u64>,
    pub behind_us: Option<u64>,
}

impl Provenance {
    pub fn of_this_build() -> Self {
        let commit = option_env!("KNEE_COMMIT").map(String::from);
        Self { knee: env!("CARGO_PKG_VERSION").into(), commit, ..Self::default() }
    }

    /// The document must have been read, so that its traces have been.
    pub fn of(document: &Document, seed: u64) -> Self {
        let mut expanded = document.clone();
        expanded.expand_profiles();
        ["sweep", "variant"].into_iter().for_each(|key| expanded.remove(key));
        let mut config = expanded.into_table();
        config.insert("seed".into(), (seed as i64).into());
        let mut provenance = Self { seed: Some(seed), ..Self::of_this_build() };
        provenance.resolve(&mut config, document);
        Self { config, ..provenance }
    }

    /// `scenario` is the point's.
    pub fn of_point(sweep: &Sweep, point: usize, scenario: &Scenario) -> Result<Self> {
        let of_document = Self::of(&sweep.document(point)?, scenario.seed);
        Ok(Self { parameters: sweep.parameters(point), ..of_document })
    }

    pub fn series_step(&self) -> Option<Span> {
        self.series_ns.map(Span::nanos)
    }

    pub fn with_lateness_of(mut self, workers: &[WorkerStats]) -> Self {
        if let Some(machine) = &mut self.machine {
            machine.max_lateness_us = workers.iter().map(|it| it.max_lateness_us).max();
            machine.behind_us = workers.iter().map(|it| it.behind_us).max();
        }
        self
    }

    /// A sentence for each thing that was otherwise for an `earlier` run.
    pub fn differences_from(&self, earlier: &Self) -> Vec<String> {
        let (now, then) = (self.facts(), earlier.facts());
        let differs = |(name, value): (&String, &String)| {
            let old = then.get(name).filter(|old| *old != value)?;
            Some(format!("{name} was {old}, and here it is {value}").replace(char::is_control, " "))
        };
        now.iter().filter_map(differs).collect()
    }

    fn facts(&self) -> IndexMap<String, String> {
        let commit = self.commit.clone().unwrap_or("unknown".into());
        let mut facts = IndexMap::from([
            ("knee's version".into(), self.knee.clone()),
            ("knee's commit".into(), commit),
        ]);
        facts.extend(
            self.traces
                .iter()
                .map(|(path, digest)| (format!("the SHA-256 of {path}"), digest.clone())),
        );
        if let Some(Machine { kernel, cores, tcp, .. }) = &self.machine {
            facts.extend([
                ("the kernel".into(), kernel.clone()),
                ("the number of cores".into(), cores.to_string()),
            ]);
            for (host, settings) in tcp {
                facts.extend(
                    settings
                        .iter()
                        .map(|(name, value)| (format!("{name} on {host}"), value.clone())),
                );
            }
        }
        facts
    }

    fn resolve(&mut self, table: &mut Table, document: &Document) {
        for (key, value) in table {
            let is_command =
                key.rsplit('.').next().is_some_and(|last| COMMAND_KEYS.contains(&last));
            if let Some(written) = trace_in(key, value) {
                let (path, digest) = document.resolve_trace(written);
                self.traces.extend(digest.map(|digest| (path.display().to_string(), digest)));
                *value = path.display().to_string().into();
            }
            match value {
                Value::String(text) if is_command => *text = LEFT_OUT.into(),
                Value::Table(inner) => self.resolve(inner, document),
                Value::Array(items) => {
                    let tables = items.iter_mut().filter_map(Value::as_table_mut);
                    tables.for_each(|inner| self.resolve(inner, document));
                }
                _ => {}
            }
        }
    }
}

impl Machine {
    pub fn this() -> Self {
        let kernel = std::fs::read_to_string("/proc/sys/kernel/osrelease").unwrap_or_default();
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        Self { kernel: kernel.trim().into(), cores, ..Self::default() }
    }
}
