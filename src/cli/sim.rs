//! `knee sim`.

use std::io::{self, IsTerminal};
use std::ops::Range;
use std::path::PathBuf;
use std::sync::atomic::{AtomicUsize, Ordering::Relaxed};

use anyhow::{Result, ensure};
use clap::Args;

use super::output::note;
use super::scenario::{Input, Options};
use crate::config::scenario::sweep::Sweep;
use crate::config::scenario::{Driver, Scenario};
use crate::drivers::sim::sweep;
use crate::net::units::Span;
use crate::results::Point;

#[derive(Args)]
#[command(mut_arg("socket", |socket| socket.hide(true)))]
pub struct Sim {
    /// The scenario (see docs/scenarios.md), or a result to run again
    file: PathBuf,
    #[command(flatten)]
    options: Options,
}

impl Sim {
    pub fn execute(mut self) -> Result<()> {
        ensure!(
            self.options.run.socket.is_none(),
            "a simulation is not in real time, so it has no control socket: `knee live` has one"
        );
        let input = self.options.load(&self.file)?;
        run(&self.options, input)
    }
}

pub fn run(options: &Options, input: Input) -> Result<()> {
    let job = options.prepare(input, Driver::Simulator)?;
    let series_step = |scenario: &Scenario| options.series_step(scenario, job.points.len());
    let (record, capture) = (options.run.record.as_deref(), options.run.capture.as_deref());
    let points = match job.points.clone().next().filter(|_| record.or(capture).is_some()) {
        Some(point) => vec![sweep::run_recorded(&job.sweep, point, series_step, record, capture)?],
        None => run_showing_progress(&job.sweep, job.points.clone(), series_step)?,
    };
    let strictly =
        options.run.check_strictly(points.iter().any(|point| !point.mean.unmet.is_empty()));
    let finished = options.finish(&job, points, false);
    strictly.and(finished)
}

fn run_showing_progress(
    sweep: &Sweep,
    points: Range<usize>,
    series_step: impl Fn(&Scenario) -> Option<Span> + Sync,
) -> Result<Vec<Point>> {
    let (all, done) = (points.len() * sweep.seeds, AtomicUsize::new(0));
    let (start, is_terminal) = (std::time::Instant::now(), io::stderr().is_terminal());
    let progress = || match done.fetch_add(1, Relaxed) + 1 {
        done if is_terminal && done == all => note(format_args!("\r{:30}\r", "")),
        done if is_terminal => note(format_args!("\r{done} of {all} runs")),
        // A batch job's log gets a line for each tenth, once the sweep has proved slow.
        done if start.elapsed().as_secs() >= 2 && done * 10 / all > (done - 1) * 10 / all => {
            note(format_args!("{done} of {all} runs\n"))
        }
        _ => {}
    };
    sweep::run(sweep, points, series_step, progress)
}
