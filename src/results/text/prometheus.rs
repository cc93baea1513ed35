//! The statistics in Prometheus's text format. The metrics' names are stable.

use crate::net::queue::InnerQueue;
use crate::net::router::stats::{Counters, PortStats, Stats};

/// A name, its help, and its value for a port. Counters are those that end in `_total`.
type PortMetric = (&'static str, &'static str, fn(&PortStats) -> Option<f64>);

const PORT_METRICS: &[PortMetric] = &[
    ("kernel_dropped_packets_total", "Packets that the device dropped unread.", |port| {
        Some(port.kernel_dropped as f64)
    }),
    ("busy_seconds_total", "Time that the line has spent sending.", |port| Some(port.busy_seconds)),
    ("capacity_seconds_total", "What the busy time would be on a full line.", |port| {
        Some(port.capacity_seconds)
    }),
    ("queued_packets", "Packets waiting or being sent.", |port| Some(port.queued_packets as f64)),
    ("average_queue_packets", "The queue's own average length.", |port| Some(port.average_queue)),
    ("streams", "Entries in the stream table.", |port| Some(port.streams.len() as f64)),
    ("line_rate_bytes_per_second", "The line's set rate.", |port| {
        Some(port.rate_bps? as f64 / 8.0)
    }),
];

type InnerQueueMetric = (&'static str, &'static str, fn(&InnerQueue) -> u64);

const INNER_QUEUE_METRICS: &[InnerQueueMetric] = &[
    ("queue_packets_total", "Packets that one of a discipline's queues sent.", |queue| {
        queue.packets
    }),
    ("queue_marked_packets_total", "Packets that it marked.", |queue| queue.marked),
    ("queue_dropped_packets_total", "Packets that it dropped.", |queue| queue.dropped),
];

pub fn metrics(stats: &Stats) -> String {
    let mut text = Exposition::default();
    for counter in Counters::ALL {
        let name = format!("{}_total", counter.metric);
        text.family(&name, counter.help, "counter");
        for (port, stats) in &stats.ports {
            text.sample(&name, &[("port", port)], (counter.read)(&stats.counters) as f64);
        }
    }
    for (name, help, value) in PORT_METRICS {
        text.family(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
        for (port, stats) in &stats.ports {
            value(stats).into_iter().for_each(|value| text.sample(name, &[("port", port)], value));
        }
    }
    text.family("dropped_packets_total", "Packets dropped, by reason.", "counter");
    for (port, stats) in &stats.ports {
        for (reason, &count) in &stats.dropped {
            text.sample(
                "dropped_packets_total",
                &[("port", port), ("reason", reason)],
                count as f64,
            );
        }
    }
    text.family(
        "ecn_packets_total",
        "Packets for the port, by the codepoint they came with.",
        "counter",
    );
    for (port, stats) in &stats.ports {
        for (codepoint, count) in stats.ecn.named() {
            text.sample(
                "ecn_packets_total",
                &[("port", port), ("codepoint", codepoint)],
                count as f64,
            );
        }
    }

    for (name, help, value) in INNER_QUEUE_METRICS {
        text.family(name, help, "counter");
        for (port, stats) in &stats.ports {
            for (queue, totals) in &stats.queues {
                text.sample(name, &[("port", port), ("queue", queue)], value(totals) as f64);
            }
        }
    }

    text.family("queue_delay_seconds", "Time spent waiting for the line.", "summary");
    for (port, delay) in
        stats.ports.iter().filter_map(|(port, stats)| Some((port, stats.queue_delay_us?)))
    {
        for (quantile, micros) in [("0.5", delay.p50), ("0.95", delay.p95), ("0.99", delay.p99)] {
            text.sample(
                "queue_delay_seconds",
                &[("port", port), ("quantile", quantile)],
                micros as f64 / 1e6,
            );
        }
        text.sample(
            "queue_delay_seconds_sum",
            &[("port", port)],
            delay.mean * delay.count as f64 / 1e6,
        );
        text.sample("queue_delay_seconds_count", &[("port", port)], delay.count as f64);
    }
    text.family(
        "worker_behind_seconds_total",
        "Time for which a worker has not kept up.",
        "counter",
    );
    for (index, worker) in stats.workers.iter().enumerate() {
        text.sample(
            "worker_behind_seconds_total",
            &[("worker", &index.to_string())],
            worker.behind_us as f64 / 1e6,
        );
    }
    text.0
}

#[derive(Default)]
struct Exposition(String);

impl Exposition {
    fn family(&mut self, name: &str, help: &str, kind: &str) {
        self.0 += &format!("# HELP knee_{name} {help}\n# TYPE knee_{name} {kind}\n");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: f64) {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        self.0 += &format!("knee_{name}{{{}}} {value}\n", labels.join(","));
    }
}
