//! A run's figures, worked out from readings of its counters. `docs/scenarios.md` defines them.

use std::ops::Range;

use indexmap::IndexMap;
use serde::Serialize;

use super::interval::{Between, Interval};
use super::knee::{self, Knee};
use super::reading::{Reading, Totals};
use super::{Quantity, Series, transfers};
use crate::config::scenario::Scenario;
use crate::net::host::transport::sender::Counters;
use crate::net::router::stats::{Buckets, PortStats, Unmet};
use crate::net::router::{Histogram, PortParams};
use crate::net::units::Span;

/// Named figures. The names are stable. One that has no value, for want of samples, is NaN.
pub type Metrics = IndexMap<&'static str, f64>;

#[derive(Clone, Debug, Default, PartialEq, Serialize)]
pub struct Outcome {
    pub summary: Metrics,
    pub flows: IndexMap<String, Metrics>,
    /// Those that have a rate or faults, or all if none has a rate.
    pub ports: IndexMap<String, Metrics>,
    #[serde(skip_serializing_if = "Series::is_empty")]
    pub series: Series,
    /// Whether knee could not keep up with a live run. A simulation always does.
    #[serde(skip_serializing_if = "is_not_so")]
    pub fell_behind: Option<bool>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub unmet: Vec<Unmet>,
    /// What each of `ports` delivered, in bits a second, and how long its packets waited.
    #[serde(skip)]
    pub passages: IndexMap<String, (f64, Buckets)>,
    #[serde(skip)]
    pub packet_hops: u64,
    /// What `knee set` changed in a live run, each with its time in seconds.
    #[serde(skip)]
    pub unscheduled_changes: Vec<(f64, String)>,
}

/// What one flow, or all of them, did between two readings.
#[derive(Clone, Copy, Default)]
struct Activity {
    /// While it was on.
    bits_per_second: f64,
    mean_window: f64,
    sent: f64,
    lost: f64,
    retransmitted: f64,
    marked: f64,
    messages: f64,
}

/// `round_trips` has each source's, since `from`.
pub fn measure(scenario: &Scenario, rtts: &[Histogram], from: &Reading, to: &Reading) -> Outcome {
    let elapsed = to.at - from.at;
    let times_on: Vec<Span> = (0..to.flows.len()).map(|flow| to.time_on(flow, from)).collect();
    let is_sized = |flow: usize| scenario.sources[flow].bytes.is_some();
    let knees = knee::knees(scenario, |flow| times_on[flow] > Span::ZERO && !is_sized(flow));

    let mut outcome = Outcome::default();
    let (mut all, mut rates, mut efficiency) = (Activity::default(), Vec::new(), 0.0);
    for (name, members) in scenario.flows() {
        let index = members.start;
        if is_sized(index) {
            let activity = Activity::of_many(members.clone(), from, to);
            let mut metrics = activity.metrics(&merged(&rtts[members.clone()]), None);
            metrics.extend(transfers::metrics(&to.flows[members], from.at..to.at));
            all.add(activity, 1.0);
            outcome.flows.insert(name.into(), metrics);
        } else if times_on[index] > Span::ZERO {
            let activity = Activity::between(to.totals(index, from), times_on[index]);
            let metrics = activity.metrics(&rtts[index], Some(knees[index]));
            let share_of_time = times_on[index].as_secs_f64() / elapsed.as_secs_f64();
            all.add(activity, share_of_time);
            rates.push(activity.bits_per_second);
            efficiency += metrics["efficiency"] * knees[index].bits_per_second * share_of_time;
            outcome.flows.insert(name.into(), metrics);
        }
    }
    for (name, port) in reported_links(scenario, from, to) {
        let delays = port.after.queue_delay_buckets.clone();
        outcome.passages.insert(name.into(), (port.bits_per_second(), delays));
        outcome.ports.insert(name.into(), port_metrics(port, elapsed));
    }

    let most = |name| outcome.ports.values().map(|port| port[name]).fold(f64::NAN, f64::max);
    outcome.summary.extend([("utilisation", most("utilisation")), ("fairness", fairness(&rates))]);
    outcome.summary.extend(all.metrics(&merged(rtts), None));
    outcome.summary.insert(
        "efficiency",
        efficiency / knees.iter().map(|knee| knee.bits_per_second).sum::<f64>(),
    );
    if scenario.sources.is_empty() {
        // There may have been traffic, but no source's.
        let figures = outcome.summary.iter_mut().filter(|(name, _)| **name != "utilisation");
        figures.for_each(|(_, figure)| *figure = f64::NAN);
    }
    outcome.summary.insert("mean_queue", most("mean_queue"));
    let sized: Vec<_> = (0..to.flows.len())
        .filter(|&flow| is_sized(flow))
        .map(|flow| to.flows[flow].clone())
        .collect();
    if !sized.is_empty() {
        outcome.summary.extend(transfers::metrics(&sized, from.at..to.at));
    }
    outcome
}

