//! A terminal view of one port at a time. It fits 80 x 24.

use std::collections::{BTreeMap, VecDeque};

use ratatui::Frame;
use ratatui::layout::{Constraint, Layout, Rect};
use ratatui::style::{Color, Style, Stylize};
use ratatui::symbols::Marker;
use ratatui::text::{Line, Span, Text};
use ratatui::widgets::{Axis, Block, Cell, Chart, Dataset, GraphType, Row, Table};

use super::nodes;
use super::table::{figure, time_or_dash};
use crate::net::router::stats::{PortStats, Stats, Tally};
use crate::net::units::format_bit_rate;
use crate::results::Quantity;
use crate::results::interval::{Between, Interval};

const SAMPLES_SHOWN: usize = 80;
const EVENTS_SHOWN: u16 = 5;
const COLOURS: [Color; 2] = [Color::Cyan, Color::Yellow];
/// Each chart's lines, and their unit.
const CHARTS: [(&[(Quantity, &str)], &str); 4] = [
    (&[(Quantity::RateBps, "rate")], "Mbit/s"),
    (&[(Quantity::Queue, "queue"), (Quantity::AverageQueue, "average")], "pkts"),
    (&[(Quantity::DelayMs, "queue delay")], "ms"),
    (&[(Quantity::MarksPerS, "marks"), (Quantity::DropsPerS, "drops")], "/s"),
];

const GATEWAY_CHARTS: [(&[(Quantity, &str)], &str); 4] = [
    (&[(Quantity::RateBps, "rate"), (Quantity::FoundBps, "found")], "Mbit/s"),
    (&[(Quantity::FarDelayMs, "far queue's delay")], "ms"),
    CHARTS[2],
    CHARTS[3],
];

pub struct Dashboard {
    previous: Stats,
    latest: Stats,
    history: BTreeMap<(String, Quantity), VecDeque<f64>>,
    /// The port that the user has chosen.
    chosen: Option<usize>,
}

impl Dashboard {
    pub fn new(first: Stats) -> Self {
        Self { previous: first.clone(), latest: first, history: BTreeMap::new(), chosen: None }
    }

    pub fn add(&mut self, stats: Stats) {
        for (name, after) in &stats.ports {
            let before = self.latest.ports.get(name).unwrap_or(after);
            for (quantity, value) in (Interval { before, after }).port_values() {
                let values = self.history.entry((name.clone(), quantity)).or_default();
                values.push_back(match quantity {
                    _ if value.is_finite() => value * quantity.presentation().2,
                    // A line that is in the middle of one packet goes on as it was.
                    Quantity::RateBps => values.back().copied().unwrap_or(0.0),
                    _ => 0.0,
                });
                values.drain(..values.len().saturating_sub(SAMPLES_SHOWN));
            }
        }
        self.history.retain(|(name, _), _| stats.ports.contains_key(name));
        self.previous = std::mem::replace(&mut self.latest, stats);
    }

    pub fn select(&mut self, step: isize) {
        // The nodes come after the last port.
        let ports = self.latest.ports.len();
        let views = (ports + usize::from(!self.latest.nodes.is_empty())).max(1) as isize;
        let shown = if self.shows_nodes() { ports } else { self.shown() };
        self.chosen =
            Some((shown as isize + step).rem_euclid(views) as usize).filter(|&it| it < ports);
    }

    fn shows_nodes(&self) -> bool {
        self.chosen.is_none() && !self.latest.nodes.is_empty()
    }

    /// What each node sends to each other, and under that the latest events.
    fn draw_nodes(&self, frame: &mut Frame<'_>) {
        let matrix = nodes::matrix(Between { before: &self.previous, after: &self.latest });
        let heights =
            [Constraint::Length(1), Constraint::Fill(1), Constraint::Length(EVENTS_SHOWN)];
        let [title, pairs, events] = Layout::vertical(heights).areas(frame.area());
        frame.render_widget(Line::from("←→ port  q quit").right_aligned().dim(), title);
        frame.render_widget(Line::from(" nodes ".reversed()), title);
        let height = if 2 * matrix.rows.len() < pairs.height.into() { 2 } else { 1 };
        let cell = |text: String| {
            if text == nodes::CUT { Cell::from(text).red().bold() } else { text.into() }
        };
        let widths =
            vec![Constraint::Length(12); matrix.header.len().min((pairs.width / 13).into())];
        let rows =
            matrix.rows.into_iter().map(|row| Row::new(row.into_iter().map(cell)).height(height));
        frame.render_widget(Table::new(rows, widths).header(Row::new(matrix.header).bold()), pairs);
        let latest = self.latest.events.iter().rev().take(EVENTS_SHOWN.into()).rev();
        let lines = latest.map(|event| {
            let ago = self.latest.uptime_s - event.time_s;
            Line::from(format!("{ago:6.1} s ago  {}", event.text.replace(char::is_control, " ")))
        });
        frame.render_widget(Text::from_iter(lines), events);
    }

