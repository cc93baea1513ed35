//! Traces of rate, delay and loss, told apart by their content. `docs/configuration.md` lists the formats.
//!
//! An error starts with its line number, or with a space if it has none.

mod cells;
mod columns;
mod errors;
mod iperf;
mod json;
mod mahimahi;
#[cfg(test)]
mod owners;
mod probes;
mod rattan;
mod reader;
mod rows;
mod table;
#[cfg(test)]
mod tests;

use rows::Rows;
use serde::Deserialize;
use serde_json::value::RawValue;

use crate::net::keys::value::Parsed;
use crate::net::line::keys::TraceKind;
use crate::net::line::{Capacity, TraceFile};

const LONGEST_LINE: usize = 1 << 20;
/// For an array of numbers, of arrays or of objects.
const TO_TABLE: &str = "(.[0] | objects | keys_unsorted), (.[] | [.. | scalars]) | @csv";

pub fn parse_trace(text: &str, wanted: TraceKind, format: Option<&str>) -> Parsed<TraceFile> {
    let rows = if text.trim_start().starts_with('{') {
        read_json(text)?
    } else if text.trim_start().starts_with('[') && serde_json::from_str::<&RawValue>(text).is_ok()
    {
        return Err(format!(
            " it is a JSON array, and a table is needed. `jq -r '{TO_TABLE}'` makes one"
        ));
    } else if let Some(index) = text.lines().position(|line| line.len() > LONGEST_LINE) {
        return Err(format!("{}: a line may have {} MiB", index + 1, LONGEST_LINE >> 20));
    } else if rattan::is_toml(text) {
        rattan::read_toml(text)?
    } else if probes::is_ping(text) {
        probes::read_ping(text, format)?
    } else if iperf::is_log(text) {
        iperf::read_log(text)?
    } else {
        match table::Table::find(text, format.and_then(columns::first_name_in)) {
            Some(table)
                if wanted != TraceKind::Rate || format.is_some() || !table.is_one_bare_column() =>
            {
                table.read(wanted, format)?
            }
            None if !text.contains(['\0', char::REPLACEMENT_CHARACTER])
                || wanted != TraceKind::Rate =>
            {
                return Err(" it has no rows of numbers".into());
            }
            _ => {
                let capacity = Capacity::Trace(mahimahi::read(text)?.into());
                return Ok(TraceFile { capacity, ..TraceFile::default() });
            }
        }
    };
    rows.finish(wanted).map_err(|cause| format!(" {cause}"))
}

fn read_json(text: &str) -> Parsed<Rows> {
    #[derive(Deserialize)]
    struct Report<'a> {
        #[serde(borrow)]
        intervals: Option<&'a RawValue>,
        config: Option<&'a RawValue>,
        round_trips: Option<&'a RawValue>,
    }
    let whole: &RawValue =
        serde_json::from_str(text).map_err(|error| format!("{}: {error}", error.line()))?;
    let rows = json::parse(whole).and_then(|report: Report<'_>| match report {
        Report { intervals: Some(intervals), .. } => iperf::read_json(intervals),
        Report { config: Some(config), round_trips: Some(all), .. } => {
            probes::read_irtt(config, all)
        }
        _ => rattan::read(whole),
    });
    rows.map_err(|cause| format!(" {cause}"))
}
