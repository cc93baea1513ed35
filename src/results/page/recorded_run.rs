//! What a page shows of a daemon's recorded statistics.

use anyhow::Result;
use indexmap::IndexMap;

use super::{Hop, Path, PortResult, Run, tile};
use crate::config::changes_between;
use crate::net::router::stats::{PortStats, Settings, Stats, Tally};
use crate::net::units::Span;
use crate::results::interval::{Between, Interval};
use crate::results::recording::Recording;
use crate::results::text::summary;
use crate::results::text::table::{Table, figure};

const MOST_FLOWS: usize = 20;
/// The table of drops has them all.
const MOST_DROP_TILES: usize = 8;

/// A flow at one port, summed over the samples that list it.
#[derive(Default)]
struct Flow {
    bytes: f64,
    /// From the start of its first sample with traffic to the end of its last.
    active: Option<(f64, f64)>,
    waits: f64,
    waited_ms: f64,
    marked: u64,
    dropped: u64,
}

impl Recording {
    pub fn run(&self, name: &str) -> Result<Run> {
        let whole @ Between { before: first, after: last } = self.whole()?;
        let start = first.clone().with_ports_of(last);
        let interval =
            |name: &str| Interval { before: &start.ports[name], after: &last.ports[name] };
        let flows = self.flows();
        let port = |name: &String| {
            let (interval, flows) = (interval(name), flows.keys().filter(|(port, _)| port == name));
            PortResult {
                name: name.clone(),
                place: format!("toward {name}"),
                flows: flows.map(|(_, flow)| flow.clone()).collect(),
                bits_per_second: interval.bits_per_second().max(0.0),
                delay_mean_ms: interval.queue_delay().map_or(f64::NAN, Span::as_millis_f64),
                delay_p99_ms: interval.queue_delay_p99().map_or(f64::NAN, Span::as_millis_f64),
                delays: interval.delays(),
            }
        };
        let mut ports: Vec<PortResult> = last.ports.keys().map(port).collect();
        let rank =
            |port: &PortResult| (interval(&port.name).utilisation().max(0.0), port.bits_per_second);
        ports.sort_by(|a, b| rank(b).partial_cmp(&rank(a)).unwrap_or(std::cmp::Ordering::Equal));

        Ok(Run {
            name: name.into(),
            path: Path {
                hops: hops(first),
                bottleneck: ports.first().map(|port| port.name.clone()),
                changes: self.changes(whole),
            },
            notes: Vec::from_iter(ports.first().map(|port| {
                let (place, seconds) = (&port.place, figure(whole.growth(|it| it.uptime_s)));
                format!("The headline figures are of the port {place}, over all {seconds} s.")
            })),
            fell_behind: whole.fell_behind(),
            unmet: last.unmet.clone(),
            goodput: None,
            headlines: headlines(&ports, interval),
            flows: flow_table(&flows),
            other_tables: summary::tables(whole),
            ports,
            series: self.series()?,
        })
    }

    /// The largest, by port and name.
    fn flows(&self) -> IndexMap<(String, String), Flow> {
        let mut flows = IndexMap::<_, Flow>::new();
        for (port, _, interval) in self.intervals() {
            for (row, tally) in interval.flows() {
                let flow = flows.entry((port.to_owned(), row.name())).or_default();
                let bytes = tally.count(Tally::sent_bytes);
                if bytes > 0 {
                    let start = flow.active.map_or(interval.before.time_s, |(start, _)| start);
                    flow.active = Some((start, interval.after.time_s));
                }
                let waits = tally.count(|it| it.queue_delay_us.count()) as f64;
                flow.bytes += bytes as f64;
                flow.waits += waits;
                flow.waited_ms += tally.queue_delay().map_or(0.0, Span::as_millis_f64) * waits;
                flow.marked = flow.marked.saturating_add(tally.count(|it| it.marked));
                flow.dropped = flow.dropped.saturating_add(tally.count(|it| it.dropped));
            }
        }
        flows.retain(|_, flow| flow.bytes > 0.0 || flow.dropped > 0);
        flows.sort_by(|_, a, _, b| b.bytes.total_cmp(&a.bytes));
        flows.truncate(MOST_FLOWS);
        flows
    }