pub fn add_samples(series: &mut Series, scenario: &Scenario, from: &Reading, to: &Reading) {
    let time = to.at.since_start().as_secs_f64();
    for (name, members) in scenario.flows() {
        let index = members.start;
        if scenario.sources[index].bytes.is_some() {
            let rate = Activity::of_many(members, from, to).bits_per_second;
            series.add(Quantity::ThroughputBps, name, time, rate);
            continue;
        } else if to.time_on(index, from) == Span::ZERO {
            continue;
        }
        let totals = to.totals(index, from);
        let activity = Activity::between(totals, to.time_on(index, from));
        let rtt = totals.growth(|it| it.rtt_seconds) / totals.count(|it| it.rtts) as f64;

        series.add(Quantity::Window, name, time, activity.mean_window);
        series.add(Quantity::ThroughputBps, name, time, activity.bits_per_second);
        series.add(Quantity::RttMs, name, time, rtt * 1e3);
    }
    reported_links(scenario, from, to).for_each(|(name, port)| series.add_port(name, time, port));
}

fn merged(histograms: &[Histogram]) -> Histogram {
    let mut all = Histogram::default();
    histograms.iter().for_each(|one| all.merge(one));
    all
}

fn is_not_so(flag: &Option<bool>) -> bool {
    *flag != Some(true)
}

/// Jain's index.
pub fn fairness(shares: &[f64]) -> f64 {
    shares.iter().sum::<f64>().powi(2)
        / (shares.len() as f64 * shares.iter().map(|share| share * share).sum::<f64>())
}

fn reported_links<'a>(
    scenario: &'a Scenario,
    from: &'a Reading,
    to: &'a Reading,
) -> impl Iterator<Item = (&'a str, Interval<'a>)> {
    let links = scenario.topology.links.iter().zip(from.links.iter().zip(&to.links));
    let has_rate = scenario.ever(|port| port.line.is_shaped());
    let links = links.enumerate().filter(move |(index, (link, (_, after)))| {
        !has_rate
            || link.port.line.is_shaped()
            || scenario.versions_of(*index).any(PortParams::has_faults)
            // `knee set` may have given it either.
            || after.busy_seconds > 0.0
            || after.dropped_going(false) > 0
    });
    links.map(|(_, (link, (before, after)))| (link.port.name.as_str(), Interval { before, after }))
}

fn port_metrics(port: Interval<'_>, elapsed: Span) -> Metrics {
    let count = |field: fn(&PortStats) -> u64| port.count(field) as f64;
    let delay = port.after.queue_delay_us;
    Metrics::from([
        ("utilisation", port.utilisation()),
        ("mean_queue", port.growth(|port| port.packet_seconds) / elapsed.as_secs_f64()),
        ("delay_mean_ms", delay.map_or(f64::NAN, |delay| delay.mean / 1e3)),
        ("delay_p99_ms", delay.map_or(f64::NAN, |delay| delay.p99 as f64 / 1e3)),
        ("packets", count(|port| port.counters.tx_packets)),
        ("marked", count(|port| port.counters.marked)),
        ("dropped", count(|port| port.dropped_going(false))),
        ("quench_sent", count(|port| port.counters.quench_sent)),
        ("advice_sent", count(|port| port.counters.advice_sent)),
    ])
}

impl Activity {
    fn between(totals: Between<&Totals>, time_on: Span) -> Self {
        let count = |field: fn(&Counters) -> u64| totals.count(|it| field(&it.counters)) as f64;
        let seconds = time_on.as_secs_f64();
        Self {
            bits_per_second: totals.count(|it| it.delivered_bytes) as f64 * 8.0 / seconds,
            mean_window: totals.growth(|it| it.window_seconds) / seconds,
            sent: count(|counters| counters.sent),
            lost: count(|counters| counters.losses),
            retransmitted: count(|counters| counters.retransmitted),
            marked: count(|counters| counters.marks),
            messages: count(|counters| counters.quenches + counters.advice),
        }
    }

    /// Over the whole time between the readings, whether they were on or not.
    fn of_many(flows: Range<usize>, from: &Reading, to: &Reading) -> Self {
        let mut sum = Self::default();
        for flow in flows {
            sum.add(Self::between(to.totals(flow, from), to.at - from.at), 1.0);
        }
        sum
    }

    fn add(&mut self, other: Self, share_of_time: f64) {
        self.bits_per_second += other.bits_per_second * share_of_time;
        self.mean_window += other.mean_window * share_of_time;
        self.sent += other.sent;
        self.lost += other.lost;
        self.retransmitted += other.retransmitted;
        self.marked += other.marked;
        self.messages += other.messages;
    }

    fn metrics(self, rtts: &Histogram, knee: Option<Knee>) -> Metrics {
        let rtt = rtts.percentiles();
        let [mean, p50, p95, p99] = rtt
            .map_or([f64::NAN; 4], |rtt| [rtt.mean, rtt.p50 as f64, rtt.p95 as f64, rtt.p99 as f64])
            .map(|micros| micros / 1e3);
        let power = match rtt {
            None if self.bits_per_second == 0.0 || self.mean_window.is_finite() => 0.0,
            _ => self.bits_per_second / (mean / 1e3),
        };
        Metrics::from([
            ("throughput_bps", self.bits_per_second),
            ("mean_window", self.mean_window),
            ("rtt_mean_ms", mean),
            ("rtt_p50_ms", p50),
            ("rtt_p95_ms", p95),
            ("rtt_p99_ms", p99),
            ("loss", self.lost / self.sent),
            ("marks", self.marked / self.sent),
            ("power", power),
            (
                "efficiency",
                knee.map_or(f64::NAN, |knee| power * knee.rtt.as_secs_f64() / knee.bits_per_second),
            ),
            ("sent", self.sent),
            ("retransmitted", self.retransmitted),
            ("messages", self.messages),
        ])
    }
}
