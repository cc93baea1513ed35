//! A simulation's results as tables and as CSV.

use std::io::Write;

use anyhow::Result;
use indexmap::IndexMap;

use super::table::{Table, figure};
use crate::net::keys::value::label;
use crate::results::{Metrics, Outcome, Point, Series};

const FLOW_COLUMNS: [&str; 8] = [
    "throughput_bps",
    "mean_window",
    "rtt_mean_ms",
    "rtt_p99_ms",
    "loss",
    "marks",
    "power",
    "efficiency",
];
const SWEEP_COLUMNS: [&str; 8] = [
    "utilisation",
    "throughput_bps",
    "mean_window",
    "rtt_mean_ms",
    "loss",
    "power",
    "efficiency",
    "fairness",
];
const PORT_COLUMNS: [&str; 8] = [
    "utilisation",
    "mean_queue",
    "delay_mean_ms",
    "delay_p99_ms",
    "marked",
    "dropped",
    "quench_sent",
    "advice_sent",
];

const TRANSFER_COLUMNS: [&str; 5] =
    ["completed", "unfinished", "completion_mean_ms", "completion_p50_ms", "completion_p95_ms"];
const SAMPLE_COLUMNS: [&str; 4] = ["quantity", "name", "time_s", "value"];

/// How a figure is shown to people.
pub struct Column<'a> {
    pub name: &'a str,
    unit: &'static str,
    pub scale: f64,
}

impl Column<'_> {
    pub fn heading(&self) -> String {
        if self.unit.is_empty() {
            self.name.into()
        } else {
            format!("{} ({})", self.name, self.unit)
        }
    }
}

pub fn column(metric: &str) -> Column<'_> {
    let (name, unit, scale) = match metric {
        "throughput_bps" => ("throughput", "Mbit/s", 1e-6),
        "mean_window" => ("window", "packets", 1.0),
        "mean_queue" => ("queue", "packets", 1.0),
        "rtt_mean_ms" => ("round trip", "ms", 1.0),
        "delay_mean_ms" => ("delay", "ms", 1.0),
        "rtt_p99_ms" | "delay_p99_ms" => ("p99", "ms", 1.0),
        "loss" | "marks" => (metric, "%", 100.0),
        "power" => (metric, "Mbit/s²", 1e-6),
        "completion_mean_ms" => ("completion", "ms", 1.0),
        "completion_p50_ms" => ("median", "ms", 1.0),
        "completion_p95_ms" => ("p95", "ms", 1.0),
        "quench_sent" => ("quench", "", 1.0),
        "advice_sent" => ("advice", "", 1.0),
        _ => (metric, "", 1.0),
    };
    Column { name, unit, scale }
}

/// A sweep gets a row for each point. A lone point gets a row for each flow and each port.
pub fn tables(points: &[Point]) -> Vec<Table> {
    let Some(first) = points.first() else { return Vec::new() };
    if first.parameters.is_empty() {
        let (flows, names) = (flow_table(first), ["utilisation", "fairness"]);
        let overall = row(Vec::new(), &names, first, |outcome| &outcome.summary);
        let overall = flows.as_ref().map(|_| table(&[], &names, [overall]));
        let tables =
            [flows, transfer_table(first), Some(port_table(first)), overall, late_runs(points)];
        return tables.into_iter().flatten().collect();
    }
    let keys: Vec<&str> = first.parameters.keys().map(String::as_str).collect();
    let has_transfers = points.iter().all(|point| point.mean.summary.contains_key("completed"));
    let columns =
        [&SWEEP_COLUMNS[..], if has_transfers { &["completion_mean_ms"] } else { &[] }].concat();
    let point_row = |point: &Point| {
        row(point.parameters.values().map(label).collect(), &columns, point, |outcome| {
            &outcome.summary
        })
    };
    [table(&keys, &columns, points.iter().map(point_row))]
        .into_iter()
        .chain(late_runs(points))
        .collect()
}

/// There is none for a run with no sources.
pub fn flow_table(point: &Point) -> Option<Table> {
    let total = row(vec!["total".into()], &FLOW_COLUMNS, point, |outcome| &outcome.summary);
    let rows = named_rows(&FLOW_COLUMNS, point, |outcome| &outcome.flows).chain([total]);
    let has_sources =
        !point.mean.flows.is_empty() || !point.mean.summary["throughput_bps"].is_nan();
    has_sources.then(|| table(&["flow"], &FLOW_COLUMNS, rows))
}

pub fn transfer_table(point: &Point) -> Option<Table> {
    let rows = named_rows(&TRANSFER_COLUMNS, point, |outcome| &outcome.flows);
    Some(table(&["transfers"], &TRANSFER_COLUMNS, rows)).filter(|table| !table.rows.is_empty())
}

pub fn port_table(point: &Point) -> Table {
    table(&["port"], &PORT_COLUMNS, named_rows(&PORT_COLUMNS, point, |outcome| &outcome.ports))
}

/// The live runs whose figures are partly the machine's, if there are any.
fn late_runs(points: &[Point]) -> Option<Table> {
    let late = points.iter().filter(|point| point.mean.fell_behind == Some(true));
    let name = |point: &Point| vec![point.name().unwrap_or("this run".into())];
    let table = Table::new(
        &["knee fell behind, and added delay or loss of its own, in"],
        1,
        late.map(name),
    );
    (!table.rows.is_empty()).then_some(table)
}

