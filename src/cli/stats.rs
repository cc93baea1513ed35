//! `knee stats`.

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::Args;

use super::args::{self, SocketArg};
use super::print;
use crate::daemon::client;
use crate::daemon::protocol::Stats;
use crate::report::prometheus;
use crate::report::table::Table;
use crate::router::stats::{Counters, PortStats, Shown};
use crate::units::{Span, format_bit_rate};

/// The table shows a port's fastest streams. JSON has them all.
const MOST_STREAMS_SHOWN: usize = 10;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct ShowStats {
    #[command(flatten)]
    daemon: SocketArg,
    /// Print one line of JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// Print again and again, this often
    #[arg(short, long, value_name = "TIME", num_args = 0..=1, default_missing_value = "1s", value_parser = args::span)]
    watch: Option<Span>,
}

impl ShowStats {
    pub fn execute(self) -> Result<()> {
        loop {
            let stats = client::stats(&self.daemon.socket, None)?;
            print(match self.watch {
                _ if self.json => serde_json::to_string(&stats)?,
                _ if self.prometheus => prometheus::metrics(&stats).trim_end().into(),
                None => tables(&stats),
                Some(_) if io::stdout().is_terminal() => {
                    format!("{CLEAR_SCREEN}{}", tables(&stats))
                }
                Some(_) => tables(&stats) + "\n",
            })?;
            let Some(interval) = self.watch else { return Ok(()) };
            std::thread::sleep(interval.into());
        }
    }
}

fn tables(stats: &Stats) -> String {
    let header = ["port", "queue", "rate", "queued", "average"].into_iter();
    let header: Vec<_> =
        header.chain(columns().map(|(heading, _)| heading)).chain(["dropped"]).collect();
    let mut parts =
        vec![Table::new(&header, 2, stats.ports.iter().map(|(name, port)| port_row(name, port)))];

    let delays: Vec<_> =
        stats.ports.iter().filter_map(|(name, port)| delay_row(name, port)).collect();
    if !delays.is_empty() {
        parts.push(Table::new(&["port", "queue delay", "p50", "p95", "p99", "max"], 1, delays));
    }
    let drops: Vec<_> = stats.ports.iter().flat_map(|(name, port)| drop_rows(name, port)).collect();
    if !drops.is_empty() {
        parts.push(Table::new(&["port", "dropped for", "packets"], 2, drops));
    }
    let events: Vec<_> =
        stats.ports.iter().flat_map(|(name, port)| event_rows(name, port)).collect();
    if !events.is_empty() {
        parts.push(Table::new(&["port", "event", "packets"], 2, events));
    }
    let streams: Vec<_> =
        stats.ports.iter().flat_map(|(name, port)| stream_rows(name, port)).collect();
    if !streams.is_empty() {
        parts.push(Table::new(&["port", "stream from", "to", "rate", "advice"], 3, streams));
    }
    let workers = stats.workers.iter().enumerate().map(|(index, worker)| {
        let times = [worker.lateness_us, worker.max_lateness_us, worker.behind_us];
        [index.to_string()]
            .into_iter()
            .chain(times.map(|micros| Span::micros(micros).to_string()))
            .collect()
    });
    parts.push(Table::new(&["worker", "late by", "at worst", "behind for"], 1, workers));
    parts.iter().map(Table::to_string).collect::<Vec<_>>().join("\n\n")
}

fn columns() -> impl Iterator<Item = (&'static str, fn(&Counters) -> u64)> {
    Counters::ALL.iter().filter_map(|counter| match counter.shown {
        Shown::Column(heading) => Some((heading, counter.read)),
        _ => None,
    })
}

fn port_row(name: &str, port: &PortStats) -> Vec<String> {
    let mut row = vec![
        name.into(),
        port.rate_bps.map_or("-", |_| &port.queue).into(),
        port.rate_bps.map_or("unshaped".into(), |rate| format_bit_rate(rate as f64)),
        port.queued_packets.to_string(),
        format!("{:.2}", port.average_queue),
    ];
    let counts = columns().map(|(_, read)| read(&port.counters)).chain([port.all_dropped()]);
    row.extend(counts.map(|count| count.to_string()));
    row
}

fn event_rows(name: &str, port: &PortStats) -> Vec<Vec<String>> {
    let events = Counters::ALL.iter().filter(|counter| counter.shown == Shown::Event);
    let counts = events.map(|counter| (counter.name, (counter.read)(&port.counters)));
    let occurred = counts.filter(|(_, count)| *count > 0);
    occurred.map(|(event, count)| vec![name.into(), event.into(), count.to_string()]).collect()
}

fn delay_row(name: &str, port: &PortStats) -> Option<Vec<String>> {
    let delay = port.queue_delay_us?;
    let times = [delay.mean as u64, delay.p50, delay.p95, delay.p99, delay.max]
        .map(|micros| Span::micros(micros).to_string());
    Some([name.into()].into_iter().chain(times).collect())
}

fn drop_rows(name: &str, port: &PortStats) -> Vec<Vec<String>> {
    let own = port.dropped.iter().map(|(reason, count)| (reason.as_str(), *count));
    let all = own.chain([("kernel_dropped", port.kernel_dropped)]).filter(|(_, count)| *count > 0);
    all.map(|(reason, count)| vec![name.into(), reason.into(), count.to_string()]).collect()
}

fn stream_rows(name: &str, port: &PortStats) -> Vec<Vec<String>> {
    let shown = port.streams.iter().take(MOST_STREAMS_SHOWN);
    let mut rows: Vec<_> =
        shown.map(|stream| [&[name.to_owned()][..], &stream.cells()].concat()).collect();
    if port.streams.len() > rows.len() {
        rows.push(vec![name.into(), format!("and {} more", port.streams.len() - rows.len())]);
    }
    rows
}
