//! The verdicts for people: a table for the terminal, and a page.

use indexmap::IndexSet;

use super::figure::Figure;
use super::measure::SourceInterval;
use super::origin::BOTTLENECK;
use super::trial::Trial;
use super::{Graded, Verdict};
use crate::results::page::{Block, Entry, Page, Path, Points, Timeline};
use crate::results::text::table::{Table, rounded};

const REFERENCE: &str = "kernel cubic, in a run of its own";

/// A row for each figure.
pub fn table(all: &[Graded<'_>]) -> Table {
    let mut rows = Vec::new();
    for graded in all {
        let mut first = [graded.case.name.clone(), <&str>::from(graded.judgement.verdict).into()];
        if graded.trial.is_none() {
            rows.push(first.into());
            continue;
        }
        for (place, (figure, _, theirs)) in graded.figures().enumerate() {
            let cells =
                [figure.name.clone(), limits(figure), graded.shown(place), figure.shown(theirs)];
            rows.push(std::mem::take(&mut first).into_iter().chain(cells).collect());
        }
    }
    Table::new(&["case", "verdict", "figure", "limits", "program", "cubic"], 4, rows)
}

pub fn page(command: &str, all: &[Graded<'_>]) -> Page {
    let count = |verdict: Verdict| {
        let count = all.iter().filter(|graded| graded.judgement.verdict == verdict).count();
        (<&str>::from(verdict).into(), count.to_string())
    };
    let entry = |(place, graded): (usize, &Graded<'_>)| Entry {
        verdict: Some(graded.judgement.verdict.into()),
        name: graded.case.name.clone(),
        link: format!("#case-{}", place + 1),
        text: graded.sentence(),
    };
    let mut page = Page::new("How the transfer behaves", command);
    page.colour([super::origin::SUBJECT, REFERENCE]);
    page.add([
        Block::Tiles(
            [Verdict::Pass, Verdict::Warn, Verdict::Fail, Verdict::Skip].map(count).into(),
        ),
        Block::Entries(all.iter().enumerate().map(entry).collect()),
    ]);
    for (graded, number) in all.iter().zip(1..) {
        let (scenario, verdict) = (&graded.case.scenario, <&str>::from(graded.judgement.verdict));
        let path = Path {
            bottleneck: Some(BOTTLENECK.into()),
            ..Path::of_scenario(&graded.case.document, scenario)
        };
        let timeline = graded.trial.as_ref().map(|trial| timeline(graded, trial, &path));
        page.add([Block::Heading(
            format!("{}: {verdict}", scenario.title),
            format!("case-{number}"),
        )]);
        page.add(scenario.about.clone().into_iter().chain([graded.sentence()]).map(Block::Text));
        if let Some(timeline) = timeline {
            let table = figure_table(graded);
            page.add([Block::Path(path), Block::Table(table), Block::Timeline(timeline)]);
        }
    }
    page
}

fn limits(figure: &Figure) -> String {
    let limits = figure.limits.iter().map(|limit| {
        format!("{} {} {}", <&str>::from(limit.verdict), limit.side(), figure.shown(limit.value))
    });
    limits.collect::<Vec<_>>().join(", ")
}

fn figure_table(graded: &Graded<'_>) -> Table {
    let rows = graded.figures().enumerate().map(|(place, (figure, _, theirs))| {
        let during =
            format!("{} to {} s", rounded(figure.during.start), rounded(figure.during.end));
        vec![figure.name.clone(), graded.shown(place), figure.shown(theirs), during, limits(figure)]
    });
    Table::new(&["figure", "program", "kernel cubic", "measured", "limits"], 5, rows)
}

fn timeline(graded: &Graded<'_>, trial: &Trial, path: &Path) -> Timeline {
    type Value = fn(&SourceInterval<'_>) -> f64;
    let line = |trial: &Trial, is_counted: &dyn Fn(usize) -> bool, value: Value| -> Points {
        let intervals = trial
            .samples
            .windows(2)
            .map(|pair| SourceInterval::new([&pair[0], &pair[1]], is_counted));
        intervals.map(|interval| (interval.port.after.time_s, value(&interval))).collect()
    };
    let tables: IndexSet<&str> = trial.sources.iter().map(|source| &*source.table).collect();
    let flows = |value: Value| {
        let own = tables.iter().map(|table| {
            (table.to_string(), line(trial, &|source| trial.sources[source].table == *table, value))
        });
        let reference = graded.reference.iter().map(|theirs| {
            let is_subject = |source: usize| theirs.sources[source].table == super::origin::SUBJECT;
            (REFERENCE.into(), line(theirs, &is_subject, value))
        });
        reference.chain(own).collect()
    };
    let all = |value: Value| line(trial, &|_| true, value);
    Timeline {
        place: format!("in {}", graded.case.name),
        end: graded.case.scenario.duration.as_secs_f64(),
        changes: path.change_times(),
        capacity: all(|interval| interval.capacity_bytes() * 8.0 / interval.port.seconds()),
        marks: all(|interval| interval.count(|tally| tally.marked) / interval.port.seconds()),
        drops: all(|interval| interval.count(|tally| tally.dropped) / interval.port.seconds()),
        flow_rates: flows(|interval| interval.bits_per_second()),
        flow_delays: flows(|interval| interval.delay_ms()),
        ..Timeline::default()
    }
}
