//! Recordings: a header line, and then the daemon's statistics again and again, as JSON Lines.

use std::fs::File;
use std::io::{BufRead, Read, Write};
use std::path::Path;

use anyhow::{Context, Result, bail, ensure};
use serde::de::IgnoredAny;
use serde::{Deserialize, Serialize};

use super::interval::{Between, Interval};
use super::{Provenance, Quantity, Series};
use crate::net::router::stats::{Counters, Event, Listing, PairStats, Stats};
use crate::net::units::Span;

const FORMAT: &str = "knee-recording";
const VERSION: u32 = 1;
const LONGEST_LINE: u64 = 64 << 20;
/// Samples hold running totals, so leaving out every other one loses only detail.
pub const MOST_SAMPLES: usize = 4096;
/// Many nodes make a sample large, so then fewer are kept.
const MOST_PAIR_ROWS: usize = 400_000;
const FEWEST_SAMPLES: usize = 8;
/// Of a run that records itself.
pub const SAMPLE_INTERVAL: Span = Span::millis(50);
const SECONDS_BETWEEN_PAIRS: f64 = 0.4;
/// What each sample lists.
pub const RECORDED: Listing = Listing { streams: 12, flows: 16 };

#[derive(Serialize, Deserialize)]
struct Header {
    format: String,
    version: u32,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    provenance: Option<Provenance>,
}

/// Writes each sample as it comes, so that a recording which is cut short loses only its end.
pub struct Writer {
    output: Box<dyn Write + Send>,
    name: String,
    /// In a run with nodes, the uptime of the last sample that was written.
    last_of_nodes: Option<f64>,
    /// The time of the last event that was written.
    last_event_s: Option<f64>,
}

impl Writer {
    pub fn start(
        output: Box<dyn Write + Send>,
        name: String,
        provenance: Option<Provenance>,
    ) -> Result<Self> {
        let mut writer = Self { output, name, last_of_nodes: None, last_event_s: None };
        writer.write_line(&Header { format: FORMAT.into(), version: VERSION, provenance })?;
        Ok(writer)
    }

    /// It writes only the events that are new. Nodes have too many ports to record again and again,
    /// so after the first sample it keeps only their pairs.
    pub fn add(&mut self, sample: &Stats) -> Result<()> {
        let (uptime_s, pairs) = (sample.uptime_s, sample.pairs.clone());
        let events = events_after(self.last_event_s, &sample.events).to_vec();
        match self.last_of_nodes {
            None if events.len() == sample.events.len() => self.add_whole(sample),
            None => self.add_whole(&Stats { events, ..sample.clone() }),
            Some(last) if uptime_s - last < SECONDS_BETWEEN_PAIRS => Ok(()),
            Some(_) => {
                self.last_of_nodes = Some(uptime_s);
                self.write_sample(&Stats { uptime_s, pairs, events, ..Stats::default() })
            }
        }
    }

    pub fn add_whole(&mut self, sample: &Stats) -> Result<()> {
        self.last_of_nodes = (!sample.nodes.is_empty()).then_some(sample.uptime_s);
        self.write_sample(sample)
    }

    fn write_sample(&mut self, sample: &Stats) -> Result<()> {
        self.last_event_s = sample.events.last().map(|it| it.time_s).or(self.last_event_s);
        self.write_line(sample)
    }

    fn write_line(&mut self, value: &impl Serialize) -> Result<()> {
        let line = serde_json::to_string(value)? + "\n";
        let written = self.output.write_all(line.as_bytes()).and_then(|()| self.output.flush());
        written.with_context(|| format!("cannot write {}", self.name))
    }
}

/// Keeps a run's samples, and writes them to a file if it has one.
pub struct Recorder {
    pub recording: Recording,
    /// An error ends the file, but not the run, and is reported at the end.
    pub file: Result<Option<Writer>>,
}

impl Recorder {
    pub fn start(path: Option<&Path>, provenance: Provenance) -> Result<Self> {
        let provenance = Some(provenance);
        let open = |path: &Path| {
            Writer::start(Box::new(create(path)?), path.display().to_string(), provenance.clone())
        };
        let file = Ok(path.map(open).transpose()?);
        Ok(Self { recording: Recording { provenance, ..Recording::default() }, file })
    }

    pub fn add(&mut self, sample: Stats) {
        self.keep(sample, Writer::add);
    }

