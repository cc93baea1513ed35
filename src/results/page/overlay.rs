//! Several runs on the same charts, each in one colour.

use super::chart::{Chart, Line, Points, Shape};
use super::run::distribution;
use super::{Block, Page, PortResult, Run, Timeline};
use crate::results::Quantity;
use crate::results::text::table::Table;

impl Page {
    pub fn of_runs(runs: &[Run]) -> Self {
        let names: Vec<&str> = runs.iter().map(|run| &*run.name).collect();
        let mut page = Self::new(&format!("{} runs compared", runs.len()), &names.join(", "));
        page.colour(names);
        if let Some(first) = runs.first() {
            let note = format!("The path and its changes are those of {}.", first.name);
            page.add([Block::Path(first.path.clone()), Block::Text(note)]);
        }
        for run in runs {
            page.add(
                run.warnings().map(|text| Block::warning(&format!("in {}, {text}", run.name))),
            );
        }
        page.add([Block::Table(table(runs))]);
        page.add(blocks(runs));
        page
    }
}

pub(super) fn blocks(runs: &[Run]) -> Vec<Block> {
    let bottlenecks = || runs.iter().filter_map(|run| Some((run, run.ports.first()?)));
    let lines = |quantity| -> Vec<_> {
        bottlenecks()
            .map(|(run, port)| (run.name.clone(), run.line(quantity, &port.name)))
            .collect()
    };
    // One shade can stand only for lines that were alike.
    let capacities = lines(Quantity::CapacityBps).into_iter().map(|(_, points)| points);
    let end = |points: &Points| points.last().map_or(0.0, |(time, _)| *time);
    let longest = capacities.max_by(|a, b| end(a).total_cmp(&end(b)));
    let are_alike = runs.windows(2).all(|pair| pair[0].path.has_capacity_of(&pair[1].path));
    let timeline = Timeline {
        end: runs.iter().map(|run| run.series.end()).fold(0.0, f64::max),
        changes: runs.first().map(|run| run.path.change_times()).unwrap_or_default(),
        capacity: longest.filter(|_| are_alike).unwrap_or_default(),
        flow_rates: lines(Quantity::RateBps),
        flow_delays: lines(Quantity::DelayMs),
        ..Timeline::default()
    };
    let standings = standings(bottlenecks());
    let spread = distribution(bottlenecks().map(|(run, port)| (&*run.name, &port.delays)));
    vec![Block::Grid(standings.into_iter().chain(spread).collect()), Block::Timeline(timeline)]
}

/// Up and to the left is better.
fn standings<'a>(runs: impl Iterator<Item = (&'a Run, &'a PortResult)>) -> Option<Chart> {
    let line = |(run, port): (&Run, &PortResult)| {
        let (mean, tail) = [port.delay_mean_ms, port.delay_p99_ms]
            .map(|delay| (delay, run.goodput.unwrap_or(port.bits_per_second) / 1e6))
            .into();
        let whiskers = Vec::from_iter(port.delay_p99_ms.is_finite().then_some([mean, tail]));
        Line { whiskers, ..Line::new(&run.name, [mean]) }
    };
    let x_label = "mean queue delay, with a stroke to its p99 (ms)";
    let lines = runs.map(line).collect();
    let chart = Chart::new("Goodput against delay", x_label, "delivered (Mbit/s)", lines);
    Some(Chart { shape: Shape::Dots, has_log_x: true, ..chart }).filter(Chart::has_content)
}

fn table(runs: &[Run]) -> Table {
    let figures: indexmap::IndexSet<&str> =
        runs.iter().flat_map(|run| &run.headlines).map(|(name, _)| &**name).collect();
    let row = |run: &Run| {
        let rest = run.path.narrowest().map(|hop| hop.other_settings()).unwrap_or_default();
        let value = |name: &&str| {
            run.headlines
                .iter()
                .find(|tile| tile.0 == *name)
                .map_or("-".into(), |tile| tile.1.clone())
        };
        let words = [
            run.name.clone(),
            format!("{}\n{}", run.summary(), super::labels::shorten(&rest, 80)).trim().into(),
        ];
        words.into_iter().chain(figures.iter().map(value)).collect()
    };
    let header: Vec<&str> =
        ["run", "bottleneck"].into_iter().chain(figures.iter().copied()).collect();
    Table::new(&header, 2, runs.iter().map(row))
}
