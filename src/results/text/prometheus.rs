//! The statistics in Prometheus's text format. The metrics' names are stable.

use strum::IntoEnumIterator;

use crate::net::queue::InnerQueue;
use crate::net::router::stats::{Counters, PortStats, State, Stats};

/// A name, its help, and its value.
type Metric<T> = (&'static str, &'static str, fn(&T) -> Option<f64>);

#[rustfmt::skip]
const PORT_METRICS: &[Metric<PortStats>] = &[
    ("kernel_dropped_packets_total", "Packets that the device dropped unread.", |port| Some(port.kernel_dropped as f64)),
    ("busy_seconds_total", "Time that the line has spent sending.", |port| Some(port.busy_seconds)),
    ("capacity_seconds_total", "What the busy time would be on a full line.", |port| Some(port.capacity_seconds)),
    ("queued_packets", "Packets waiting or being sent.", |port| Some(port.queued_packets as f64)),
    ("average_queue_packets", "The queue's own average length.", |port| Some(port.average_queue)),
    ("streams", "Entries in the stream table.", |port| Some(port.streams.len() as f64)),
    ("found_rate_bytes_per_second", "The rate that a gateway has found.", |port| Some(port.auto?.rate_bps? as f64 / 8.0)),
    ("far_queue_delay_seconds", "The delay in the queue that a gateway holds.", |port| Some(port.auto?.far_delay_us? as f64 / 1e6)),
    ("line_rate_bytes_per_second", "The line's set rate.", |port| Some(port.rate_bps? as f64 / 8.0)),
];
#[rustfmt::skip]
const INNER_QUEUE_METRICS: &[Metric<InnerQueue>] = &[
    ("queue_packets_total", "Packets that one of a discipline's queues sent.", |queue| Some(queue.packets as f64)),
    ("queue_marked_packets_total", "Packets that it marked.", |queue| Some(queue.marked as f64)),
    ("queue_dropped_packets_total", "Packets that it dropped.", |queue| Some(queue.dropped as f64)),
];

pub fn metrics(stats: &Stats) -> String {
    let (mut text, ports) = (Exposition::default(), &stats.ports);
    for counter in Counters::ALL {
        text.family(&format!("{}_total", counter.metric), counter.help);
        for (port, stats) in ports {
            text.sample("", &[("port", port)], (counter.read)(&stats.counters) as f64);
        }
    }
    for (name, help, value) in PORT_METRICS {
        text.family(name, help);
        for (port, stats) in ports {
            value(stats).into_iter().for_each(|value| text.sample("", &[("port", port)], value));
        }
    }
    text.family("gateway_state", "Whether this is what a gateway is doing.");
    for (port, auto) in ports.iter().filter_map(|(port, it)| Some((port, it.auto?))) {
        for state in State::iter() {
            let labels = [("port", &**port), ("state", state.into())];
            text.sample("", &labels, u8::from(state == auto.state).into());
        }
    }
    text.family("dropped_packets_total", "Packets dropped, by reason.");
    for (port, stats) in ports {
        for (reason, &count) in &stats.dropped {
            text.sample("", &[("port", port), ("reason", reason)], count as f64);
        }
    }
    text.family("ecn_packets_total", "Packets for the port, by the codepoint they came with.");
    for (port, stats) in ports {
        for (codepoint, count) in stats.ecn.named() {
            text.sample("", &[("port", port), ("codepoint", codepoint)], count as f64);
        }
    }
    for (name, help, value) in INNER_QUEUE_METRICS {
        text.family(name, help);
        for (port, stats) in ports {
            for (queue, value) in
                stats.queues.iter().filter_map(|(name, it)| Some((name, value(it)?)))
            {
                text.sample("", &[("port", port), ("queue", queue)], value);
            }
        }
    }
    text.family_of_kind("queue_delay_seconds", "Time spent waiting for the line.", "summary");
    for (port, delay) in ports.iter().filter_map(|(port, it)| Some((port, it.queue_delay_us?))) {
        for (quantile, micros) in [("0.5", delay.p50), ("0.95", delay.p95), ("0.99", delay.p99)] {
            text.sample("", &[("port", port), ("quantile", quantile)], micros as f64 / 1e6);
        }
        text.sample("_sum", &[("port", port)], delay.mean * delay.count as f64 / 1e6);
        text.sample("_count", &[("port", port)], delay.count as f64);
    }
    text.family("worker_behind_seconds_total", "Time for which a worker has not kept up.");
    for (index, worker) in stats.workers.iter().enumerate() {
        text.sample("", &[("worker", &index.to_string())], worker.behind_us as f64 / 1e6);
    }
    text.text
}

#[derive(Default)]
struct Exposition {
    text: String,
    family: String,
}

impl Exposition {
    fn family(&mut self, name: &str, help: &str) {
        self.family_of_kind(name, help, if name.ends_with("_total") { "counter" } else { "gauge" });
    }

    fn family_of_kind(&mut self, name: &str, help: &str, kind: &str) {
        self.text += &format!("# HELP knee_{name} {help}\n# TYPE knee_{name} {kind}\n");
        self.family = name.into();
    }

    /// Of the latest family.
    fn sample(&mut self, suffix: &str, labels: &[(&str, &str)], value: f64) {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels: Vec<_> =
            labels.iter().map(|(label, text)| format!("{label}=\"{}\"", escape(text))).collect();
        self.text += &format!("knee_{}{suffix}{{{}}} {value}\n", self.family, labels.join(","));
    }
}
