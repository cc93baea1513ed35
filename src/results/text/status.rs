//! A running daemon's statistics, as tables.

use super::nodes;
use super::table::{Table, time_or_dash};
use crate::net::router::stats::{AutoStats, Counters, FlowStats, Listing, PortStats, Stats};
use crate::net::units::{Span, format_bit_rate};
use crate::results::interval::Between;

const MOST_SHOWN: usize = 10;
/// All the streams, to say how many are not shown.
pub const LISTING: Listing = Listing { flows: MOST_SHOWN, ..Listing::ALL };

type Rows = Vec<Vec<String>>;

pub fn tables(stats: &Stats) -> String {
    let by_port = |header: &[&str], text_columns: usize, rows_of: fn(&PortStats) -> Rows| {
        // Most of a cluster's ports are idle.
        let is_shown = |port: &PortStats| stats.nodes.is_empty() || port.ecn.total() > 0;
        let rows =
            stats.ports.iter().filter(|(_, port)| is_shown(port)).flat_map(|(name, port)| {
                rows_of(port).into_iter().map(move |row| [vec![name.clone()], row].concat())
            });
        Table::new(&[&["port"], header].concat(), 1 + text_columns, rows)
    };
    let header = port_cells(&PortStats::default()).into_iter().map(|(heading, _)| heading);
    let workers = stats.workers.iter().enumerate().map(|(index, worker)| {
        let times = [worker.lateness_us, worker.max_lateness_us, worker.behind_us];
        [index.to_string()].into_iter().chain(times.map(micros)).collect()
    });
    let tables = [
        nodes::nodes(stats),
        nodes::pairs(Between { before: &Stats::default(), after: stats }),
        by_port(&Vec::from_iter(header), 1, |port| {
            vec![port_cells(port).into_iter().map(|(_, cell)| cell).collect()]
        }),
        gateway_table(stats),
        by_port(&["queue delay", "p50", "p95", "p99", "max"], 0, delay_rows),
        by_port(
            &["queue", "packets", "queued", "marked", "dropped", "queue delay", "max"],
            1,
            inner_queue_rows,
        ),
        by_port(&["dropped", "for", "packets"], 2, drop_rows),
        by_port(&["event", "packets"], 1, event_rows),
        by_port(&["rule", "match", "matched", "dropped"], 2, rule_rows),
        by_port(
            &["flow", "came with", "packets", "bytes", "marked", "dropped", "queue delay"],
            2,
            flow_rows,
        ),
        by_port(&["flow", "window, or why it is not steered"], 1, window_rows),
        by_port(&["stream from", "to", "offered", "advice"], 2, stream_rows),
        Table::new(&["worker", "late by", "at worst", "behind for"], 1, workers),
    ];
    let filled = tables.iter().filter(|table| !table.rows.is_empty());
    filled.map(Table::to_string).collect::<Vec<_>>().join("\n\n")
}

/// A row for each port that finds its rate.
pub fn gateway_table(stats: &Stats) -> Table {
    let rows = stats.ports.iter().filter_map(|(name, port)| {
        let AutoStats { state, rate_bps, far_delay_us, max_far_delay_us } = port.auto?;
        Some(vec![
            name.clone(),
            state.to_string(),
            rate_bps.map_or("-".into(), |rate| format_bit_rate(rate as f64)),
            far_delay_us.map_or("-".into(), micros),
            micros(max_far_delay_us),
        ])
    });
    Table::new(&["port", "gateway", "rate found", "far queue", "at worst"], 2, rows)
}

/// Each with its heading.
fn port_cells(port: &PortStats) -> Vec<(&'static str, String)> {
    let mut counts = Counters::ALL
        .iter()
        .filter_map(|counter| Some((counter.heading?, (counter.read)(&port.counters).to_string())));
    let no_rate = if port.auto.is_some() { "auto" } else { "unshaped" };
    let mut cells = vec![
        ("queue", port.queue_in_use().unwrap_or("-").into()),
        ("rate", port.rate_bps.map_or(no_rate.into(), |rate| format_bit_rate(rate as f64))),
    ];
    // The columns keep the order in which they were released.
    cells.extend(counts.by_ref().take(2));
    cells.push(("queued", port.queued_packets.to_string()));
    cells.push(("average", format!("{:.2}", port.average_queue)));
    cells.extend(counts.next());
    cells.push(("dropped", port.all_dropped().to_string()));
    cells.extend(counts);
    cells
}

fn delay_rows(port: &PortStats) -> Rows {
    let times = port
        .queue_delay_us
        .map(|delay| [delay.mean as u64, delay.p50, delay.p95, delay.p99, delay.max]);
    times.map(|times| times.map(micros).into()).into_iter().collect()
}

fn inner_queue_rows(port: &PortStats) -> Rows {
    let rows = port.queues.iter().map(|(name, queue)| {
        let counts = [queue.packets, queue.queued_packets, queue.marked, queue.dropped];
        let mut row = vec![name.clone()];
        row.extend(counts.map(|count| count.to_string()));
        row.extend([
            time_or_dash(queue.queue_delay_us.mean()),
            queue.queue_delay_us.max().to_string(),
        ]);
        row
    });
    rows.collect()
}

fn drop_rows(port: &PortStats) -> Rows {
    let rows = port.drops().map(|(reason, is_inbound, count)| {
        let way = if is_inbound { "coming in" } else { "going out" };
        vec![way.into(), reason.into(), count.to_string()]
    });
    rows.collect()
}

fn event_rows(port: &PortStats) -> Rows {
    let events =
        Counters::ALL.iter().filter(|counter| counter.is_event && counter.heading.is_none());
    let counts = events.map(|counter| (counter.name, (counter.read)(&port.counters)));
    let occurred = counts.filter(|(_, count)| *count > 0);
    occurred.map(|(event, count)| vec![event.into(), count.to_string()]).collect()
}

fn rule_rows(port: &PortStats) -> Rows {
    let rows = port.rules.iter().zip(1..).map(|(rule, number)| {
        let name = if rule.removed { "removed".into() } else { number.to_string() };
        vec![name, rule.filter.clone(), rule.matched.to_string(), rule.dropped.to_string()]
    });
    rows.collect()
}

fn flow_rows(port: &PortStats) -> Rows {
    let row = |flow: &FlowStats| {
        let tally = flow.tally;
        let codepoints = tally.ecn.named().into_iter().filter(|(_, count)| *count > 0);
        let mut row =
            vec![flow.name(), codepoints.map(|(name, _)| name).collect::<Vec<_>>().join(" ")];
        row.extend(
            [tally.tx_packets, tally.tx_bytes, tally.marked, tally.dropped]
                .map(|count| count.to_string()),
        );
        row.push(time_or_dash(tally.queue_delay_us.mean()));
        row
    };
    port.flows.iter().map(row).collect()
}

fn window_rows(port: &PortStats) -> Rows {
    let row = |flow: &FlowStats| {
        let window = flow.window_bytes.map(|bytes| format!("{bytes} bytes"));
        Some(vec![flow.name(), window.or(flow.not_steered.map(|why| <&str>::from(why).into()))?])
    };
    port.flows.iter().filter_map(row).collect()
}

fn stream_rows(port: &PortStats) -> Rows {
    let mut rows: Rows =
        port.streams.iter().take(MOST_SHOWN).map(|stream| stream.cells().into()).collect();
    if port.streams.len() > rows.len() {
        rows.push(vec![format!("and {} more", port.streams.len() - rows.len())]);
    }
    rows
}

fn micros(micros: u64) -> String {
    Span::micros(micros).to_string()
}
