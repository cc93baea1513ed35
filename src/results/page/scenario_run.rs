//! The page of a scenario, simulated or live.

use anyhow::Result;

use super::run::tile;
use super::{Block, Page, Path, PortResult, Run, overlay, series_charts, sweep_charts};
use crate::config::Document;
use crate::config::scenario::sweep::Sweep;
use crate::config::scenario::{Scenario, Source};
use crate::net::keys::value::label;
use crate::net::units::Span;
use crate::results::text::table::{Table, figure};
use crate::results::text::{comparison, figures};
use crate::results::{Metrics, Outcome, Point, Series};

/// With more points than this, their time series would hide one another.
pub const MOST_POINTS_WITH_SERIES: usize = 6;
const MOST_SOURCES_SHOWN: usize = 12;
const MOST_WARNINGS: usize = 12;

impl Page {
    /// `points` are the sweep's, from number `first` on.
    pub fn of_sweep(sweep: &Sweep, first: usize, points: &[Point]) -> Result<Self> {
        let shown = if points.len() <= MOST_POINTS_WITH_SERIES { points.len() } else { 1 };
        let read = |(point, number): (&Point, usize)| {
            Ok(run_of(&sweep.document(number)?, &sweep.scenario(number)?, point))
        };
        let mut runs: Vec<Run> =
            points.iter().zip(first..).take(shown).map(read).collect::<Result<_>>()?;
        let scenario = sweep.scenario(first.min(sweep.points() - 1))?;
        let axes = Vec::from_iter(sweep.parameters(0).into_keys());
        let subtitle = match &runs[..] {
            [only] if axes.is_empty() => only.summary(),
            _ => format!("{} runs, over {}", points.len(), axes.join(" and ")),
        };
        let mut page = Self::new(&scenario.title, &subtitle);
        page.add(scenario.about.map(Block::Text));
        if let ([_], Some(only)) = (points, runs.pop_if(|_| points.len() == 1)) {
            page.colour(only.names());
            page.add(only.blocks());
        } else if let Some(run) = runs.first() {
            page.add([Block::Path(run.path.clone())]);
            let which = format!("This is the first run, with {}.", run.name);
            page.add(run.notes.iter().cloned().chain([which]).map(Block::Text));
            let unmet = points.iter().flat_map(Point::unmet).take(MOST_WARNINGS);
            page.add(unmet.map(|message| Block::warning(&message)));
            page.add_comparison(points, if shown > 1 { &runs } else { &[] });
        }
        page.add(
            spread_table(points)
                .into_iter()
                .flat_map(|table| [Block::heading("Over the seeds"), Block::Table(table)]),
        );
        page.provenance = points.iter().map(|point| point.provenance.clone()).collect();
        Ok(page)
    }

    /// The points of `knee live --compare`, each simulated and then live.
    pub fn of_both_ways(sweep: &Sweep, first: usize, pairs: &[[Point; 2]]) -> Result<Self> {
        let mut runs = Vec::new();
        for (pair, number) in pairs.iter().zip(first..).take(MOST_POINTS_WITH_SERIES - 1) {
            let (document, scenario) = (sweep.document(number)?, sweep.scenario(number)?);
            for (point, way) in pair.iter().zip(["simulated", "live"]) {
                let run = run_of(&document, &scenario, point);
                let name = if point.parameters.is_empty() {
                    way.into()
                } else {
                    format!("{}, {way}", run.name)
                };
                runs.push(Run { name, ..run });
            }
        }
        let mut page = Self::of_runs(&runs);
        page.provenance = pairs.iter().map(|[_, live]| live.provenance.clone()).collect();
        page.title = sweep.scenario(0)?.title;
        page.add([Block::Table(comparison::table(pairs))]);
        Ok(page)
    }

    fn add_comparison(&mut self, points: &[Point], runs: &[Run]) {
        let tables = figures::tables(points).into_iter().map(Block::Table);
        if runs.is_empty() {
            self.add([Block::Grid(sweep_charts::charts(points))]);
            return self.add(tables);
        }
        let mut series = Series::default();
        runs.iter().for_each(|run| series.absorb(&run.name, &run.series));
        self.colour(runs.iter().map(|run| &*run.name));
        self.add(tables.chain(overlay::blocks(runs)));
        let mut charts = sweep_charts::charts(points);
        charts.extend(series_charts::charts(&series, &runs[0].path.change_times(), &[]));
        self.add([Block::heading("In detail"), Block::Grid(charts)]);
    }
}

/// Each total's median, and its range.
fn spread_table(points: &[Point]) -> Option<Table> {
    let columns = sweep_charts::CHARTED.map(|metric| (metric, figures::column(metric)));
    let row = |point: &Point| {
        let spread = point.spread.as_ref()?;
        let cells = columns.iter().map(|(metric, column)| {
            let [least, median, most] = spread.each_ref().map(|it| it[metric] * column.scale);
            match median.is_nan() {
                true => "-".into(),
                false => format!("{} ({} to {})", figure(median), figure(least), figure(most)),
            }
        });
        Some([sweep_charts::line_name(point, usize::MAX)].into_iter().chain(cells).collect())
    };
    let rows = Vec::from_iter(points.iter().filter_map(row));
    let headings = columns.each_ref().map(|(_, column)| column.heading());
    let header = Vec::from_iter(
        ["median (and range)"].into_iter().chain(headings.iter().map(String::as_str)),
    );
    (!rows.is_empty()).then(|| Table::new(&header, 1, rows))
}

