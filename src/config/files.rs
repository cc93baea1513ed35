//! The trace files that a document names.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use toml::Value;

use super::text;
use super::value::Parsed;
use crate::line::Trace;

const MOST_TRACE_BYTES: u64 = 256 << 20;
const MOST_REMEMBERED: usize = 1024;

/// Each is read once, however often its document is changed and read again.
#[derive(Debug, Default)]
pub struct Files {
    /// Relative paths start here.
    folder: PathBuf,
    traces: Mutex<BTreeMap<PathBuf, Arc<Trace>>>,
}

impl Files {
    pub fn beside(document: &Path) -> Self {
        Self { folder: document.parent().unwrap_or(Path::new("")).into(), ..Self::default() }
    }

    pub fn trace(&self, path: &str) -> Parsed<Arc<Trace>> {
        let path = self.folder.join(path);
        let mut traces = self.traces();
        if let Some(trace) = traces.get(&path) {
            return Ok(trace.clone());
        }
        let text = text::read(&path, MOST_TRACE_BYTES).map_err(|error| format!("{error:#}"))?;
        let trace =
            Arc::new(parse_trace(&text).map_err(|cause| format!("{}:{cause}", path.display()))?);
        if traces.len() >= MOST_REMEMBERED {
            traces.pop_first();
        }
        traces.insert(path, trace.clone());
        Ok(trace)
    }

    /// A copy that will read the traces that `settings` name afresh.
    pub fn without(&self, settings: &[(String, Value)]) -> Result<Self> {
        let mut traces = self.traces().clone();
        for path in settings.iter().filter_map(|(key, value)| trace_in(key, value)) {
            let path = self.folder.join(path);
            text::check_regular(&path)?;
            traces.remove(&path);
        }
        Ok(Self { folder: self.folder.clone(), traces: traces.into() })
    }

    pub fn paths(&self) -> Vec<PathBuf> {
        self.traces().keys().cloned().collect()
    }

    fn traces(&self) -> MutexGuard<'_, BTreeMap<PathBuf, Arc<Trace>>> {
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

fn trace_in<'a>(key: &str, value: &'a Value) -> Option<&'a str> {
    value
        .as_str()
        .filter(|&path| key.rsplit('.').next() == Some("trace") && !matches!(path, "" | "none"))
}

/// An error starts with its line number, or with a space if it has none.
pub fn parse_trace(text: &str) -> Parsed<Trace> {
    let mut chances = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let word = line.split('#').next().unwrap_or_default().trim();
        if word.is_empty() {
            continue;
        }
        let millis: u32 = word.parse().map_err(|_| {
            let shown: String = word.chars().take(40).collect();
            format!("{number}: {shown:?} is not a whole number of milliseconds")
        })?;
        if let Some(before) = chances.last().filter(|&&before| millis < before) {
            return Err(format!(
                "{number}: {millis} comes after {before}, and times must never decrease"
            ));
        }
        chances.push(millis);
    }
    Trace::new(chances)
        .ok_or_else(|| " a trace needs a last time above zero, which is its period".into())
}
