//! Arguments and output, with one file for each subcommand.

mod args;
mod attach;
mod capture;
mod check;
mod cluster;
mod demo;
mod earlier;
mod exec;
mod exporter;
mod fault;
mod foreground;
mod gateway;
mod grade;
mod help;
mod line_flags;
mod link;
mod live;
mod machine;
mod manual;
mod output;
mod papers;
mod profiles;
mod record;
mod recv;
mod report;
mod run;
mod run_args;
mod scenario;
mod send;
mod set;
mod sim;
mod stats;
mod supervisor;
mod top;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

use anyhow::Result;
use clap::{CommandFactory, FromArgMatches, Parser, Subcommand};
use output::note;

use crate::drivers::launch::{JANITOR_COMMAND, Janitor};
use crate::sys::name_service;
use crate::sys::stderr::LossyStderr;

/// Keeps a real line free of bufferbloat, and makes a bad network to test on
#[derive(Parser)]
#[command(name = "knee", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Send real TCP over a bloated line, bare and then behind the gateway
    ///
    /// It is `knee live config/scenarios/gateway.toml`, with a shorter table.
    Demo(demo::Demo),
    /// Keep a real line full and its queue short, with nothing to configure
    ///
    /// It finds the rate of each direction by itself. Its ports are `up` and `down`. It needs root.
    Gateway(Box<gateway::Gateway>),
    /// Run a command behind a link
    ///
    /// Up is toward the server, and its port is `server`. Down is toward the command, and its port
    /// is `client`. It needs no root.
    Link(Box<link::Link>),
    /// Put the link on a running container, or on any device that exists
    ///
    /// Up is what leaves the container, and its port is `server`. Down is what enters it, and its port
    /// is `client`. Several containers become nodes, with the line between each two. It needs root.
    Attach(Box<attach::Attach>),
    /// Put a transport through a suite of paths, and say how it behaves
    Grade(Box<grade::Grade>),
    #[command(hide = true, name = crate::grade::TRIAL_COMMAND)]
    GradeTrial,
    #[command(hide = true, name = JANITOR_COMMAND)]
    Janitor,
    /// List the paths that --profile can name
    Profiles(profiles::Profiles),
    /// Run a scenario on real hosts
    Live(live::Live),
    /// Run a program on one of the hosts of `knee live`, `link` or `run`
    Exec(exec::Exec),
    /// Run the daemon in the foreground
    Run(run::Run),
    /// Say what this machine allows, or validate a configuration or a scenario
    Check(check::Check),
    /// Show a running daemon's counters
    Stats(stats::ShowStats),
    /// Change a running daemon's keys, all or none
    Set(set::Set),
    /// Cut, slow or heal the nodes and connections of a running network
    Fault(fault::Fault),
    /// Have a running daemon read its file again
    Reload(set::Reload),
    /// Watch a running daemon's ports as moving charts
    Top(top::Top),
    /// Store a running daemon's statistics over time
    Record(record::Record),
    /// Turn recordings into a page of plots
    Report(report::Report),
    /// Write packets, each with its queue delay and fate, as pcapng
    Capture(capture::Capture),
    /// Serve a running daemon's metrics to Prometheus
    Exporter(exporter::Exporter),
    /// Send to `knee recv` with one of the end-host algorithms
    Send(send::Send),
    /// Answer `knee send`
    Recv(recv::Recv),
    /// Run a scenario in virtual time
    Sim(sim::Sim),
    /// Run the experiments of the papers that knee is built on
    Papers(papers::Papers),
    /// Write the man pages and shell completions
    #[command(hide = true)]
    Manual(manual::Manual),
}

impl Command {
    fn execute(self) -> Result<ExitCode> {
        let done = match self {
            Self::Link(link) => return link.execute(),
            Self::Attach(attach) => return attach.execute(),
            Self::Live(live) => return live.execute(),
            Self::Exec(exec) => return exec.execute(),
            Self::Grade(grade) => return grade.execute(),
            Self::GradeTrial => grade::run_trial(),
            Self::Janitor => Janitor::serve(),
            Self::Demo(demo) => return demo.execute(),
            Self::Profiles(profiles) => profiles.execute(),
            Self::Gateway(gateway) => gateway.execute(),
            Self::Run(run) => run.execute(),
            Self::Check(check) => check.execute(),
            Self::Stats(stats) => stats.execute(),
            Self::Set(set) => set.execute(),
            Self::Fault(fault) => fault.execute(),
            Self::Reload(reload) => reload.execute(),
            Self::Top(top) => top.execute(),
            Self::Record(record) => record.execute(),
            Self::Report(report) => report.execute(),
            Self::Capture(capture) => capture.execute(),
            Self::Exporter(exporter) => exporter.execute(),
            Self::Send(send) => send.execute(),
            Self::Recv(recv) => recv.execute(),
            Self::Sim(sim) => sim.execute(),
            Self::Papers(papers) => papers.execute(),
            Self::Manual(manual) => manual.execute(command()),
        };
        done.map(|()| ExitCode::SUCCESS)
    }
}

fn command() -> clap::Command {
    help::with_groups(Cli::command())
}

/// Runs the `knee` program.
pub fn main() -> ExitCode {
    name_service::keep_to_built_in_sources();
    let command = Cli::from_arg_matches(&command().get_matches())
        .unwrap_or_else(|error| error.exit())
        .command;
    let is_service = matches!(command, Command::Run(_) | Command::Gateway(_));
    let level = if is_service { "knee=info" } else { "knee=warn" };
    let mut logger =
        env_logger::Builder::from_env(env_logger::Env::default().default_filter_or(level));
    if is_service || matches!(command, Command::Link(_) | Command::Live(_) | Command::Attach(_)) {
        logger.target(env_logger::Target::Pipe(Box::new(LossyStderr::default())));
    }
    logger.format_target(false).init();
    match command.execute() {
        Ok(status) => status,
        // The reader, such as `head`, has all that it wants.
        Err(error) if is_closed_pipe(&error) => ExitCode::SUCCESS,
        Err(error) => {
            note(format_args!("knee: {error:#}\n"));
            ExitCode::FAILURE
        }
    }
}

fn is_closed_pipe(error: &anyhow::Error) -> bool {
    let in_csv = error.downcast_ref::<csv::Error>().and_then(|error| match error.kind() {
        csv::ErrorKind::Io(error) => Some(error),
        _ => None,
    });
    error
        .downcast_ref::<io::Error>()
        .or(in_csv)
        .is_some_and(|error| error.kind() == ErrorKind::BrokenPipe)
}
