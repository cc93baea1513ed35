//! `knee grade`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::Args;

use super::args;
use super::output::{check_writable, note, print, write_file, write_page};
use super::supervisor::supervise;
use crate::config::scenario::Scenario;
use crate::drivers::daemon::Role;
use crate::grade::{
    self, Baseline, Case, Graded, Origin, Progress, Runner, SUITE, Subject, TrialSpec, Verdict,
};
use crate::results::Provenance;
use crate::results::provenance::Machine;
use crate::results::text::table::Table;

/// A run uses a small part of a core, but more at once would make one another late.
const JOBS_PER_CORE: usize = 3;
/// Between lines of progress in a log.
const LOG_INTERVAL: Duration = Duration::from_secs(15);

#[derive(Args)]
pub struct Grade {
    /// A shell command that starts the server
    #[arg(long, value_name = "COMMAND", required_unless_present_any = ["list", "print"])]
    server: Option<String>,
    /// Start the client once the server listens on this TCP or UDP port
    #[arg(long, value_name = "PORT", value_parser = clap::value_parser!(u16).range(1..))]
    wait_port: Option<u16>,
    /// Run only the cases that matter most
    #[arg(long, conflicts_with = "case")]
    quick: bool,
    /// Run only this case: a name from --list, or a file
    #[arg(long, value_name = "NAME|FILE")]
    case: Vec<String>,
    /// Run this case of your own too, in place of any of the same name
    #[arg(long, value_name = "FILE")]
    add: Vec<PathBuf>,
    /// Run only the Ith of N parts of the cases, counting from 1
    #[arg(long, value_name = "I/N", value_parser = args::shard)]
    shard: Option<(usize, usize)>,
    /// Have the program's TCP ask for ECN, which Linux does not do by default
    #[arg(long)]
    tcp_ecn: bool,
    /// Leave out the runs of the kernel's cubic, which halves the time
    #[arg(long)]
    no_cubic: bool,
    /// How many runs go on at once [default: three for each core]
    #[arg(short, long, value_name = "N", value_parser = clap::value_parser!(u16).range(1..=256))]
    jobs: Option<u16>,
    /// Run each case this many times, and give each figure's median and range
    #[arg(long, value_name = "N", default_value_t = 1, value_parser = clap::value_parser!(u8).range(1..=100))]
    repeat: u8,
    /// Print JSON in place of the table
    #[arg(long)]
    json: bool,
    /// Write JUnit XML
    #[arg(long, value_name = "FILE.xml")]
    junit: Option<PathBuf>,
    /// Write a page of plots
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Fail if a figure is worse than in this earlier --json, by more than its noise
    #[arg(long, value_name = "FILE.json")]
    baseline: Option<PathBuf>,
    /// Fail if any case that applies could not be judged
    #[arg(long)]
    strict: bool,
    /// List the cases, and run nothing
    #[arg(long)]
    list: bool,
    /// Print a case's file, and run nothing
    #[arg(long, value_name = "NAME", exclusive = true)]
    print: Option<String>,
    /// The client, which finds the server in KNEE_PEER. It should send or fetch for 20 s or more
    #[arg(trailing_var_arg = true, required_unless_present_any = ["list", "print"])]
    command: Vec<String>,
}

impl Grade {
    pub fn execute(self) -> Result<ExitCode> {
        if let Some(name) = &self.print {
            return print(Origin::text_in_suite(name)?.trim_end()).map(|()| ExitCode::SUCCESS);
        }
        let cases = self.cases()?;
        if self.list {
            return print(list(&cases)).map(|()| ExitCode::SUCCESS);
        }
        let baseline = self.baseline.as_deref().map(Baseline::read).transpose()?;
        for case in cases
            .iter()
            .filter(|case| baseline.as_ref().is_some_and(|baseline| !baseline.has(case)))
        {
            log::warn!("the baseline has no case {}, so that cannot regress", case.name);
        }
        let inputs =
            cases.iter().flat_map(|case| case.document.paths()).chain(self.baseline.clone());
        let inputs: Vec<PathBuf> = inputs.collect();
        self.report.iter().chain(&self.junit).try_for_each(|path| check_writable(path, &inputs))?;

        let command = shlex::try_join(self.command.iter().map(String::as_str))
            .context("cannot run the command")?;
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        let mut runner = Runner {
            subject: Subject {
                command: format!("exec {command}"),
                server: self.server.clone().unwrap_or_default(),
                wait_port: self.wait_port,
                has_tcp_ecn: self.tcp_ecn,
                downloads: false,
            },
            jobs: self.jobs.map_or(JOBS_PER_CORE * cores, usize::from),
            has_reference: !self.no_cubic,
            baseline: &baseline.unwrap_or_default(),
        };
        note("knee: trying the program on a plain path\n");
        let rounds: Result<Vec<_>> = (1..=self.repeat)
            .map(|round| Ok(runner.grade(&cases, progress(round, self.repeat))?.into_iter()))
            .collect();
        if io::stderr().is_terminal() {
            note(format_args!("\r{:60}\r", ""));
        }
        let (mut rounds, provenance) = (rounds?, provenance_of(&cases));
        let next_case = || {
            Graded::of_repeats(
                rounds.iter_mut().map(Iterator::next).collect::<Option<_>>()?,
                runner.baseline,
            )
        };
        let graded = Vec::from_iter(std::iter::from_fn(next_case));
        let differences =
            runner.baseline.provenance.iter().flat_map(|it| provenance.differences_from(it));
        differences
            .for_each(|difference| note(format_args!("knee: for the baseline, {difference}\n")));
        self.finish(&self.command.join(" "), &graded, provenance)
    }

