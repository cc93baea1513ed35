//! The summary and the page that `knee link` and `knee attach` end with.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::args::StrictArg;
use super::output::{check_writable, note, print, write_file};
use crate::config::Document;
use crate::drivers::daemon::Control;
use crate::net::router::stats::{Stats, Unmet, UnmetKind};
use crate::results::page::{FELL_BEHIND, Page};
use crate::results::recording::{RECORDED, Recording, Writer};
use crate::results::text::summary;

const SAMPLE_INTERVAL: Duration = Duration::from_millis(50);

#[derive(Args)]
pub struct OutputArgs {
    /// Write a page of plots at the end
    #[arg(long, value_name = "FILE.html")]
    report: Option<PathBuf>,
    /// Keep a recording, which `knee report` can lay over others
    #[arg(long, value_name = "FILE.jsonl")]
    record: Option<PathBuf>,
    /// Print the equivalent config for `knee run`, and run nothing
    #[arg(long)]
    pub print_config: bool,
    /// Print no summary
    #[arg(short, long)]
    pub quiet: bool,
    /// Print the last statistics as a line of JSON, with what never met a packet
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    strict: StrictArg,
}

impl OutputArgs {
    pub fn check(&self, document: &Document) -> Result<()> {
        ensure!(
            self.record.is_none() || self.record != self.report,
            "--record and --report name the same file"
        );
        self.report
            .iter()
            .chain(&self.record)
            .try_for_each(|path| check_writable(path, &document.paths()))
    }
}

pub struct Observer<'a> {
    args: &'a OutputArgs,
    control: Control,
    first: Stats,
    recording: Recording,
    /// An error ends the recording, but not the run, and is reported at the end.
    writer: Result<Option<Writer>>,
    next_sample: Option<Instant>,
}

impl<'a> Observer<'a> {
    pub fn start(args: &'a OutputArgs, control: &Control) -> Result<Self> {
        let first = control.stats(RECORDED)?;
        let open = |path: &PathBuf| {
            let file = std::fs::File::create(path)
                .with_context(|| format!("cannot write {}", path.display()))?;
            Writer::start(Box::new(file), path.display().to_string())
        };
        let mut observer = Self {
            args,
            control: control.clone(),
            first: first.clone(),
            recording: Recording::default(),
            writer: Ok(args.record.as_ref().map(open).transpose()?),
            next_sample: args
                .report
                .as_ref()
                .or(args.record.as_ref())
                .map(|_| Instant::now() + SAMPLE_INTERVAL),
        };
        observer.add(first);
        Ok(observer)
    }

    fn add(&mut self, sample: Stats) {
        if let Ok(Some(writer)) = &mut self.writer
            && let Err(error) = writer.add(&sample)
        {
            self.writer = Err(error);
        }
        self.recording.add(sample);
    }

    /// Takes a sample if one is due, and says how long it is until the next.
    pub fn sample(&mut self) -> Option<Duration> {
        if self.next_sample? <= Instant::now() {
            self.next_sample = Some(Instant::now() + SAMPLE_INTERVAL);
            self.control.stats(RECORDED).into_iter().for_each(|stats| self.add(stats));
        }
        Some(self.next_sample?.saturating_duration_since(Instant::now()))
    }

    /// Takes the last sample. `explain` may add what only the caller knows.
    pub fn stop(mut self, explain: impl FnOnce(&mut Vec<Unmet>)) -> Result<Observed<'a>> {
        let mut last = self.control.stats(RECORDED)?;
        last.unmet = self.control.unmet()?;
        explain(&mut last.unmet);
        self.add(last.clone());
        Ok(Observed { observer: self, last })
    }
}

/// A run that has ended, and whose results are still to be given.
pub struct Observed<'a> {
    observer: Observer<'a>,
    last: Stats,
}

impl Observed<'_> {
    /// Writing may wait on a pipe, so signals should be free to act by now. `--strict` leaves the
    /// status of a run that `has_failed` as it is.
    pub fn finish(self, title: &str, has_failed: bool) -> Result<()> {
        let (Observer { args, first, recording, writer, .. }, last) = (self.observer, self.last);
        let has_summary =
            !args.quiet && last.ports.values().any(|port| port.counters.rx_packets > 0);
        let fell_behind = last.fell_behind_since(&first);
        if has_summary {
            summary::tables(&first, &last)
                .iter()
                .for_each(|table| note(format_args!("\n{table}\n")));
        }
        if has_summary && fell_behind {
            note(format_args!("knee: {FELL_BEHIND}\n"));
        }
        for unmet in &last.unmet {
            // A link with no settings is what was asked for, so that alone is worth no warning.
            if unmet.kind != UnmetKind::NoSettings || has_summary || args.strict.strict {
                note(format_args!("knee: {}\n", unmet.message));
            }
        }
        let page =
            |path: &PathBuf| write_file(path, &Page::of_run(recording.run(title)?).to_string());
        let written = args.report.iter().try_for_each(page).and(writer.map(drop));
        let printed = args.json.then(|| {
            let mut json = serde_json::to_value(&last)?;
            json["fell_behind"] = fell_behind.into();
            json["unmet"] = serde_json::to_value(&last.unmet)?;
            print(json)
        });
        written?;
        args.strict.check(!last.unmet.is_empty() && !has_failed)?;
        // A closed pipe must not hide the command's failure.
        printed.filter(|_| !has_failed).unwrap_or(Ok(()))
    }
}
