//! The page of a run with nodes: who is linked to whom, what was done, and what each pair carried.

use std::collections::BTreeMap;

use anyhow::{Result, ensure};

use super::chart::{Band, Chart, Line};
use super::graph::{Edge, Graph};
use super::{Block, FELL_BEHIND, Hop, Page};
use crate::config::fault::{Fault, OWN_NODE};
use crate::net::router::stats::{Event, EventKind, PairStats, Stats};
use crate::results::recording::Recording;
use crate::results::text::summary;
use crate::results::text::table::{Table, figure};
use crate::results::{Quantity, Series};

const MOST_PAIRS: usize = 28;
const MOST_LISTED: usize = 200;

/// An event, from the first sample on. A fault lasts until it is healed.
struct Entry<'a> {
    band: Band,
    text: &'a str,
    fault: Option<Fault>,
}

impl Recording {
    pub fn page(&self, title: &str) -> Result<Page> {
        let page = match self.whole()?.before.nodes.is_empty() {
            true => Page::of_run(self.run(title)?),
            false => self.page_of_nodes(title)?,
        };
        Ok(Page { provenance: self.provenance().into_iter().collect(), ..page })
    }

    fn page_of_nodes(&self, title: &str) -> Result<Page> {
        let whole = self.whole()?;
        // A recording that was cut short ends in a sample with nothing but pairs and events.
        let last = if whole.after.nodes.is_empty() { whole.before } else { whole.after };
        let (series, end) = (self.series()?, whole.growth(|it| it.uptime_s));
        ensure!(end >= 0.0, "its last sample is from before its first");
        let entries = entries(whole.after, whole.before.uptime_s, end);
        let mut page =
            Page::new(&format!("{} nodes for {} s", last.nodes.len(), figure(end)), title);
        let warnings = last.unmet.iter().map(|unmet| unmet.message.as_str());
        page.add([Block::Graph(graph(whole.before, last, &entries))]);
        page.add(
            whole
                .fell_behind()
                .then_some(FELL_BEHIND)
                .into_iter()
                .chain(warnings)
                .map(Block::warning),
        );
        page.add((!entries.is_empty()).then(|| Block::Table(list(&entries))));

        let pairs = busiest(whole.after);
        page.add([Block::heading("Each pair")]);
        for [a, b] in pairs.iter().take(MOST_PAIRS) {
            let touches = |fault: &Fault| {
                fault.disruption().is_some() || fault.touches(a, b) || fault.touches(b, a)
            };
            let own = entries.iter().filter(|it| it.fault.as_ref().is_none_or(touches));
            let bands = Vec::from_iter(own.map(|it| it.band.clone()));
            page.add([Block::Grid(charts(&series, [a, b], &bands, end))]);
        }
        if let more @ 1.. = pairs.len().saturating_sub(MOST_PAIRS) {
            page.add([Block::Text(format!("{more} quieter pairs are not drawn."))]);
        }
        page.add(summary::tables(whole).into_iter().map(Block::Table));
        Ok(page)
    }
}

fn entries(last: &Stats, start: f64, end: f64) -> Vec<Entry<'_>> {
    let events = last.events.iter().enumerate().filter(|(_, it)| it.kind != EventKind::Heal);
    let entry = |((place, event), number): ((usize, &Event), usize)| {
        let fault: Option<Fault> =
            event.text.parse().ok().filter(|_| event.kind == EventKind::Fault);
        let heals = |later: &&Event| {
            let healing = later.text.parse::<Fault>().ok();
            healing.zip(fault.as_ref()).is_some_and(|(healing, fault)| healing.heals(fault))
        };
        let healing =
            last.events[place..].iter().filter(|it| it.kind == EventKind::Heal).find(heals);
        let from = event.time_s - start;
        let (until, colour) = match &fault {
            Some(fault) if !fault.lasts() => (from, "fail"),
            Some(fault) => (
                healing.map_or(end, |it| it.time_s - start),
                if fault.slows() { "warn" } else { "fail" },
            ),
            None => (from, "ink"),
        };
        let band = Band { times: [from, until].map(|time| time.clamp(0.0, end)), number, colour };
        Entry { band, text: &last.events[place].text, fault }
    };
    events.zip(1..).map(entry).collect()
}

