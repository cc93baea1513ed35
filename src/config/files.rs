//! The trace files that a document names.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use sha2::{Digest as _, Sha256};
use toml::Value;

use super::text::{self, Pipes};
use super::traces::parse_trace;
use crate::net::keys::value::Parsed;
use crate::net::line::TraceFile;
use crate::net::line::keys::TraceKind;

pub const MOST_TRACE_BYTES: u64 = 256 << 20;
const MOST_REMEMBERED: usize = 1024;

/// By path, and by how each was read.
type Traces = BTreeMap<(PathBuf, TraceKind, Option<String>), (TraceFile, Digest)>;
/// SHA-256, in hexadecimal.
type Digest = String;

/// Each is read once, however often its document is changed and read again.
#[derive(Debug, Default)]
pub struct Files {
    /// Relative paths start here.
    folder: PathBuf,
    pipes: Pipes,
    traces: Mutex<Traces>,
}

impl Files {
    /// A document from a pipe has no folder of its own, and gets the current one.
    pub fn beside(document: &Path, pipes: Pipes) -> Self {
        let folder =
            document.parent().filter(|_| document.is_file() && !document.starts_with("/dev/stdin"));
        Self { folder: folder.unwrap_or(Path::new("")).into(), pipes, ..Self::default() }
    }

    pub fn trace(&self, path: &str, wanted: TraceKind, format: Option<&str>) -> Parsed<TraceFile> {
        let path = self.folder.join(path);
        let (key, mut traces) = ((path.clone(), wanted, format.map(String::from)), self.traces());
        if let Some((trace, _)) = traces.get(&key) {
            return Ok(trace.clone());
        }
        let text = text::read(&path, MOST_TRACE_BYTES, self.pipes)
            .map_err(|error| format!("{error:#}"))?;
        let trace = parse_trace(&text, wanted, format)
            .map_err(|cause| format!("{}:{cause}", path.display()))?;
        if traces.len() >= MOST_REMEMBERED {
            traces.pop_first();
        }
        traces.insert(key, (trace.clone(), format!("{:x}", Sha256::digest(&text))));
        Ok(trace)
    }

    /// A copy that will read the traces that `settings` name afresh, and waits for no pipe.
    pub fn without(&self, settings: &[(String, Value)]) -> Self {
        let mut traces = self.traces().clone();
        for path in settings.iter().filter_map(|(key, value)| trace_in(key, value)) {
            traces.retain(|(other, ..), _| *other != self.folder.join(path));
        }
        Self { folder: self.folder.clone(), pipes: Pipes::Refused, traces: traces.into() }
    }

    /// The path by which a trace is opened, and the digest of its text if it has been read.
    pub fn resolve(&self, written: &str) -> (PathBuf, Option<Digest>) {
        let path = self.folder.join(written);
        let traces = self.traces();
        let digest =
            traces.iter().find(|((other, ..), _)| *other == path).map(|(_, (_, it))| it.clone());
        (path, digest)
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.traces().keys().map(|(path, ..)| path.clone()).collect()
    }

    fn traces(&self) -> MutexGuard<'_, Traces> {
        self.traces.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A trace named on a command line is relative to the caller's folder, wherever it is then read.
pub fn anchor_trace((key, value): (String, Value)) -> Result<(String, Value)> {
    match trace_in(&key, &value) {
        Some(path) => Ok((key, std::path::absolute(path)?.display().to_string().into())),
        None => Ok((key, value)),
    }
}

/// The path, if this setting names a trace.
pub fn trace_in<'a>(key: &str, value: &'a Value) -> Option<&'a str> {
    let is_trace = matches!(key.rsplit('.').next(), Some("trace" | "delay_trace" | "loss_trace"));
    value.as_str().filter(|&path| is_trace && !matches!(path, "" | "none"))
}
