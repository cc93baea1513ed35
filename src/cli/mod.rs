//! Arguments and output, with one file for each subcommand.

mod args;
mod check;
mod demo;
mod papers;
mod recv;
mod run;
mod send;
mod sim;
mod stats;

use std::io::{self, ErrorKind};

use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use clap::{Parser, Subcommand};

/// A software router that holds a link at the knee of its delay curve
#[derive(Parser)]
#[command(name = "knee", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Send real TCP through a bottleneck, and compare the queues
    Demo(demo::Demo),
    /// Run the daemon in the foreground
    Run(run::Run),
    /// Validate a configuration, and create nothing
    Check(check::Check),
    /// Show a running daemon's counters
    Stats(stats::ShowStats),
    /// Send to `knee recv` with one of the end-host algorithms
    Send(send::Send),
    /// Answer `knee send`
    Recv(recv::Recv),
    /// Run a scenario in virtual time
    Sim(sim::Sim),
    /// Run the experiments of the papers that knee is built on
    Papers(papers::Papers),
}

/// Runs the `knee` program.
pub fn main() -> ExitCode {
    let command = Cli::parse().command;
    let level = if matches!(command, Command::Run(_)) { "knee=info" } else { "knee=warn" };
    env_logger::Builder::from_env(env_logger::Env::default().default_filter_or(level))
        .format_target(false)
        .init();
    let result = match command {
        Command::Demo(demo) => demo.execute(),
        Command::Run(run) => run.execute(),
        Command::Check(check) => check.execute(),
        Command::Stats(stats) => stats.execute(),
        Command::Send(send) => send.execute(),
        Command::Recv(recv) => recv.execute(),
        Command::Sim(sim) => sim.execute(),
        Command::Papers(papers) => papers.execute(),
    };
    match result {
        Ok(()) => ExitCode::SUCCESS,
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

/// Writes a line to standard output. Unlike `println!`, it does not panic if that is closed.
fn print(line: impl std::fmt::Display) -> Result<()> {
    use io::Write;
    Ok(writeln!(io::stdout().lock(), "{line}")?)
}

fn write_file(path: &Path, text: &str) -> Result<()> {
    std::fs::write(path, text).with_context(|| format!("cannot write {}", path.display()))
}

/// Writes to standard error, if anyone is there to read it.
fn note(text: impl std::fmt::Display) {
    use io::Write;
    let _ = write!(io::stderr().lock(), "{text}");
}