    /// Each is put at the first sample that shows it.
    fn changes(&self, whole: Between<&Stats>) -> Vec<(f64, String)> {
        let mut changes: Vec<(f64, String)> = Vec::new();
        for (port, time, interval) in self.intervals() {
            for change in
                changes_between(port, &settings(interval.before), &settings(interval.after))
            {
                match changes.last_mut() {
                    Some((at, others)) if *at == time => *others += &format!(", {change}"),
                    _ => changes.push((time, change)),
                }
            }
        }
        let events = whole
            .after
            .events
            .iter()
            .map(|it| (it.time_s - whole.before.uptime_s, it.text.clone()));
        changes.extend(events.filter(|(time, _)| *time >= 0.0));
        changes.sort_by(|a, b| a.0.total_cmp(&b.0));
        changes
    }
}

/// Two ports are the two directions of one link. More are a star.
fn hops(stats: &Stats) -> Vec<Hop> {
    let hop = |(place, (name, port)): (usize, (&String, &PortStats))| {
        let other = stats.ports.get_index(place ^ 1).filter(|_| stats.ports.len() == 2);
        let from = other.map_or("knee", |(other, _)| other).into();
        Hop { port: name.clone(), from, to: name.clone(), settings: settings(port) }
    };
    let mut hops: Vec<Hop> = stats.ports.iter().enumerate().map(hop).collect();
    if let [back, onward] = &mut hops[..] {
        std::mem::swap(back, onward);
    }
    hops
}

/// A recording from the first release has only the rate and the kind of queue.
fn settings(port: &PortStats) -> Settings {
    let rate = port.rate_bps.map(|rate| ("rate".into(), format!("{rate}bit")));
    match port.settings.is_empty() {
        true => rate.into_iter().chain([("queue.kind".into(), port.queue.clone())]).collect(),
        false => port.settings.clone(),
    }
}

/// Of a gateway's far lines, of the first port, and then every other place at which packets were dropped.
fn headlines<'a>(
    ports: &[PortResult],
    interval_of: impl Fn(&str) -> Interval<'a>,
) -> Vec<(String, String)> {
    let Some(port) = ports.first() else { return Vec::new() };
    let interval = interval_of(&port.name);
    let marked = interval.count(|port| port.counters.marked) as f64;
    let far_lines = ports.iter().filter_map(|PortResult { name, .. }| {
        let auto = interval_of(name).after.auto?;
        Some([
            tile(&format!("{name}: rate found"), auto.rate_bps? as f64 / 1e6, " Mbit/s"),
            tile(&format!("{name}: far queue at worst"), auto.max_far_delay_us as f64 / 1e3, " ms"),
        ])
    });
    let is_gateway = interval.after.auto.is_some();
    let delay = if is_gateway { "mean delay in knee's queue" } else { "mean queue delay" };
    let tiles = [
        tile("delivered", port.bits_per_second / 1e6, " Mbit/s"),
        tile("utilisation", interval.utilisation() * 100.0, "%"),
        tile(delay, port.delay_mean_ms, " ms"),
        tile("its p99", port.delay_p99_ms, " ms"),
        tile("marked", 100.0 * marked / interval.offered() as f64, "%"),
    ];
    let mut drops = Vec::new();
    for PortResult { name, place, .. } in ports {
        let interval = interval_of(name);
        let [outbound, inbound] =
            [false, true].map(|inbound| interval.count(|port| port.dropped_going(inbound)));
        if outbound > 0 {
            let share = outbound as f64 / interval.offered() as f64;
            drops.extend(tile(&format!("dropped {place}"), 100.0 * share, "%"));
        }
        if inbound > 0 {
            drops.push((format!("dropped coming from {name}"), inbound.to_string()));
        }
    }
    if drops.is_empty() && interval.offered() > 0 {
        drops.extend(tile("dropped", 0.0, "%"));
    }
    far_lines
        .flatten()
        .chain(tiles)
        .flatten()
        .chain(drops.into_iter().take(MOST_DROP_TILES))
        .collect()
}

fn flow_table(flows: &IndexMap<(String, String), Flow>) -> Table {
    let row = |((port, name), flow): (&(String, String), &Flow)| {
        let seconds = flow.active.map_or(f64::NAN, |(start, end)| end - start);
        let figures = [flow.bytes / 1e6, flow.bytes * 8e-6 / seconds, flow.waited_ms / flow.waits];
        let counts = [flow.marked, flow.dropped].map(|count| count.to_string());
        [name.clone(), port.clone()].into_iter().chain(figures.map(figure)).chain(counts).collect()
    };
    let figures = ["delivered\nMB", "rate while on\nMbit/s", "queue delay\nms"];
    let header = [&["flow", "toward"][..], &figures, &["marked", "dropped"]].concat();
    Table::new(&header, 2, flows.iter().map(row))
}