    /// Until the user chooses, the port whose line has been busy for longest.
    fn shown(&self) -> usize {
        let ports = &self.latest.ports;
        let busy = |index: &usize| {
            let port = &ports[*index];
            (port.busy_seconds, port.auto.map(|_| port.counters.tx_bytes), port.rate_bps.is_some())
        };
        let busiest = || {
            (0..ports.len())
                .reduce(|best, next| if busy(&next) > busy(&best) { next } else { best })
        };
        self.chosen.filter(|&index| index < ports.len()).or_else(busiest).unwrap_or(0)
    }

    pub fn draw(&self, frame: &mut Frame<'_>) {
        if self.shows_nodes() {
            return self.draw_nodes(frame);
        }
        let Some((name, port)) = self.latest.ports.get_index(self.shown()) else { return };
        let [title, upper, lower, lists] = Layout::vertical([
            Constraint::Length(1),
            Constraint::Fill(7),
            Constraint::Fill(7),
            Constraint::Fill(9),
        ])
        .areas(frame.area());
        let line = port.rate_bps.map_or("unshaped".into(), |rate| {
            format!("{}, {}", format_bit_rate(rate as f64), port.queue)
        });
        let line = port.auto.map_or(line, |auto| auto.state.to_string());
        let place = format!(" {} of {}: {line}", self.shown() + 1, self.latest.ports.len());
        frame.render_widget(Line::from("←→ port  q quit").right_aligned().dim(), title);
        frame.render_widget(Line::from(vec![format!(" {name} ").reversed(), place.into()]), title);

        let areas =
            [upper, lower].map(|row| Layout::horizontal([Constraint::Fill(1); 2]).areas::<2>(row));
        let charts = if port.auto.is_some() { GATEWAY_CHARTS } else { CHARTS };
        for ((lines, unit), &area) in charts.into_iter().zip(areas.as_flattened()) {
            self.draw_chart(frame, area, name, lines, unit);
        }
        let stream_lines = (port.streams.len() as u16 + 1).min(lists.height * 2 / 5);
        let [flows, streams] =
            Layout::vertical([Constraint::Fill(1), Constraint::Length(stream_lines)]).areas(lists);
        let before = self.previous.ports.get(name).unwrap_or(port);
        frame.render_widget(flow_table(Interval { before, after: port }), flows);
        frame.render_widget(stream_table(port), streams);
    }

    /// The title is the legend, and gives the latest values.
    fn draw_chart(
        &self,
        frame: &mut Frame<'_>,
        area: Rect,
        port: &str,
        lines: &[(Quantity, &str)],
        unit: &str,
    ) {
        let points = |&(quantity, _): &(Quantity, &str)| {
            let values = self.history.get(&(port.into(), quantity)).into_iter().flatten();
            values.rev().enumerate().map(|(age, &value)| (-(age as f64), value)).collect()
        };
        let points: Vec<Vec<(f64, f64)>> = lines.iter().map(points).collect();
        let highest = points.iter().flatten().fold(1.0, |highest: f64, point| highest.max(point.1));
        let step = 10f64.powf(highest.log10().floor()) / 2.0;
        let top = (highest / step).ceil() * step;

        let (mut title, mut datasets) = (Line::default(), Vec::new());
        for ((points, (_, label)), colour) in points.iter().zip(lines).zip(COLOURS) {
            title.push_span(
                Span::from(format!(" {label} {:.1}", points.first().map_or(0.0, |point| point.1)))
                    .fg(colour),
            );
            let curve = Dataset::default().marker(Marker::Braille).graph_type(GraphType::Line);
            datasets.push(curve.fg(colour).data(points));
        }
        title.push_span(format!(" {unit} "));
        let chart = Chart::new(datasets)
            .block(Block::bordered().title(title))
            .x_axis(Axis::default().bounds([-(SAMPLES_SHOWN as f64), 0.0]))
            .y_axis(Axis::default().bounds([0.0, top]).labels(["0".into(), figure(top)]));
        frame.render_widget(chart, area);
    }
}

/// The fastest first, with the totals of their marks and drops.
fn flow_table(interval: Interval<'_>) -> Table<'static> {
    let mut flows = Vec::from_iter(interval.flows());
    flows.sort_by_key(|(_, tally)| std::cmp::Reverse(tally.count(Tally::sent_bytes)));
    let rows = flows.into_iter().map(|(flow, tally)| {
        let rate = Some(interval.rate_of_flow(tally)).filter(|rate| rate.is_finite());
        Row::new([
            flow.name(),
            rate.map_or("-".into(), format_bit_rate),
            time_or_dash(tally.queue_delay()),
            flow.tally.marked.to_string(),
            flow.tally.dropped.to_string(),
        ])
    });
    let widths = [Constraint::Fill(1)].into_iter().chain([13, 9, 6, 7].map(Constraint::Length));
    Table::new(rows, widths).header(
        Row::new(["flow", "delivered", "delay", "marked", "dropped"]).style(Style::new().bold()),
    )
}

fn stream_table(port: &PortStats) -> Table<'static> {
    let widths =
        [Constraint::Fill(1), Constraint::Fill(1), Constraint::Length(13), Constraint::Length(22)];
    Table::new(port.streams.iter().map(|stream| Row::new(stream.cells())), widths)
        .header(Row::new(["stream from", "to", "offered", "advice"]).style(Style::new().bold()))
}
