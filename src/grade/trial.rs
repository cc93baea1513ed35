//! One run of one case. It has a process to itself, since a live run ends all that its process started.

use std::cell::RefCell;
use std::ops::Range;

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use toml::Value;

use super::origin::{BOTTLENECK, Origin, SUBJECT};
use super::retransmissions::RetransmissionDetector;
use crate::config::Document;
use crate::config::scenario::{Driver, Scenario};
use crate::drivers::live;
use crate::drivers::testbed::Supervisor;
use crate::net::router::stats::{FlowStats, PortStats, Tally};
use crate::net::router::{CaptureRecord, Fate, MOST_FLOWS};
use crate::net::units::Span;
use crate::net::wire::{Flow, protocol};
use crate::results::interval::Between;

/// The hidden subcommand that reads an [`TrialSpec`] and prints a [`Trial`].
pub const TRIAL_COMMAND: &str = "grade-trial";
const SAMPLE_INTERVAL: Span = Span::millis(100);

/// More than `knee live` allows, since the limits are coarse and shared machines are busy.
const MOST_BEHIND: f64 = 0.05;

/// The user's program.
#[derive(Clone, Serialize, Deserialize)]
pub struct Subject {
    pub command: String,
    pub server: String,
    pub wait_port: Option<u16>,
    pub has_tcp_ecn: bool,
    /// Whether the data flows from the server.
    pub downloads: bool,
}

#[derive(Serialize, Deserialize)]
pub struct TrialSpec {
    pub origin: Origin,
    /// With none, the case runs as it is written.
    pub subject: Option<Subject>,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub struct Trial {
    pub sources: Vec<Source>,
    /// At the bottleneck, and at the port `back` if there is one.
    pub samples: Vec<Sample>,
    pub samples_back: Vec<Sample>,
    pub fell_behind: bool,
    /// Whether the program's busiest flow was TCP.
    pub is_tcp: bool,
}

/// Times are in seconds.
#[derive(Clone, Serialize, Deserialize)]
pub struct Source {
    pub table: String,
    pub on: Range<f64>,
    pub has_failed: bool,
}

/// Running totals.
#[derive(Clone, Serialize, Deserialize)]
pub struct Sample {
    /// Only its times, its capacity and its counters. Its time counts from the first sample.
    pub port: PortStats,
    /// One for each source.
    pub tallies: Vec<Tally>,
    /// Of each one's bytes, those whose data the line had carried already.
    pub retransmitted: Vec<u64>,
}

impl Trial {
    pub fn is_subject(&self, source: usize) -> bool {
        self.sources[source].table.starts_with(SUBJECT)
    }

    /// When the first copy of the program ended.
    pub fn subject_end(&self) -> f64 {
        let subjects = (0..self.sources.len()).filter(|&source| self.is_subject(source));
        subjects.map(|source| self.sources[source].on.end).fold(f64::INFINITY, f64::min)
    }