    pub fn add_last(&mut self, sample: Stats) {
        self.keep(sample, Writer::add_whole);
    }

    fn keep(&mut self, sample: Stats, write: fn(&mut Writer, &Stats) -> Result<()>) {
        if let Ok(Some(writer)) = &mut self.file
            && let Err(error) = write(writer, &sample)
        {
            self.file = Err(error);
        }
        self.recording.add(sample);
    }
}

fn events_after(time_s: Option<f64>, events: &[Event]) -> &[Event] {
    &events[events.partition_point(|event| Some(event.time_s) <= time_s)..]
}

pub fn create(path: &Path) -> Result<File> {
    File::create(path).with_context(|| format!("cannot write {}", path.display()))
}

/// Samples, thinned evenly as they come so that memory stays bounded. The last has all the events.
#[derive(Default)]
pub struct Recording {
    provenance: Option<Provenance>,
    samples: Vec<Stats>,
    seen: u64,
    /// One sample in two to this power is kept.
    thinning: u32,
    latest: Option<Stats>,
}

impl Recording {
    /// A last line that was cut short is left out, with a warning.
    pub fn read(mut input: impl BufRead) -> Result<Self> {
        let mut next_line = || {
            let mut line = Vec::new();
            input.by_ref().take(LONGEST_LINE).read_until(b'\n', &mut line)?;
            let mebibytes = LONGEST_LINE >> 20;
            ensure!((line.len() as u64) < LONGEST_LINE, "a line is longer than {mebibytes} MiB");
            Ok(line)
        };
        let first = next_line()?;
        let header = serde_json::from_slice::<Header>(
            first.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&first),
        );
        let header = header.ok().filter(|header| header.format == FORMAT).context(
            "it is not a recording from `knee record`, nor a capture that is named .csv",
        )?;
        let version = header.version;
        ensure!(
            version <= VERSION,
            "it has version {version}, and this knee reads up to {VERSION}"
        );