fn run_of(document: &Document, scenario: &Scenario, point: &Point) -> Run {
    let (outcome, topology) = (&point.mean, &scenario.topology);
    let port = |(name, metrics): (&String, &Metrics)| {
        let crosses = |source: &Source| {
            topology
                .path(source.from, source.to)
                .any(|link| topology.links[link].port.name == *name)
        };
        let flows =
            scenario.flows().filter(|(_, members)| crosses(&scenario.sources[members.start]));
        let (bits_per_second, delays) = outcome.passages.get(name).cloned().unwrap_or_default();
        PortResult {
            name: name.clone(),
            place: format!("at {name}"),
            flows: flows.map(|(name, _)| name.into()).collect(),
            bits_per_second,
            delay_mean_ms: metrics["delay_mean_ms"],
            delay_p99_ms: metrics["delay_p99_ms"],
            delays,
        }
    };
    let mut ports: Vec<PortResult> = outcome.ports.iter().map(port).collect();
    // A port with no rate has no utilisation, and comes after those that have.
    let used = |port: &PortResult| outcome.ports[&port.name]["utilisation"].max(-1.0);
    ports.sort_by(|a, b| {
        used(b).total_cmp(&used(a)).then(b.bits_per_second.total_cmp(&a.bits_per_second))
    });

    let summary = &outcome.summary;
    let headlines = [
        tile("throughput", summary["throughput_bps"] / 1e6, " Mbit/s"),
        tile("utilisation", summary["utilisation"] * 100.0, "%"),
        ports.first().and_then(|port| tile("mean queue delay", port.delay_mean_ms, " ms")),
        tile("mean RTT", summary["rtt_mean_ms"], " ms"),
        tile("lost", summary["loss"] * 100.0, "%"),
        tile("marked", summary["marks"] * 100.0, "%"),
        tile("fairness", summary["fairness"], "").filter(|_| outcome.flows.len() > 1),
    ];

    let mut headlines: Vec<_> = headlines.into_iter().flatten().collect();
    if scenario.sources.is_empty() {
        headlines.splice(..0, port_headlines(&ports, outcome));
    }
    let mut path = Path::of_scenario(document, scenario);
    path.bottleneck = ports.first().map(|port| port.name.clone());
    path.changes.extend(outcome.unscheduled_changes.iter().cloned());
    path.changes.sort_by(|a, b| a.0.total_cmp(&b.0));

    Run {
        name: sweep_charts::line_name(point, usize::MAX),
        path,
        notes: notes(document, scenario, point),
        fell_behind: outcome.fell_behind == Some(true),
        unmet: outcome.unmet.clone(),
        headlines,
        flows: figures::flow_table(point).unwrap_or_else(|| Table::new(&[""], 1, [])),
        other_tables: figures::transfer_table(point)
            .into_iter()
            .chain([figures::port_table(point)])
            .collect(),
        ports,
        goodput: Some(summary["throughput_bps"]).filter(|rate| rate.is_finite()),
        series: outcome.series.clone(),
    }
}

/// A command's traffic is known only by what the ports counted.
fn port_headlines(ports: &[PortResult], outcome: &Outcome) -> Vec<(String, String)> {
    let delivered = ports.first().and_then(|port| {
        tile(&format!("delivered {}", port.place), port.bits_per_second / 1e6, " Mbit/s")
    });
    let dropped: f64 = outcome.ports.values().map(|port| port["dropped"]).sum();
    delivered.into_iter().chain([("packets dropped".into(), format!("{dropped:.0}"))]).collect()
}

/// Who sends, and what was measured.
fn notes(document: &Document, scenario: &Scenario, point: &Point) -> Vec<String> {
    let describe = |same: &[Source]| {
        let source @ Source { table, routers: [from, to], .. } = &same[0];
        let keys = document.get("source").and_then(|all| all.get(&source.table)?.as_table());
        let keys =
            keys.into_iter().flatten().filter(|(key, _)| !["from", "to"].contains(&key.as_str()));
        let keys: String = keys.map(|(key, value)| format!(", {key} = {}", label(value))).collect();
        format!("{table} sends from {from} to {to}{keys}.")
    };
    let tables = scenario.sources.chunk_by(|a, b| a.table == b.table);
    let mut notes: Vec<String> = tables.take(MOST_SOURCES_SHOWN).map(describe).collect();
    let driver =
        if point.mean.fell_behind.is_some() { "on real hosts" } else { "in the simulator" };
    let mut method = format!("It ran {driver}.");
    if !scenario.sources.is_empty() && scenario.warm_up > Span::ZERO {
        method += &format!(" The figures leave out the first {}.", scenario.warm_up);
    }
    if point.runs > 1 {
        method += &format!(
            " They are means of {} seeds, and the plots over time are of the first.",
            point.runs
        );
    }
    notes.push(method);
    notes
}
