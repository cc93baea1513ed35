//! The summary and the page that `knee link` and `knee attach` end with.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::Result;
use clap::Args;

use super::{check_writable, note, write_file};
use crate::config::Document;
use crate::daemon::Control;
use crate::report::recording::{RECORDED, Recording};
use crate::report::summary;
use crate::router::stats::Stats;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct OutputArgs {
    /// Write a page of plots at the end
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Print the equivalent config for `knee run`, and run nothing
    #[arg(long)]
    pub print_config: bool,
    /// Print no summary
    #[arg(short, long)]
    pub quiet: bool,
}

impl OutputArgs {
    pub fn check(&self, document: &Document) -> Result<()> {
        self.report.iter().try_for_each(|page| check_writable(page, &document.paths()))
    }
}

pub struct Observer<'a> {
    args: &'a OutputArgs,
    control: Control,
    first: Stats,
    recording: Recording,
    next_sample: Option<Instant>,
}

impl<'a> Observer<'a> {
    pub fn start(args: &'a OutputArgs, control: &Control) -> Result<Self> {
        let (first, mut recording) = (control.stats(RECORDED)?, Recording::default());
        recording.add(first.clone());
        let next_sample = args.report.as_ref().map(|_| Instant::now() + SAMPLE_INTERVAL);
        Ok(Self { args, control: control.clone(), first, recording, next_sample })
    }

    /// Takes a sample if one is due, and says how long it is until the next.
    pub fn sample(&mut self) -> Option<Duration> {
        if self.next_sample? <= Instant::now() {
            self.next_sample = Some(Instant::now() + SAMPLE_INTERVAL);
            self.control.stats(RECORDED).into_iter().for_each(|stats| self.recording.add(stats));
        }
        Some(self.next_sample?.saturating_duration_since(Instant::now()))
    }

    /// Takes the last sample. Returns the summary, for [`Self::finish`].
    pub fn stop(&mut self) -> Result<String> {
        let last = self.control.stats(RECORDED)?;
        let is_wanted =
            !self.args.quiet && last.ports.values().any(|port| port.counters.rx_packets > 0);
        let tables = summary::tables(&self.first, &last).into_iter().filter(|_| is_wanted);
        self.recording.add(last);
        Ok(tables.map(|table| format!("\n{table}\n")).collect())
    }

    /// Writing may wait on a pipe, so signals should be free to act by now.
    pub fn finish(self, summary: &str, title: &str) -> Result<()> {
        note(summary);
        self.args
            .report
            .iter()
            .try_for_each(|path| write_file(path, &self.recording.page(title)?.html()?))
    }
}
