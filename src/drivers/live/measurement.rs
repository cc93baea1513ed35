//! Reading a live run's counters at the right times, and working its figures out.

use anyhow::Result;

use super::load::FlowIntervals;
use super::sources::Source;
use crate::config::scenario::{Program, Scenario};
use crate::drivers::daemon::Control;
use crate::net::router::Histogram;
use crate::net::router::stats::{Listing, Stats};
use crate::net::units::{Span, Time};
use crate::results::interval::Between;
use crate::results::reading::Reading;
use crate::results::{Outcome, Series, outcome};

/// A command's flows are read this often, so that none ends and loses its row unseen.
const ROW_INTERVAL: Span = Span::millis(500);
/// A run with no set end takes samples half as often each time that it has taken this many.
const SAMPLES_PER_STEP: u32 = 1200;

pub struct Measurement<'a> {
    scenario: &'a Scenario,
    control: &'a Control,
    /// Without sources, it covers all the time for which the command runs.
    warm: Time,
    end: Time,
    series_step: Option<Span>,
    series: Series,
    samples: u32,
    sampled: Reading,
    latest: Stats,
    next_sample: Time,
    next_rows: Time,
    /// From the end of the warm-up.
    from: Option<(Reading, Stats)>,
    /// The daemon's statistics at each sample, if they are wanted.
    pub kept: Option<Vec<Stats>>,
    pub outcome: Option<Outcome>,
}

impl<'a> Measurement<'a> {
    pub fn start(
        scenario: &'a Scenario,
        control: &'a Control,
        series_step: Option<Span>,
        sources: &mut [Source],
    ) -> Result<Self> {
        let runs_commands =
            scenario.sources.iter().any(|source| matches!(source.program, Program::Commands(_)));
        let mut latest = Stats::default();
        Ok(Self {
            scenario,
            control,
            warm: if sources.is_empty() { Time::ZERO } else { Time::ZERO + scenario.warm_up },
            end: if sources.is_empty() { Time::NEVER } else { Time::ZERO + scenario.duration },
            series_step,
            series: Series::default(),
            samples: 0,
            sampled: read(scenario, control, Time::ZERO, sources, &mut latest)?,
            latest,
            next_sample: series_step.map_or(Time::NEVER, |step| Time::ZERO + step),
            next_rows: if runs_commands { Time::ZERO } else { Time::NEVER },
            from: None,
            kept: None,
            outcome: None,
        })
    }

    pub fn deadline(&self) -> Time {
        let bound = if self.from.is_none() { self.warm } else { self.end };
        if self.outcome.is_some() {
            Time::NEVER
        } else {
            bound.min(self.next_sample).min(self.next_rows)
        }
    }

    /// Takes the readings that are due, and with `is_last` the final one.
    pub fn advance(&mut self, now: Time, sources: &mut [Source], is_last: bool) -> Result<()> {
        if self.outcome.is_some() || now < self.deadline() && !is_last {
            return Ok(());
        }
        let reading = read(self.scenario, self.control, now, sources, &mut self.latest)?;
        if self.next_rows <= now {
            self.next_rows = now + ROW_INTERVAL;
        }
        if let Some(kept) =
            self.kept.as_mut().filter(|kept| kept.is_empty() || self.next_sample <= now)
        {
            kept.push(self.latest.clone());
        }
        if self.next_sample <= now {
            self.add_sample(&reading);
        }
        match &self.from {
            Some((from, before)) if now >= self.end || is_last => {
                let rtts: Vec<_> =
                    sources.iter_mut().map(|source| std::mem::take(&mut source.rtts)).collect();
                self.outcome = Some(Outcome {
                    series: std::mem::take(&mut self.series),
                    fell_behind: Some(Between { before, after: &self.latest }.fell_behind()),
                    unscheduled_changes: self
                        .control
                        .with(|running| running.unscheduled_changes.clone())?,
                    ..outcome::measure(self.scenario, &rtts, from, &reading)
                });
            }
            None if now >= self.warm => {
                self.control.with(|running| running.reset_percentiles())??;
                sources.iter_mut().for_each(|source| source.rtts = Histogram::default());
                self.from = Some((reading, self.latest.clone()));
            }
            _ => {}
        }
        Ok(())
    }

    fn add_sample(&mut self, reading: &Reading) {
        outcome::add_samples(&mut self.series, self.scenario, &self.sampled, reading);
        self.sampled = reading.clone();
        self.samples += 1;
        let Some(step) = &mut self.series_step else { return };
        if self.end == Time::NEVER && self.samples.is_multiple_of(SAMPLES_PER_STEP) {
            *step = *step * 2;
        }
        while self.next_sample <= reading.at {
            self.next_sample += *step;
        }
    }
}

fn read(
    scenario: &Scenario,
    control: &Control,
    now: Time,
    sources: &mut [Source],
    latest: &mut Stats,
) -> Result<Reading> {
    let needs_rows = scenario.sources.iter().any(|source| source.program != Program::Transport);
    let stats =
        control.stats(Listing { flows: if needs_rows { usize::MAX } else { 0 }, streams: 0 })?;
    let before = &std::mem::replace(latest, stats).with_ports_of(latest);
    let rows = FlowIntervals::of(Between { before, after: latest });
    let flows = sources
        .iter_mut()
        .map(|source| (source.on.clone(), source.load.totals(now, &rows)))
        .collect();
    let links =
        scenario.topology.links.iter().map(|link| latest.ports[&link.port.name].clone()).collect();
    Ok(Reading { at: now, flows, links })
}