/// Only live runs have this column.
fn lateness_column(first: &Point) -> Option<String> {
    first.mean.fell_behind.map(|_| "fell_behind".into())
}

fn lateness_cell(point: &Point) -> Option<String> {
    point.mean.fell_behind.map(|fell_behind| fell_behind.to_string())
}

/// A row for each point's total and each of its flows, with a confidence interval beside each figure.
pub fn write_csv(points: &[Point], with_header: bool, out: impl Write) -> Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    let Some(first) = points.first() else { return Ok(()) };
    let metrics = || first.mean.summary.keys();
    if with_header {
        let figures = metrics().flat_map(|name| [name.to_string(), format!("{name}_ci95")]);
        csv.write_record(
            first
                .parameters
                .keys()
                .map(|key| as_text(key))
                .chain(["flow".into()])
                .chain(figures)
                .chain(lateness_column(first)),
        )?;
    }
    for point in points {
        let flows = point.mean.flows.iter().map(|(name, mean)| {
            (name.as_str(), mean, point.ci95.as_ref().map(|ci95| &ci95.flows[name]))
        });
        for (name, mean, ci95) in
            [("total", &point.mean.summary, point.ci95.as_ref().map(|ci95| &ci95.summary))]
                .into_iter()
                .chain(flows)
        {
            let figures = metrics()
                .flat_map(|metric| [mean.get(metric), ci95.and_then(|ci95| ci95.get(metric))]);
            let figures = figures.map(|value| {
                value.filter(|value| value.is_finite()).map(f64::to_string).unwrap_or_default()
            });
            csv.write_record(
                parameter_cells(point)
                    .chain([as_text(name)])
                    .chain(figures)
                    .chain(lateness_cell(point)),
            )?;
        }
    }
    Ok(csv.flush()?)
}

/// A row for each sample.
pub fn write_series_csv(points: &[Point], with_header: bool, out: impl Write) -> Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    if let Some(first) = points.first().filter(|_| with_header) {
        csv.write_record(
            first
                .parameters
                .keys()
                .map(|key| as_text(key))
                .chain(SAMPLE_COLUMNS.map(Into::into))
                .chain(lateness_column(first)),
        )?;
    }
    for point in points {
        for cells in sample_rows(&point.mean.series) {
            csv.write_record(parameter_cells(point).chain(cells).chain(lateness_cell(point)))?;
        }
    }
    Ok(csv.flush()?)
}

/// As [`write_series_csv`], for the series of a recording.
pub fn write_samples_csv(series: &Series, out: impl Write) -> Result<()> {
    let mut csv = csv::Writer::from_writer(out);
    csv.write_record(SAMPLE_COLUMNS)?;
    sample_rows(series).try_for_each(|cells| csv.write_record(cells))?;
    Ok(csv.flush()?)
}

fn sample_rows(series: &Series) -> impl Iterator<Item = [String; 4]> {
    series.iter().flat_map(|(quantity, name, samples)| {
        samples.iter().map(move |(time, value)| {
            [<&str>::from(quantity).into(), as_text(name), time.to_string(), value.to_string()]
        })
    })
}

fn parameter_cells(point: &Point) -> impl Iterator<Item = String> {
    point.parameters.values().map(|value| value.as_str().map_or_else(|| value.to_string(), as_text))
}

/// A spreadsheet would run a cell that starts as a formula does.
fn as_text(text: &str) -> String {
    if text.starts_with(['=', '+', '-', '@', '\t', '\r']) {
        format!("'{text}")
    } else {
        text.into()
    }
}

fn table(keys: &[&str], metrics: &[&str], rows: impl IntoIterator<Item = Vec<String>>) -> Table {
    let headings = metrics
        .iter()
        .map(|metric| column(metric))
        .map(|column| format!("{}\n{}", column.name, column.unit).trim().to_owned());
    // A long dotted key would make its column far wider than its values.
    let keys_in_two_lines = keys.iter().map(|key| {
        key.rsplit_once('.').map_or(key.to_string(), |(table, key)| format!("{table}.\n{key}"))
    });
    Table::new(&keys_in_two_lines.chain(headings).collect::<Vec<_>>(), keys.len(), rows)
}

fn named_rows<'a>(
    metrics: &'a [&str],
    point: &'a Point,
    pick: fn(&Outcome) -> &IndexMap<String, Metrics>,
) -> impl Iterator<Item = Vec<String>> {
    let rows = pick(&point.mean).iter().filter(|(_, figures)| figures.contains_key(metrics[0]));
    rows.map(move |(name, _)| {
        row(vec![name.clone()], metrics, point, |outcome| &pick(outcome)[name])
    })
}

fn row(
    mut cells: Vec<String>,
    metrics: &[&str],
    point: &Point,
    pick: impl Fn(&Outcome) -> &Metrics,
) -> Vec<String> {
    cells.extend(metrics.iter().map(|&metric| {
        let shown = |outcome| pick(outcome)[metric] * column(metric).scale;
        let mean = figure(shown(&point.mean));
        match point.ci95.as_ref().map(shown).map(rough) {
            Some(error) if error != "0" && error != "-" => format!("{mean} ±{error}"),
            _ => mean,
        }
    }));
    cells
}

/// Two significant digits are all that an error deserves.
fn rough(error: f64) -> String {
    figure(format!("{error:.1e}").parse().unwrap_or(error))
}
