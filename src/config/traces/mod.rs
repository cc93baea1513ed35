//! Traces of rate, delay and loss, told apart by their content. `docs/traces.md` lists the formats.
//!
//! An error starts with its line number, or with a space if it has none.

mod cells;
mod columns;
mod iperf;
mod mahimahi;
#[cfg(test)]
mod owners;
mod rattan;
mod reader;
mod rows;
mod table;
#[cfg(test)]
mod tests;

use serde_json::Value;

use crate::keys::value::Parsed;
use crate::line::keys::Wanted;
use crate::line::{Capacity, TraceFile};

pub fn parse_trace(text: &str, wanted: Wanted, format: Option<&str>) -> Parsed<TraceFile> {
    let rows = if text.trim_start().starts_with('{') {
        let json: Value =
            serde_json::from_str(text).map_err(|error| format!("{}: {error}", error.line()))?;
        let rows = if json.get("intervals").is_some() {
            iperf::read_json(&json)
        } else {
            rattan::read(&json)
        };
        rows.map_err(|cause| format!(" {cause}"))?
    } else if iperf::is_log(text) {
        iperf::read_log(text)?
    } else {
        match table::Table::find(text) {
            Some(table)
                if wanted != Wanted::Rate || format.is_some() || !table.is_one_bare_column() =>
            {
                table.read(wanted, format)?
            }
            None if wanted != Wanted::Rate => return Err(" there are no numbers in it".into()),
            _ => {
                let capacity = Capacity::Trace(mahimahi::read(text)?.into());
                return Ok(TraceFile { capacity, ..TraceFile::default() });
            }
        }
    };
    rows.finish(wanted).map_err(|cause| format!(" {cause}"))
}

/// How to name a file's columns, for an error's end.
fn advice(wanted: Wanted) -> String {
    let (key, flag) = (wanted.keys()[1], wanted.keys()[1].replace('_', "-"));
    let [timed, even] = match wanted {
        Wanted::Rate => ["s,mbit", "kbit every 1s"],
        Wanted::Delay => ["s,ms", "ms every 10ms"],
        Wanted::Loss => ["s,%", "% every 1s"],
    };
    format!(
        "give the columns' units with --{flag} (the key `{key}`), such as '{timed}' or '{even}'"
    )
}

/// The start of a user's text, for an error.
fn shown(text: &str) -> String {
    text.chars().take(40).collect()
}
