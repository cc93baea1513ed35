//! `knee stats`.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;

use super::args::SocketArg;
use super::print;
use crate::daemon::client;
use crate::daemon::protocol::Stats;
use crate::report::table::Table;
use crate::router::stats::{PortStats, StreamStats};
use crate::units::{Span, format_bit_rate};

/// The table shows a port's fastest streams. JSON has them all.
const MOST_STREAMS_SHOWN: usize = 10;

#[derive(Args)]
pub struct ShowStats {
    #[command(flatten)]
    daemon: SocketArg,
    /// Print one line of JSON instead of tables
    #[arg(long)]
    json: bool,
}

impl ShowStats {
    pub fn execute(self) -> Result<()> {
        let stats = client::stats(&self.daemon.socket)?;
        print(if self.json { serde_json::to_string(&stats)? } else { tables(&stats) })
    }
}

fn tables(stats: &Stats) -> String {
    let header = [
        "port", "queue", "rate", "rx", "tx", "queued", "average", "marked", "dropped", "quench",
        "advice",
    ];
    let mut parts =
        vec![Table::new(&header, 2, stats.ports.iter().map(|(name, port)| port_row(name, port)))];

    let drops: Vec<_> = stats.ports.iter().flat_map(|(name, port)| drop_rows(name, port)).collect();
    if !drops.is_empty() {
        parts.push(Table::new(&["port", "dropped for", "packets"], 2, drops));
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

fn port_row(name: &str, port: &PortStats) -> Vec<String> {
    let counters = &port.counters;
    vec![
        name.into(),
        port.rate_bps.map_or("-", |_| &port.queue).into(),
        port.rate_bps.map_or("unshaped".into(), |rate| format_bit_rate(rate as f64)),
        counters.rx_packets.to_string(),
        counters.tx_packets.to_string(),
        port.queued_packets.to_string(),
        format!("{:.2}", port.average_queue),
        counters.marked.to_string(),
        (port.total_dropped() + port.kernel_dropped).to_string(),
        counters.quench_sent.to_string(),
        counters.advice_sent.to_string(),
    ]
}

fn drop_rows(name: &str, port: &PortStats) -> Vec<Vec<String>> {
    let own = port.dropped.iter().map(|(reason, count)| (reason.as_str(), *count));
    let all = own.chain([("kernel_dropped", port.kernel_dropped)]).filter(|(_, count)| *count > 0);
    all.map(|(reason, count)| vec![name.into(), reason.into(), count.to_string()]).collect()
}

fn stream_rows(name: &str, port: &PortStats) -> Vec<Vec<String>> {
    let shown = port.streams.iter().take(MOST_STREAMS_SHOWN);
    let mut rows: Vec<_> =
        shown.map(|stream| [&[name.to_owned()][..], &stream_cells(stream)].concat()).collect();
    if port.streams.len() > rows.len() {
        rows.push(vec![name.into(), format!("and {} more", port.streams.len() - rows.len())]);
    }
    rows
}

/// Source, destination, rate and advice.
pub fn stream_cells(stream: &StreamStats) -> [String; 4] {
    let end = |address, port: Option<u16>| match port {
        Some(port @ 1..) => SocketAddr::new(address, port).to_string(),
        _ => address.to_string(),
    };
    let advice = stream
        .advice
        .map_or("-".into(), |advice| format!("{:.0} pkt/s", advice.packets_per_second()));
    [
        end(stream.src, stream.transport.map(|transport| transport.src_port)),
        end(stream.dst, stream.transport.map(|transport| transport.dst_port)),
        format_bit_rate(stream.rate_bps as f64),
        if stream.penalised { format!("{advice}, penalised") } else { advice },
    ]
}
