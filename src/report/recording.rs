//! Recordings: a header line, and then the daemon's statistics again and again, as JSON Lines.

use std::io::{BufRead, Read};

use anyhow::{Context, Result, bail, ensure};
use serde::{Deserialize, Serialize};

use super::table::Table;
use super::{Page, Quantity, Series};
use crate::daemon::protocol::Stats;
use crate::router::stats::PortStats;
use crate::units::{Span, format_bit_rate};

const FORMAT: &str = "knee-recording";
const VERSION: u32 = 1;
const LONGEST_LINE: u64 = 64 << 20;
/// Samples hold running totals, so leaving out every other one loses only detail.
const MOST_SAMPLES: usize = 4096;
/// Of each port, in each sample.
pub const STREAMS_RECORDED: usize = 12;

#[derive(Serialize, Deserialize)]
pub struct Header {
    format: String,
    version: u32,
}

impl Default for Header {
    fn default() -> Self {
        Self { format: FORMAT.into(), version: VERSION }
    }
}

/// Samples, thinned evenly as they come so that memory stays bounded.
#[derive(Default)]
pub struct Recording {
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
            ensure!(
                (line.len() as u64) < LONGEST_LINE,
                "a line is longer than {} MiB",
                LONGEST_LINE >> 20
            );
            Ok(line)
        };
        let first = next_line()?;
        let header = serde_json::from_slice::<Header>(
            first.strip_prefix("\u{feff}".as_bytes()).unwrap_or(&first),
        );
        let header = header
            .ok()
            .filter(|header| header.format == FORMAT)
            .context("it is not a recording from `knee record`")?;
        ensure!(
            header.version <= VERSION,
            "it has version {}, and this knee reads up to {VERSION}",
            header.version
        );

        let mut recording = Self::default();
        for number in 2.. {
            let line = next_line()?;
            match serde_json::from_slice(&line) {
                Ok(sample) => recording.add(sample),
                Err(_) if line.is_empty() => break,
                Err(_) if line.trim_ascii().is_empty() => {}
                Err(error) if error.is_eof() && !line.ends_with(b"\n") => {
                    log::warn!("line {number} was cut short, and is left out")
                }
                Err(error) => bail!("line {number}: {error}"),
            }
        }
        Ok(recording)
    }

    pub fn add(&mut self, sample: Stats) {
        if self.samples.len() == MOST_SAMPLES {
            self.samples = std::mem::take(&mut self.samples).into_iter().step_by(2).collect();
            self.thinning += 1;
        }
        self.latest = None;
        match self.seen.trailing_zeros() >= self.thinning {
            true => self.samples.push(sample),
            false => self.latest = Some(sample),
        }
        self.seen += 1;
    }

    pub fn page(&self, title: &str) -> Result<Page> {
        let samples: Vec<&Stats> = self.samples.iter().chain(&self.latest).collect();
        let [first, .., last] = samples[..] else {
            bail!("it has fewer than two samples, so there is nothing to plot")
        };
        let mut series = Series::default();
        for pair in samples.windows(2) {
            let (time, elapsed) =
                (pair[1].uptime_s - first.uptime_s, pair[1].uptime_s - pair[0].uptime_s);
            for (name, after) in &pair[1].ports {
                pair[0]
                    .ports
                    .get(name)
                    .into_iter()
                    .for_each(|before| series.add_port(name, time, elapsed, before, after));
                for stream in &after.streams {
                    let [src, dst] = stream.ends();
                    series.add(
                        Quantity::ThroughputBps,
                        &format!("{src} > {dst}"),
                        time,
                        stream.rate_bps as f64,
                    );
                }
            }
        }
        Ok(Page::of_series(title, vec![summary(first, last)], &series))
    }
}

/// What each port did between two samples. The delays are those since the daemon started.
pub fn summary(first: &Stats, last: &Stats) -> Table {
    let nothing = PortStats::default();
    let row = |(name, after): (&String, &PortStats)| {
        let before = first.ports.get(name).unwrap_or(&nothing);
        let count = |field: fn(&PortStats) -> u64| field(after).saturating_sub(field(before));
        let delays = after
            .queue_delay_us
            .map(|delay| [delay.p50, delay.p99].map(|micros| Span::micros(micros).to_string()));
        let [p50, p99] = delays.unwrap_or(["-", "-"].map(Into::into));
        vec![
            name.clone(),
            count(|port| port.counters.tx_packets).to_string(),
            format_bit_rate(
                count(|port| port.counters.tx_bytes) as f64 * 8.0
                    / (last.uptime_s - first.uptime_s).max(1e-9),
            ),
            p50,
            p99,
            count(|port| port.counters.marked).to_string(),
            count(PortStats::all_dropped).to_string(),
        ]
    };
    Table::new(
        &["toward", "packets", "mean rate", "queue delay", "p99", "marked", "dropped"],
        1,
        last.ports.iter().map(row),
    )
}
