//! What a page shows of one run, whichever driver made it.

use super::chart::{Chart, Line, Points};
use super::{Block, Page, Path, Timeline, series_charts};
use crate::net::router::stats::{Buckets, Unmet};
use crate::results::text::table::{Table, rounded};
use crate::results::{Quantity, Series};

pub const FELL_BEHIND: &str = "knee fell behind in this run, and added delay or loss of its own";
const MOST_TIMELINES: usize = 4;
/// A port that carried less than this share of the busiest one's traffic had only ACKs.
const LEAST_SHARE: f64 = 0.1;
/// A gateway is judged by these, so they come first.
const OF_FAR_LINE: [Quantity; 2] = [Quantity::FarDelayMs, Quantity::FoundBps];

pub struct Run {
    pub name: String,
    pub path: Path,
    /// Sentences that follow the path.
    pub notes: Vec<String>,
    pub fell_behind: bool,
    pub unmet: Vec<Unmet>,
    pub headlines: Vec<(String, String)>,
    /// The names in its first column get colours.
    pub flows: Table,
    pub other_tables: Vec<Table>,
    /// The bottleneck is first.
    pub ports: Vec<PortResult>,
    /// In bits a second, if the receivers can tell it from what the bottleneck delivered.
    pub goodput: Option<f64>,
    pub series: Series,
}

pub struct PortResult {
    pub name: String,
    /// Such as "toward server".
    pub place: String,
    pub flows: Vec<String>,
    pub bits_per_second: f64,
    pub delay_mean_ms: f64,
    pub delay_p99_ms: f64,
    pub delays: Buckets,
}

impl Run {
    pub(super) fn line(&self, quantity: Quantity, name: &str) -> Points {
        self.series.line(quantity, name).into()
    }

    pub(super) fn summary(&self) -> String {
        self.path.narrowest().map_or("No port has a rate".into(), |hop| hop.headline())
    }

    /// The flows, and then the ports.
    pub(super) fn names(&self) -> impl Iterator<Item = &str> {
        let names = self.flows.rows.iter().filter_map(|row| row.first());
        let ports = self.ports.iter().map(|port| &port.name);
        names.filter(|name| *name != "total").chain(ports).map(String::as_str)
    }

    /// The ways in which the path was not the one that was asked for.
    pub(super) fn warnings(&self) -> impl Iterator<Item = &str> {
        let unmet = self.unmet.iter().map(|unmet| unmet.message.as_str());
        self.fell_behind.then_some(FELL_BEHIND).into_iter().chain(unmet)
    }

    pub(super) fn blocks(self) -> Vec<Block> {
        let warnings: Vec<Block> = self.warnings().map(Block::warning).collect();
        let most = self.ports.iter().map(|port| port.bits_per_second).fold(0.0, f64::max);
        let busy = self.ports.iter().filter(|port| port.bits_per_second >= LEAST_SHARE * most);
        let busy: Vec<_> = busy.take(MOST_TIMELINES).collect();
        let timelines =
            Vec::from_iter(busy.iter().map(|port| Block::Timeline(self.timeline(port))));
        let spread = distribution(busy.iter().map(|port| (&*port.name, &port.delays)));
        let changes = self.path.change_times();
        let of_far_line = OF_FAR_LINE.map(|it| series_charts::chart(&self.series, &changes, it));
        let more = series_charts::charts(&self.series, &changes, &OF_FAR_LINE);

        let mut blocks = vec![Block::Path(self.path)];
        blocks.extend(self.notes.into_iter().map(Block::Text));
        blocks.extend(warnings);
        blocks.push(Block::Tiles(self.headlines));
        blocks.extend(of_far_line.into_iter().flatten().map(Block::Wide));
        blocks.extend((!self.flows.rows.is_empty()).then_some(Block::Table(self.flows)));
        blocks.extend(timelines);
        blocks.extend(spread.map(Block::Wide));
        blocks.extend([Block::heading("In detail"), Block::Grid(more)]);
        blocks.extend(self.other_tables.into_iter().map(Block::Table));
        blocks
    }

    fn timeline(&self, port: &PortResult) -> Timeline {
        let of_flows = |quantity| {
            port.flows.iter().map(|name| (name.clone(), self.line(quantity, name))).collect()
        };
        Timeline {
            place: port.place.clone(),
            end: self.series.end(),
            changes: self.path.change_times(),
            capacity: self.line(Quantity::CapacityBps, &port.name),
            rate: self.line(Quantity::RateBps, &port.name),
            delay: self.line(Quantity::DelayMs, &port.name),
            marks: self.line(Quantity::MarksPerS, &port.name),
            drops: self.line(Quantity::DropsPerS, &port.name),
            flow_rates: of_flows(Quantity::ThroughputBps),
            flow_delays: of_flows(Quantity::FlowDelayMs),
        }
    }
}

impl Page {
    /// For a run that has no title of its own, and so goes by its bottleneck.
    pub fn of_run(run: Run) -> Self {
        let mut page = Self::new(&run.summary(), &run.name);
        page.colour(run.names());
        page.add(run.blocks());
        page
    }
}

/// A headline's name and value, unless it has no value.
pub fn tile(name: &str, value: f64, unit: &str) -> Option<(String, String)> {
    value.is_finite().then(|| (name.into(), rounded(value) + unit))
}

/// The share of the packets that waited for no longer than each time.
pub(super) fn distribution<'a>(all: impl Iterator<Item = (&'a str, &'a Buckets)>) -> Option<Chart> {
    let line = |(name, buckets): (&str, &Buckets)| {
        Line::new(
            name,
            buckets.shares().map(|(micros, share)| (micros as f64 / 1e3, share * 100.0)),
        )
    };
    let title = "Distribution of the delay in the queue";
    let lines = all.map(line).collect();
    let chart = Chart::new(title, "delay (ms)", "packets that waited no longer (%)", lines);
    Some(Chart { has_log_x: true, ..chart }).filter(Chart::has_content)
}
