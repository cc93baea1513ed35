//! `knee live`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Args;

use super::output::note;
use super::scenario::{Job, Options};
use crate::config::Document;
use crate::config::scenario::sweep::Sweep;
use crate::config::scenario::{Driver, Program, Scenario};
use crate::drivers::live;
use crate::net::units::Span;
use crate::results::Point;
use crate::sys::privilege;
use crate::sys::process::Exit;
use crate::sys::signals::Signals;

#[derive(Args)]
pub struct Live {
    /// The scenario (see docs/live.md)
    file: PathBuf,
    #[command(flatten)]
    options: Options,
    /// Where to put the control socket, for `knee top` or `knee exec` from another terminal
    #[arg(short, long, value_name = "PATH")]
    socket: Option<PathBuf>,
    /// Simulate it too, and print the two side by side
    #[arg(long, conflicts_with_all = ["command", "shell", "csv"])]
    compare: bool,
    /// Open a shell on the first router's host, and keep the network up until it exits
    #[arg(long, conflicts_with = "command")]
    shell: bool,
    /// Run this on the first router's host, and keep the network up until it ends
    #[arg(last = true)]
    command: Vec<OsString>,
}

impl Live {
    pub fn execute(self) -> Result<ExitCode> {
        let job = self.options.prepare(Document::load(&self.file)?, Driver::Live)?;
        let has_command = self.shell || !self.command.is_empty();
        let runs = job.points.len() * job.sweep.seeds;
        ensure!(
            !self.shell || runs == 1,
            "a shell needs one run, and this has {runs}: choose one with --set, --shard or --seeds"
        );
        ensure!(
            has_command
                || job
                    .points
                    .clone()
                    .all(|point| job.sweep.scenario(point).is_ok_and(|it| !it.sources.is_empty())),
            "there are no sources: add a `[source.NAME]` table, or give a command or --shell"
        );
        let simulation = self.compare.then(|| simulation_of(&job)).transpose()?;
        privilege::gain()?;
        privilege::allow_many_files();
        let signals = Signals::block_all()?;
        let (points, exit) = self.run_all(&job, has_command, &signals)?;
        signals.unblock()?;
        let has_no_figures = points.is_empty() && !job.points.is_empty();
        let has_unmet = has_no_figures || points.iter().any(|point| !point.mean.unmet.is_empty());
        if has_no_figures {
            log::warn!("the run ended before anything was measured");
        } else if let Some(sweep) = &simulation {
            let done = job.points.start..job.points.start + points.len();
            let series_step =
                |scenario: &Scenario| self.options.series_step(scenario, job.points.len());
            let simulated = crate::drivers::sim::sweep::run(sweep, done, series_step, || {})?;
            self.options.finish_both_ways(
                &job,
                simulated.into_iter().zip(points).map(Into::into).collect(),
            )?;
        } else {
            self.options.finish(&job, points, has_command)?;
        }
        self.options.strict.check(has_unmet && exit == Exit::SUCCESS)?;
        Ok(exit.imitate())
    }

    /// One at a time, so that they do not disturb one another. A signal keeps the runs so far.
    fn run_all(
        &self,
        job: &Job,
        has_command: bool,
        signals: &Signals,
    ) -> Result<(Vec<Point>, Exit)> {
        let (mut points, mut exit) = (Vec::new(), Exit::SUCCESS);
        let (all, mut number) = (job.points.len() * job.sweep.seeds, 0);
        for point in job.points.clone() {
            let (scenario, mut outcomes) = (job.sweep.scenario(point)?, Vec::new());
            for offset in 0..job.sweep.seeds {
                if self.shell {
                    note(
                        "knee: `knee exec NAME` opens a shell on another host; exit to end the network\n",
                    );
                } else if !has_command && (all > 1 || io::stderr().is_terminal()) {
                    let left: Span = scenario.duration * (all - number) as u64;
                    note(format_args!("run {} of {all}; about {left} to go\n", number + 1));
                }
                number += 1;
                let options = live::Options {
                    command: has_command.then_some(&self.command[..]),
                    socket: self.socket.as_deref(),
                    series_step: self
                        .options
                        .series_step(&scenario, job.points.len())
                        .filter(|_| offset == 0),
                    keeps_stats: false,
                    awaits_data: false,
                    witness: None,
                    signals,
                };
                let run = live::run(
                    job.sweep.document(point)?,
                    &scenario,
                    scenario.seed + offset as u64,
                    &options,
                )?;
                outcomes.extend(run.outcome);
                exit = match (exit, run.exit) {
                    (_, Some(signal @ Exit::Signal(_))) => signal,
                    (Exit::SUCCESS, Some(status)) => status,
                    (Exit::SUCCESS, None) => {
                        Exit::Code(run.sources.iter().any(|source| source.has_failed).into())
                    }
                    (failure, _) => failure,
                };
                if matches!(exit, Exit::Signal(_)) {
                    break;
                }
            }
            points.extend((!outcomes.is_empty()).then(|| Point::new(&job.sweep, point, outcomes)));
            if matches!(exit, Exit::Signal(_)) {
                break;
            }
        }
        Ok((points, exit))
    }
}

/// Every point is read first, so that one which cannot be simulated does not waste a live run.
fn simulation_of(job: &Job) -> Result<Sweep> {
    let (sweep, mut has_plain_tcp) =
        (Sweep { driver: Driver::Simulator, ..job.sweep.clone() }, false);
    for point in job.points.clone() {
        let sources = sweep.scenario(point)?.sources;
        has_plain_tcp |= sources
            .iter()
            .any(|source| source.stands_for_tcp && source.program == Program::Transport);
    }
    if has_plain_tcp {
        log::warn!(
            "the simulator's senders are the plain ones: add tcp = \"linux\" to the file for those that follow Linux"
        );
    }
    Ok(sweep)
}