    /// A sample is taken a little after its time.
    pub fn samples_during(&self, seconds: Range<f64>) -> &[Sample] {
        let slack = SAMPLE_INTERVAL.as_secs_f64() / 2.0;
        let before = |time: f64| self.samples.partition_point(|sample| sample.port.time_s < time);
        self.samples
            .get(before(seconds.start - slack)..before(seconds.end + slack))
            .unwrap_or_default()
    }
}

impl TrialSpec {
    pub fn carry_out(&self, supervisor: &dyn Supervisor) -> Result<Trial> {
        let mut document = self.origin.document()?;
        document.set(&format!("port.{BOTTLENECK}.flow_table_size"), (MOST_FLOWS as i64).into())?;
        // The figures have their own times, and a run counts as late over its whole length.
        document.set("warm_up", "0s".into())?;
        self.subject.iter().try_for_each(|subject| subject.take_place_in(&mut document))?;
        let scenario = Scenario::read(&document, Driver::Live)?;
        let (finder, retransmissions) = (
            RefCell::<RetransmissionDetector>::default(),
            RefCell::<Vec<Retransmission>>::default(),
        );
        let see = |record: &CaptureRecord| {
            let is_sent = !matches!(record.fate, Fate::Dropped(_));
            if is_sent && let Some(flow) = finder.borrow_mut().note(record.bytes()) {
                let at = record.at.since_start().as_secs_f64();
                retransmissions.borrow_mut().push(Retransmission {
                    at,
                    flow,
                    len: record.len as u64,
                });
            }
        };
        let options = live::Options {
            tap: Some(live::PacketTap { port: BOTTLENECK, see: &see }),
            series_step: Some(SAMPLE_INTERVAL),
            keeps_stats: true,
            awaits_data: true,
            ..live::Options::default()
        };
        let run = live::run(document, &scenario, scenario.seed, &options, supervisor)?;
        ensure!(run.stop.is_none(), "a signal ended the run");

        let sources = scenario.sources.iter().zip(&run.sources).map(|(source, ending)| Source {
            table: source.table.clone(),
            on: ending.on.start.since_start().as_secs_f64()
                ..ending.on.end.since_start().as_secs_f64(),
            has_failed: ending.has_failed,
        });
        let is_subjects = |row: &&FlowStats| {
            let source = row.flow().and_then(|flow| owner_of(&run, flow));
            source.is_some_and(|source| scenario.sources[source].table.starts_with(SUBJECT))
        };
        let port = run.stats.last().and_then(|last| last.ports.get(BOTTLENECK));
        let rows = port.into_iter().flat_map(|port| &port.flows);
        let busiest = rows.filter(is_subjects).max_by_key(|row| row.tally.tx_bytes);
        Ok(Trial {
            is_tcp: busiest.is_some_and(|row| row.protocol == Some(protocol::TCP)),
            sources: sources.collect(),
            samples: samples(&run, BOTTLENECK, &retransmissions.borrow()),
            samples_back: samples(&run, "back", &[]),
            fell_behind: (run.stats.first().zip(run.stats.last())).is_none_or(|(before, after)| {
                Between { before, after }.was_behind_for(MOST_BEHIND)
            }),
        })
    }
}

impl Subject {
    fn take_place_in(&self, document: &mut Document) -> Result<()> {
        let mut sources =
            document.get("source").and_then(Value::as_table).context("it has no sources")?.clone();
        let subjects = sources.iter_mut().filter(|(name, _)| name.starts_with(SUBJECT));
        for keys in subjects.filter_map(|(_, keys)| keys.as_table_mut()) {
            keys.insert("command".into(), self.command.clone().into());
            keys.insert("server".into(), self.server.clone().into());
            keys.insert("ecn".into(), self.has_tcp_ecn.into());
            keys.extend(self.wait_port.map(|port| ("wait_port".into(), i64::from(port).into())));
            // The command runs at `from`, and the data must cross the bottleneck.
            if self.downloads
                && let (Some(from), Some(to)) = (keys.remove("from"), keys.remove("to"))
            {
                keys.extend([("from".into(), to), ("to".into(), from)]);
            }
        }
        document.set("source", sources.into())
    }
}

/// A packet that carried nothing new, at a time of the port's.
struct Retransmission {
    at: f64,
    flow: Flow,
    len: u64,
}

fn samples(run: &live::Run, port: &str, retransmissions: &[Retransmission]) -> Vec<Sample> {
    let readings = run.stats.iter().filter_map(|stats| stats.ports.get(port));
    let began = readings.clone().next().map_or(0.0, |first| first.time_s);
    let (mut retransmissions, mut retransmitted) =
        (retransmissions.iter().peekable(), vec![0; run.sources.len()]);
    let sample = |port: &PortStats| {
        let mut tallies = vec![Tally::default(); run.sources.len()];
        for row in &port.flows {
            row.flow()
                .and_then(|flow| owner_of(run, flow))
                .into_iter()
                .for_each(|source| tallies[source] += row.tally);
        }
        while let Some(retransmission) =
            retransmissions.next_if(|retransmission| retransmission.at <= port.time_s)
        {
            owner_of(run, retransmission.flow)
                .into_iter()
                .for_each(|source| retransmitted[source] += retransmission.len);
        }
        let PortStats { time_s, sending_s, capacity_bytes, counters, .. } = *port;
        let port = PortStats {
            time_s: time_s - began,
            sending_s,
            capacity_bytes,
            counters,
            ..PortStats::default()
        };
        Sample { port, tallies, retransmitted: retransmitted.clone() }
    };
    readings.map(sample).collect()
}

fn owner_of(run: &live::Run, flow: Flow) -> Option<usize> {
    run.sources
        .iter()
        .position(|source| [flow.src, flow.dst].iter().any(|end| source.addresses.contains(end)))
}
