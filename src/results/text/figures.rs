//! A scenario's figures as tables.

use indexmap::IndexMap;

use super::table::{Table, figure};
use crate::net::keys::value::label;
use crate::results::{Metrics, Outcome, Point};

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
        "rtt_mean_ms" => ("RTT", "ms", 1.0),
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