fn list(entries: &[Entry<'_>]) -> Table {
    let row =
        |Entry { band: Band { times: [from, until], number, .. }, text, fault }: &Entry<'_>| {
            let until = if fault.is_some() { figure(*until) } else { String::new() };
            vec![format!("({number})"), (*text).into(), figure(*from), until]
        };
    let more = entries.len().checked_sub(MOST_LISTED).filter(|more| *more > 0);
    let more = more.map(|more| vec![String::new(), format!("and {more} more")]);
    let rows = entries.iter().take(MOST_LISTED).map(row).chain(more);
    Table::new(&["", "what happened", "from\ns", "until\ns"], 2, rows)
}

/// Each once, whichever way its packets went. The test's own traffic comes last.
fn busiest(stats: &Stats) -> Vec<[&str; 2]> {
    let mut offered = BTreeMap::<_, u64>::new();
    for pair in &stats.pairs {
        let sum =
            offered.entry([(&*pair.from).min(&pair.to), (&*pair.from).max(&pair.to)]).or_default();
        *sum = sum.saturating_add(pair.offered());
    }
    let mut pairs = Vec::from_iter(offered.keys().copied());
    pairs.sort_by_key(|pair| (pair.contains(&OWN_NODE), std::cmp::Reverse(offered[pair])));
    let shown = pairs.len().min(MOST_PAIRS);
    pairs[..shown].sort_by_key(|pair| (pair.contains(&OWN_NODE), *pair));
    pairs
}

fn charts(series: &Series, [a, b]: [&str; 2], bands: &[Band], end: f64) -> Vec<Chart> {
    let ways = [PairStats::name_of(a, b), PairStats::name_of(b, a)];
    let lines = |quantity, factor| {
        Vec::from_iter(ways.iter().map(|way| Line::scaled(way, series.line(quantity, way), factor)))
    };
    let chart = |title: &str, unit, lines| Chart {
        end: Some(end),
        bands: bands.into(),
        is_low: true,
        ..Chart::new(&format!("{title} between {a} and {b}"), "time (s)", unit, lines)
    };
    let drops = lines(Quantity::DropsPerS, 1.0).into_iter().filter(|line| line.top() > 0.0);
    let named = |line: Line| Line { name: format!("drops a second, {}", line.name), ..line };
    let rugs = drops.map(|line| (named(line), "fail")).collect();
    vec![
        Chart { rugs, ..chart("Traffic", "rate (kbit/s)", lines(Quantity::RateBps, 1e-3)) },
        chart("Delay", "one way (ms)", lines(Quantity::DelayMs, 1.0)),
    ]
}

/// With the links as they were at the start.
fn graph(first: &Stats, last: &Stats, entries: &[Entry<'_>]) -> Graph {
    let nodes = Vec::from_iter(last.nodes.iter().map(|node| node.name.clone()));
    let edge = |(a, b): (usize, usize)| {
        let (from, to) = (&nodes[a], &nodes[b]);
        let headline = |from: &String, to: &String| {
            let name = PairStats::name_of(from, to);
            let settings = first.ports.get(&name).or(last.ports.get(&name))?.settings.clone();
            Some(Hop { port: name, from: from.clone(), to: to.clone(), settings }.headline())
        };
        let mut labels =
            Vec::from_iter([headline(from, to), headline(to, from)].into_iter().flatten());
        labels.dedup();
        let cuts =
            |fault: &Fault| fault.cuts() && (fault.touches(from, to) || fault.touches(to, from));
        let was_cut = entries.iter().any(|it| it.fault.as_ref().is_some_and(cuts));
        let label = labels.join(" / ").replace("unshaped, ", "");
        Edge {
            ends: [a, b],
            label: Some(label).filter(|it| !it.is_empty() && it != "unshaped"),
            was_cut,
        }
    };
    let pairs = (0..nodes.len()).flat_map(|a| (a + 1..nodes.len()).map(move |b| (a, b)));
    Graph { edges: pairs.map(edge).collect(), nodes }
}
