//! What can be measured of a trial. `docs/scenarios.md` defines each.

use std::ops::Range;

use super::trial::{Sample, Trial};
use crate::net::router::stats::Tally;
use crate::net::units::Span;
use crate::results::interval::{Between, Interval};
use crate::results::outcome::fairness;

/// A flow has reached the line's rate when it has this much of it, over so many samples.
const REACHED: f64 = 0.8;
const REACHED_OVER: usize = 3;

#[derive(Clone, Copy, Debug, PartialEq, strum::VariantArray, strum::IntoStaticStr)]
#[strum(serialize_all = "lowercase")]
pub enum Measure {
    Rate,
    Use,
    Share,
    Fairness,
    Sent,
    Loss,
    Marks,
    Delay,
    Ect,
    Ect1,
    Scone,
    Reaches,
    Completion,
}

/// What some sources did between two samples.
pub struct SourceInterval<'a> {
    pub port: Interval<'a>,
    tally: Between<Tally>,
    retransmitted_bytes: Between<u64>,
}

impl<'a> SourceInterval<'a> {
    pub fn new([before, after]: [&'a Sample; 2], is_counted: impl Fn(usize) -> bool) -> Self {
        let (mut tally, mut retransmitted_bytes) =
            (Between::<Tally>::default(), Between::<u64>::default());
        for source in (0..after.tallies.len()).filter(|&source| is_counted(source)) {
            tally.before += before.tallies[source];
            tally.after += after.tallies[source];
            retransmitted_bytes.before += before.retransmitted[source];
            retransmitted_bytes.after += after.retransmitted[source];
        }
        Self {
            port: Interval { before: &before.port, after: &after.port },
            tally,
            retransmitted_bytes,
        }
    }

    pub fn count(&self, field: impl Fn(Tally) -> u64) -> f64 {
        self.tally.count(field) as f64
    }

    pub fn bytes(&self) -> f64 {
        self.count(Tally::sent_bytes)
    }

    pub fn bits_per_second(&self) -> f64 {
        self.port.rate_of_flow(self.tally)
    }

    pub fn capacity_bytes(&self) -> f64 {
        self.port.growth(|port| port.capacity_bytes.unwrap_or(f64::NAN))
    }

    /// The packets that came to the port, whatever became of them.
    pub fn arrivals(&self) -> f64 {
        self.count(|tally| tally.ecn.total())
    }

    pub fn delay_ms(&self) -> f64 {
        self.tally.queue_delay().map_or(f64::NAN, Span::as_millis_f64)
    }

    fn percent(&self, field: impl Fn(Tally) -> u64) -> f64 {
        (100.0 * self.count(field) / self.arrivals()).clamp(0.0, 100.0)
    }
}

impl Measure {
    pub fn unit(self) -> &'static str {
        match self {
            Self::Rate => "Mbit/s",
            Self::Fairness => "",
            Self::Sent => "packets/s",
            Self::Delay | Self::Completion => "ms",
            Self::Reaches => "s",
            _ => "%",
        }
    }

    /// The least difference that counts, and the least as a share of the value.
    pub fn noise(self) -> (f64, f64) {
        match self {
            Self::Use | Self::Ect | Self::Ect1 | Self::Scone => (15.0, 0.0),
            Self::Share => (25.0, 0.0),
            Self::Fairness => (0.2, 0.0),
            Self::Rate | Self::Sent => (0.0, 0.25),
            Self::Loss | Self::Marks => (3.0, 0.5),
            Self::Delay => (5.0, 0.4),
            Self::Reaches => (1.0, 0.5),
            Self::Completion => (100.0, 0.5),
        }
    }

    /// Of the sources in `table`, over these seconds.
    pub fn of(self, trial: &Trial, table: &str, during: Range<f64>) -> f64 {
        let samples = trial.samples_during(during.start..during.end.min(trial.subject_end()));
        let (Some(first), Some(last)) = (samples.first(), samples.last()) else { return f64::NAN };
        let is_counted = |source: usize| trial.sources[source].table == table;
        let interval = SourceInterval::new([first, last], is_counted);
        match self {
            Self::Rate => interval.bits_per_second() / 1e6,
            // The packets at the two ends can make it a little more.
            Self::Use => {
                let fresh =
                    interval.bytes() - interval.retransmitted_bytes.count(|bytes| bytes) as f64;
                (100.0 * fresh / interval.capacity_bytes()).clamp(0.0, 100.0)
            }
            Self::Share => {
                100.0 * interval.bytes() / SourceInterval::new([first, last], |_| true).bytes()
            }
            Self::Fairness => {
                let bytes =
                    |source| SourceInterval::new([first, last], |other| other == source).bytes();
                fairness(&Vec::from_iter((0..trial.sources.len()).map(bytes)))
            }
            Self::Sent => interval.arrivals() / interval.port.seconds(),
            Self::Loss => interval.percent(|tally| tally.dropped),
            Self::Marks => interval.percent(|tally| tally.marked),
            Self::Ect => interval.percent(|tally| tally.ecn.ect0 + tally.ecn.ect1),
            Self::Ect1 => interval.percent(|tally| tally.ecn.ect1),
            Self::Scone => {
                let all = SourceInterval::new([first, last], |_| true).arrivals();
                100.0 * interval.port.count(|port| port.counters.scone_packets) as f64 / all
            }
            Self::Delay => interval.delay_ms(),
            Self::Reaches => time_to_reach(samples, during.start == 0.0, is_counted),
            Self::Completion => {
                // One that is unfinished counts for as long as it had taken.
                let sources = trial
                    .sources
                    .iter()
                    .filter(|it| it.table == table && during.contains(&it.on.start));
                let times: Vec<f64> =
                    sources.map(|source| source.on.end - source.on.start).collect();
                1e3 * times.iter().sum::<f64>() / times.len() as f64
            }
        }
    }
}

/// A source may start after the clock does, so a start counts from its first packet.
fn time_to_reach(
    samples: &[Sample],
    is_start: bool,
    is_counted: impl Fn(usize) -> bool + Copy,
) -> f64 {
    let interval = |run: &'_ [Sample]| {
        let interval = SourceInterval::new([&run[0], &run[run.len() - 1]], is_counted);
        (interval.arrivals(), interval.bytes() / interval.capacity_bytes())
    };
    let Some(first) = samples.windows(2).find(|pair| !is_start || interval(pair).0 > 0.0) else {
        return f64::INFINITY;
    };
    let reached = samples.windows(REACHED_OVER + 1).find(|run| interval(run).1 >= REACHED);
    reached.map_or(f64::INFINITY, |run| {
        (run[0].port.time_s.midpoint(run[REACHED_OVER].port.time_s) - first[0].port.time_s).max(0.0)
    })
}
