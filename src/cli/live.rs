//! `knee live`.

use std::ffi::OsString;
use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::{Result, ensure};
use clap::Args;

use super::output::note;
use super::scenario::{Job, Options};
use super::supervisor::supervise;
use super::{cluster, earlier};
use crate::config::Document;
use crate::config::scenario::sweep::Sweep;
use crate::config::scenario::{Driver, Program, Scenario};
use crate::drivers::{live, testbed};
use crate::sys::process::Exit;

#[derive(Args)]
pub struct Live {
    /// The scenario (see docs/scenarios.md), or a result to run again
    file: PathBuf,
    /// Simulate it too, and print the two side by side
    #[arg(long, conflicts_with_all = ["command", "shell", "csv"])]
    compare: bool,
    /// Open a shell where the command would run, and keep the network up until it exits
    #[arg(long, conflicts_with = "command")]
    shell: bool,
    /// Run this on the first router's host, or among nodes on a host of its own, and keep the network up until it ends
    #[arg(last = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    options: Options,
}

impl Live {
    pub fn execute(mut self) -> Result<ExitCode> {
        let (input, has_command) =
            (self.options.load(&self.file)?, self.shell || !self.command.is_empty());
        let mut changed = input.document.clone();
        self.options.set_keys(&mut changed)?;
        if changed.get("node").is_some() && changed.get("source").is_none() {
            earlier::check_commands(&changed)?;
            self.options.run.earlier = input.earlier;
            return self.run_cluster(changed, has_command);
        }
        let job = self.options.prepare(input, Driver::Live)?;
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
        let options = live::Options {
            command: has_command.then_some(&self.command[..]),
            testbed: testbed::Options {
                // Sources end at the scenario's duration, and its page has samples of its own.
                time: self.options.run.time.filter(|_| has_command),
                keeps_samples: false,
                ..self.options.run.testbed()
            },
            ..Default::default()
        };
        let series_step =
            |scenario: &Scenario| self.options.series_step(scenario, job.points.len());
        let announce = |number, all, scenario: &Scenario| {
            if self.shell {
                note(
                    "knee: `knee exec NAME` opens a shell on another host; exit to end the network\n",
                );
            } else if !has_command && (all > 1 || io::stderr().is_terminal()) {
                let left = scenario.duration * (all + 1 - number) as u64;
                note(format_args!("run {number} of {all}; about {left} to go\n"));
            }
        };
        let (points, exit) = supervise(options.testbed.role, |this| {
            live::run_sweep(&job.sweep, job.points.clone(), &options, series_step, announce, this)
        })?;
        let has_no_figures = points.is_empty() && !job.points.is_empty();
        let has_unmet = has_no_figures || points.iter().any(|point| !point.mean.unmet.is_empty());
        if has_no_figures {
            log::warn!("the run ended before anything was measured");
        } else if let Some(sweep) = &simulation {
            let done = job.points.start..job.points.start + points.len();
            let simulated = crate::drivers::sim::sweep::run(sweep, done, series_step, || {})?;
            self.options.finish_both_ways(
                &job,
                simulated.into_iter().zip(points).map(Into::into).collect(),
            )?;
        } else {
            self.options.finish(&job, points, has_command)?;
        }
        self.options.run.check_strictly(has_unmet && exit == Exit::SUCCESS)?;
        Ok(exit.imitate())
    }

    fn run_cluster(&self, document: Document, has_command: bool) -> Result<ExitCode> {
        let sweep = Sweep::read(document.clone(), &[])?;
        ensure!(
            !self.compare && !self.options.needs_sources() && sweep.points() * sweep.seeds == 1,
            "sweeps, seeds, --compare and --csv give the figures of sources, and these nodes have none"
        );
        let (run, scenario) =
            (&self.options.run, Scenario::read_as_it_stands(&document, Driver::Live)?);
        run.check_files(&document)?;
        let time = if has_command { run.time } else { Some(scenario.duration) };
        let options = live::Options {
            command: has_command.then_some(&self.command[..]),
            testbed: testbed::Options { time, ..run.testbed() },
            ..Default::default()
        };
        cluster::run(document, run, options, &scenario.title, false)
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
