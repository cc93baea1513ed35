//! The summary and the page that `knee link` and `knee attach` end with.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use super::args::StrictArg;
use super::output::{check_writable, note, print, write_file};
use crate::config::Document;
use crate::drivers::testbed::Options;
use crate::net::router::stats::UnmetKind;
use crate::results::page::{FELL_BEHIND, Page};
use crate::results::recording::Recorder;
use crate::results::text::summary;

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

    pub fn options(&self) -> Options {
        Options {
            keeps_samples: self.report.is_some(),
            record: self.record.clone(),
            ..Options::default()
        }
    }

    /// `--strict` leaves the status of a run that `has_failed` as it is.
    pub fn finish(&self, recorder: Recorder, title: &str, has_failed: bool) -> Result<()> {
        let (args, Recorder { recording, file: writer }) = (self, recorder);
        let (first, last) = recording.ends()?;
        let has_summary =
            !args.quiet && last.ports.values().any(|port| port.counters.rx_packets > 0);
        let fell_behind = last.fell_behind_since(first);
        if has_summary {
            summary::tables(first, last).iter().for_each(|table| note(format_args!("\n{table}\n")));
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
            let mut json = serde_json::to_value(last)?;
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
