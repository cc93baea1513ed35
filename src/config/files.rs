//! The trace files that a document names.

use std::collections::BTreeMap;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::Result;
use toml::Value;

use super::text::{self, Pipes};
use crate::keys::value::Parsed;
use crate::line::Trace;

pub const MOST_TRACE_BYTES: u64 = 256 << 20;
const MOST_REMEMBERED: usize = 1024;

/// Each is read once, however often its document is changed and read again.
#[derive(Debug, Default)]
pub struct Files {
    /// Relative paths start here.
    folder: PathBuf,
    pipes: Pipes,
    traces: Mutex<BTreeMap<PathBuf, Arc<Trace>>>,
}

impl Files {
    /// A document from a pipe has no folder of its own, and gets the current one.
    pub fn beside(document: &Path, pipes: Pipes) -> Self {
        let folder =
            document.parent().filter(|_| document.is_file() && !document.starts_with("/dev/stdin"));
        Self { folder: folder.unwrap_or(Path::new("")).into(), pipes, ..Self::default() }
    }

    pub fn trace(&self, path: &str) -> Parsed<Arc<Trace>> {
        let path = self.folder.join(path);
        let mut traces = self.traces();
        if let Some(trace) = traces.get(&path) {
            return Ok(trace.clone());
        }
        let text = text::read(&path, MOST_TRACE_BYTES, self.pipes)
            .map_err(|error| format!("{error:#}"))?;
        let trace =
            Arc::new(parse_trace(&text).map_err(|cause| format!("{}:{cause}", path.display()))?);
        if traces.len() >= MOST_REMEMBERED {
            traces.pop_first();
        }
        traces.insert(path, trace.clone());
        Ok(trace)
    }

    /// A copy that will read the traces that `settings` name afresh, and waits for no pipe.
    pub fn without(&self, settings: &[(String, Value)]) -> Self {
        let mut traces = self.traces().clone();
        for path in settings.iter().filter_map(|(key, value)| trace_in(key, value)) {
            traces.remove(&self.folder.join(path));
        }
        Self { folder: self.folder.clone(), pipes: Pipes::Refused, traces: traces.into() }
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

/// The path, if this setting names a trace.
pub fn trace_in<'a>(key: &str, value: &'a Value) -> Option<&'a str> {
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
        let millis =
            read_millis(word, chances.is_empty()).map_err(|cause| format!("{number}: {cause}"))?;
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

fn read_millis(word: &str, is_first: bool) -> Parsed<u32> {
    /// Eleven days, or the year 2001 in seconds.
    const SURELY_A_DATE: f64 = 1e9;
    let shown: String = word.chars().take(40).collect();
    match (word.parse(), word.parse::<f64>()) {
        (_, Ok(SURELY_A_DATE..)) if is_first => Err(format!(
            "{shown} looks like a time since 1970, and a trace counts milliseconds from its start: \
             subtract the first time from each"
        )),
        (Ok(millis), _) => Ok(millis),
        _ if word.bytes().all(|byte| byte.is_ascii_digit()) => {
            Err(format!("{shown} ms is past the end of the longest trace, which is 49 days"))
        }
        _ if word.contains(['\0', char::REPLACEMENT_CHARACTER]) => {
            Err("this is not text: if it is packed with anything but gzip, unpack it".into())
        }
        _ => Err(format!("{shown:?} is not a whole number of milliseconds")),
    }
}
