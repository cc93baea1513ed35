//! `knee link`.

mod ends;
mod flags;

use std::ffi::OsString;
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::{Duration, Instant};

use anyhow::Result;

use clap::Args;
use ends::Ends;
use flags::LineFlags;

use super::{check_writable, note, print, write_file};
use crate::config::Config;
use crate::launch::Children;
use crate::report::recording::{RECORDED, Recording};
use crate::report::summary;
use crate::sys::process::Exit;
use crate::sys::signals::Signals;

pub const EXAMPLES: &str = "\
Examples:
  knee link --rate 20mbit --delay 10ms --server 'iperf3 -s' --wait-port 5201 -- sh -c 'iperf3 -c $KNEE_PEER'
  knee link --down-rate 5mbit --up-rate 1mbit --loss 1% --queue fifo --limit 50 --server true";

const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct Link {
    /// A shell command to run at the far end [default: the far end is this machine]
    #[arg(long, value_name = "COMMAND")]
    server: Option<String>,
    /// Start the command once the server listens on this TCP or UDP port
    #[arg(long, value_name = "PORT", requires = "server")]
    wait_port: Option<u16>,
    /// Write a page of plots when the command ends
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Print the equivalent config for `knee run`, and run nothing
    #[arg(long)]
    print_config: bool,
    /// Print no summary
    #[arg(short, long)]
    quiet: bool,
    /// What to run behind the link. It finds the far end in KNEE_PEER [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
    #[command(flatten)]
    line: LineFlags,
}

impl Link {
    pub fn execute(self) -> Result<ExitCode> {
        // Before signals are blocked, since a trace may be a pipe that keeps this waiting.
        let document = self.line.document(0, true)?;
        Config::read(&document)?;
        if self.print_config {
            return print(document.to_toml().trim_end()).map(|()| ExitCode::SUCCESS);
        }
        self.report.iter().try_for_each(|page| check_writable(page, &document.paths()))?;
        let signals = Signals::block_all()?;
        let ends = Ends::join(&self.line, self.server.is_some())?;
        if self.command.is_empty() {
            note(
                "knee: this shell is behind the link, and the far end is $KNEE_PEER; exit to end it\n",
            );
        }
        let (exit, recording) = self.run(&ends, &signals)?;
        ends.stop()?;
        signals.unblock()?;
        if let Some((path, recording)) = self.report.as_ref().zip(recording) {
            let words: Vec<_> = self.command.iter().map(|word| word.to_string_lossy()).collect();
            let title = if words.is_empty() { "knee link".into() } else { words.join(" ") };
            write_file(path, &recording.page(&title)?.html()?)?;
        }
        Ok(exit.imitate())
    }

    /// There is no recording if a signal came before the command could start.
    fn run(&self, ends: &Ends, signals: &Signals) -> Result<(Exit, Option<Recording>)> {
        let mut children = Children::new(ends.folder.path(), signals)?;
        if let Some(script) = &self.server
            && let Some(exit) =
                children.start_server(&ends.place(&ends.server), script, self.wait_port)?
        {
            return Ok((exit, None));
        }
        let sample = || ends.daemon.control().stats(RECORDED);
        let (first, mut recording) = (sample()?, Recording::default());
        recording.add(first.clone());
        let mut ended = children.start_foreground(&ends.place(&ends.client), &self.command)?;
        let mut next_sample = self.report.as_ref().map(|_| Instant::now() + SAMPLE_INTERVAL);
        let exit = loop {
            if let Some(exit) = ended {
                break exit;
            }
            ended = children
                .wait(next_sample.map(|next| next.saturating_duration_since(Instant::now())))?;
            if next_sample.is_some_and(|next| next <= Instant::now()) {
                next_sample = Some(Instant::now() + SAMPLE_INTERVAL);
                sample().into_iter().for_each(|stats| recording.add(stats));
            }
        };
        let last = sample()?;
        drop(children);
        if !self.quiet && last.ports.values().any(|port| port.counters.rx_packets > 0) {
            summary::tables(&first, &last)
                .iter()
                .for_each(|table| note(format_args!("\n{table}\n")));
        }
        recording.add(last);
        Ok((exit, Some(recording)))
    }
}
