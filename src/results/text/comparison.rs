//! A scenario's figures, simulated and live, side by side.

use super::figures::column;
use super::table::{Table, figure};
use crate::net::keys::value::label;
use crate::results::{Metrics, Point};

const OF_EACH_FLOW: [&str; 3] = ["throughput_bps", "rtt_mean_ms", "completion_mean_ms"];
const OF_ALL: [&str; 6] =
    ["throughput_bps", "rtt_mean_ms", "loss", "marks", "fairness", "completion_mean_ms"];

/// Each pair is a point, simulated and then live.
pub fn table(pairs: &[[Point; 2]]) -> Table {
    let mut rows = Vec::new();
    for [simulated, live] in pairs {
        let total: Vec<String> = live.parameters.values().map(label).collect();
        let has_flow_rows = total.is_empty() && live.mean.flows.len() > 1;
        let mut total = if total.is_empty() { "total".into() } else { total.join(", ") };
        if live.mean.fell_behind == Some(true) {
            total += " (knee fell behind)";
        }
        for (name, theirs) in live.mean.flows.iter().filter(|_| has_flow_rows) {
            let ours = simulated.mean.flows.get(name).into_iter();
            rows.extend(ours.flat_map(|ours| rows_of(name, &OF_EACH_FLOW, [ours, theirs])));
        }
        rows.extend(rows_of(&total, &OF_ALL, [&simulated.mean.summary, &live.mean.summary]));
    }
    Table::new(&["", "figure", "simulated", "live", "difference"], 2, rows)
}

fn rows_of(name: &str, metrics: &[&str], [simulated, live]: [&Metrics; 2]) -> Vec<Vec<String>> {
    let mut name = name.to_owned();
    let row = |metric: &&str| {
        let (ours, theirs, column) = (*simulated.get(metric)?, *live.get(metric)?, column(metric));
        let difference = Some(100.0 * (ours / theirs - 1.0)).filter(|percent| percent.is_finite());
        let difference = difference.map_or("-".into(), |percent| format!("{percent:+.1}%"));
        let [ours, theirs] = [ours, theirs].map(|value| figure(value * column.scale));
        Some(vec![std::mem::take(&mut name), column.heading(), ours, theirs, difference])
    };
    metrics.iter().filter_map(row).collect()
}