    fn cases(&self) -> Result<Vec<Case>> {
        let mut names: Vec<&str> = self.case.iter().map(String::as_str).collect();
        if names.is_empty() {
            names.extend(SUITE.iter().map(|(name, _)| *name));
        }
        let mut cases = indexmap::IndexMap::new();
        for origin in names
            .into_iter()
            .map(Origin::of)
            .chain(self.add.iter().cloned().map(Origin::File).map(Ok))
        {
            let case = Case::read(origin?)?;
            if case.rules.is_quick || !self.quick || matches!(case.origin, Origin::File(_)) {
                args::warn_of(&case.scenario.warnings);
                cases.insert(case.name.clone(), case);
            }
        }
        let (part, parts) = self.shard.unwrap_or((1, 1));
        Ok(cases.into_values().skip(part - 1).step_by(parts).collect())
    }

    /// The files are written even if nobody reads the output.
    fn finish(
        &self,
        command: &str,
        all: &[Graded<'_>],
        provenance: Provenance,
    ) -> Result<ExitCode> {
        let page = self.report.iter().try_for_each(|path| {
            let mut page = grade::page(command, all);
            page.provenance.push(provenance.clone());
            write_page(path, &page)
        });
        let junit = self.junit.iter().try_for_each(|path| write_file(path, &grade::junit(all)?));
        let wanting = all.iter().filter(|graded| graded.judgement.is_wanting()).count();
        let has_no_verdict = all.iter().all(|graded| graded.judgement.verdict == Verdict::Skip);
        if has_no_verdict {
            log::warn!("no case was judged");
        } else if wanting > 0 {
            log::warn!("{wanting} of the cases that apply could not be judged");
        }
        let printed = if self.json {
            print(
                serde_json::json!({ "cases": Vec::from_iter(all.iter().map(Graded::json)), "provenance": provenance }),
            )
        } else {
            let sentences = all.iter().map(|graded| {
                let verdict = <&str>::from(graded.judgement.verdict);
                let line = format!("{verdict}  {}: {}", graded.case.name, graded.sentence());
                line.replace(char::is_control, " ")
            });
            let sentences = Vec::from_iter(sentences).join("\n");
            print(format_args!("{}\n\n{sentences}", grade::table(all)))
        };
        page.and(junit)?;
        // A closed pipe must not hide a failure.
        match all.iter().any(Graded::is_failure) || wanting > 0 && (has_no_verdict || self.strict) {
            true => Ok(ExitCode::FAILURE),
            false => printed.map(|()| ExitCode::SUCCESS),
        }
    }
}

/// Its config has each case's, under `case`.
fn provenance_of(cases: &[Case]) -> Provenance {
    let mut all = Provenance { machine: Some(Machine::this()), ..Provenance::of_this_build() };
    let mut configs = toml::Table::new();
    for case in cases {
        let own = Provenance::of(&case.document, case.scenario.seed);
        configs.insert(case.name.clone(), own.config.into());
        all.traces.extend(own.traces);
    }
    all.config.insert("case".into(), configs.into());
    all
}

/// What `knee grade` starts for each run.
pub fn run_trial() -> Result<()> {
    let spec: TrialSpec = serde_json::from_reader(io::stdin().lock())?;
    let trial = supervise(Role::Tool, |this| {
        // So that no run outlives `knee grade`.
        nix::sys::prctl::set_pdeathsig(nix::sys::signal::Signal::SIGTERM)?;
        spec.carry_out(this)
    })?;
    print(serde_json::to_string(&trial)?)
}

fn list(cases: &[Case]) -> Table {
    let row = |case: &Case| {
        let quick = if case.rules.is_quick { "quick" } else { "" };
        let Scenario { title, duration, .. } = &case.scenario;
        vec![case.name.clone(), title.clone(), quick.into(), duration.to_string()]
    };
    Table::new(&["case", "title", "", "lasts"], 3, cases.iter().map(row))
}

fn progress(round: u8, rounds: u8) -> impl FnMut(Progress) {
    let (is_terminal, mut shown_at) = (io::stderr().is_terminal(), None::<Instant>);
    let round = if rounds > 1 { format!("round {round} of {rounds}: ") } else { String::new() };
    move |Progress { done, all, left }| {
        let line = format!("{round}{done} of {all} runs; about {} s to go", left.as_secs() + 1);
        if is_terminal {
            note(format_args!("\r{line:60}"));
        } else if shown_at.is_none_or(|at| at.elapsed() >= LOG_INTERVAL) {
            shown_at = Some(Instant::now());
            note(line + "\n");
        }
    }
}