        let (mut recording, mut passed_over) =
            (Self { provenance: header.provenance, ..Self::default() }, None);
        for number in 2.. {
            let line = next_line()?;
            // Most of a long recording is thinned out, and checking a line is faster than reading it.
            let has_events = str::from_utf8(&line).is_ok_and(|it| it.contains("\"events\""));
            if !recording.keeps_next()
                && !has_events
                && serde_json::from_slice::<IgnoredAny>(&line).is_ok()
            {
                (recording.seen, passed_over) = (recording.seen + 1, Some((number, line)));
                continue;
            }
            match serde_json::from_slice(&line) {
                Ok(sample) => {
                    recording.add(Stats::completed(sample));
                    passed_over = None;
                }
                Err(_) if line.is_empty() => break,
                Err(_) if line.trim_ascii().is_empty() => {}
                Err(error) if error.is_eof() && !line.ends_with(b"\n") => {
                    log::warn!("line {number} was cut short, and is left out")
                }
                Err(error) => bail!("line {number}: {error}"),
            }
        }
        if let Some((number, last)) = passed_over {
            let last = serde_json::from_slice(&last).with_context(|| format!("line {number}"))?;
            recording.latest = Some(recording.with_all_events(Stats::completed(last)));
        }
        Ok(recording)
    }

    pub fn provenance(&self) -> Option<Provenance> {
        let workers = self.all().rev().map(|sample| &sample.workers).find(|it| !it.is_empty());
        Some(self.provenance.clone()?.with_lateness_of(workers.map_or(&[], Vec::as_slice)))
    }

    pub fn first(&self) -> Option<&Stats> {
        self.samples.first()
    }

    fn keeps_next(&self) -> bool {
        self.seen.trailing_zeros() >= self.thinning
    }

    pub fn add(&mut self, sample: Stats) {
        let (sample, kept) = (self.with_all_events(sample), self.samples.len());
        if kept == MOST_SAMPLES
            || kept > FEWEST_SAMPLES && kept * sample.pairs.len() > MOST_PAIR_ROWS
        {
            self.samples = std::mem::take(&mut self.samples).into_iter().step_by(2).collect();
            self.thinning += 1;
        }
        self.latest = None;
        match self.keeps_next() {
            true => self.samples.push(sample),
            false => self.latest = Some(sample),
        }
        self.seen += 1;
    }

    /// Moves the events so far to a sample that is to be the last.
    fn with_all_events(&mut self, sample: Stats) -> Stats {
        let last = self.latest.as_mut().or(self.samples.last_mut());
        let mut events = last.map(|last| std::mem::take(&mut last.events)).unwrap_or_default();
        events.extend_from_slice(events_after(events.last().map(|it| it.time_s), &sample.events));
        events.drain(..events.len().saturating_sub(Event::MOST_KEPT));
        Stats { events, ..sample }
    }

    /// The numbers behind the page's plots.
    pub fn series(&self) -> Result<Series> {
        self.whole()?;
        let mut series = Series::default();
        self.intervals()
            .for_each(|(port, time, interval)| add_interval(&mut series, port, time, interval));
        for (time, samples) in self.steps() {
            samples.pairs().for_each(|pair| {
                add_pair(&mut series, time, pair, samples.growth(|it| it.uptime_s))
            });
        }
        for quantity in [
            Quantity::ThroughputBps,
            Quantity::DropsPerS,
            Quantity::EventsPerS,
            Quantity::OfferedBps,
        ] {
            series.rank(quantity);
        }
        series.order_like(Quantity::FlowDelayMs, Quantity::ThroughputBps);
        Ok(series)
    }

    /// Each port from each sample to the next, with its name and the seconds since the first sample.
    pub(super) fn intervals(&self) -> impl Iterator<Item = (&str, f64, Interval<'_>)> {
        let of_ports =
            |(time, samples)| Between::ports(samples).map(move |(name, it)| (name, time, it));
        self.steps().flat_map(of_ports)
    }

    fn steps(&self) -> impl Iterator<Item = (f64, Between<&Stats>)> {
        let start = self.samples.first().map_or(0.0, |first| first.uptime_s);
        let each = self.all().zip(self.all().skip(1));
        each.map(move |(before, after)| (after.uptime_s - start, Between { before, after }))
    }

    fn all(&self) -> impl DoubleEndedIterator<Item = &Stats> {
        self.samples.iter().chain(&self.latest)
    }

    /// The first sample and the last.
    pub fn whole(&self) -> Result<Between<&Stats>> {
        let mut all = self.all();
        let ends = all.next().zip(all.next_back()).map(|(before, after)| Between { before, after });
        ends.context("it has fewer than two samples, so there is nothing to plot")
    }
}

fn add_pair(series: &mut Series, time: f64, pair: Between<&PairStats>, seconds: f64) {
    let name = pair.after.name();
    series.add(Quantity::RateBps, &name, time, pair.count(|it| it.bytes) as f64 * 8.0 / seconds);
    series.add(Quantity::DropsPerS, &name, time, pair.count(PairStats::lost) as f64 / seconds);
    series.add(Quantity::DelayMs, &name, time, pair.delay().map_or(f64::NAN, Span::as_millis_f64));
}

fn add_interval(series: &mut Series, port: &str, time: f64, interval: Interval<'_>) {
    series.add_port(port, time, interval);
    let inbound_drops = interval.per_second(|port| port.dropped_going(true));
    series.add(Quantity::DropsPerS, &format!("coming from {port}"), time, inbound_drops);
    for counter in Counters::ALL.iter().filter(|counter| counter.is_event) {
        let rate = interval.per_second(|port| (counter.read)(&port.counters));
        series.add(Quantity::EventsPerS, &format!("{port}: {}", counter.name), time, rate);
    }

    let mut unlisted = interval.bits_per_second();
    for (flow, tally) in interval.flows() {
        let (name, rate) = (flow.name(), interval.rate_of_flow(tally));
        unlisted -= rate;
        series.add(Quantity::ThroughputBps, &name, time, rate);
        let delay = tally.queue_delay().map_or(f64::NAN, Span::as_millis_f64);
        series.add(Quantity::FlowDelayMs, &name, time, delay);
    }
    // A recording from the first release has no flows at all.
    if !interval.after.flows.is_empty() {
        let name = format!("other flows toward {port}");
        series.add(Quantity::ThroughputBps, &name, time, unlisted.round().abs());
    }
    for stream in &interval.after.streams {
        let [src, dst] = stream.ends();
        series.add(Quantity::OfferedBps, &format!("{src} > {dst}"), time, stream.rate_bps as f64);
    }
}
