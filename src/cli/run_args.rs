//! The flags of every command that runs a network, and the results of one that records itself.

use std::path::PathBuf;

use anyhow::{Result, ensure};
use clap::Args;

use super::output::{check_writable, note, print, write_page};
use super::{args, earlier};
use crate::config::Document;
use crate::drivers::testbed::Options;
use crate::net::router::stats::UnmetKind;
use crate::net::units::Span;
use crate::results::Provenance;
use crate::results::interval::Between;
use crate::results::page::FELL_BEHIND;
use crate::results::recording::Recorder;
use crate::results::text::summary;

#[derive(Args, Default)]
#[command(next_help_heading = "The run")]
pub struct RunArgs {
    /// End after this long. A command that is still running is ended, and the status is 124
    ///
    /// It counts from when any server is ready.
    #[arg(long, value_parser = args::span)]
    pub time: Option<Span>,
    /// The seed of all that is random, such as loss
    #[arg(long, value_name = "N")]
    seed: Option<i64>,
    /// Where to put the control socket, for `knee set`, `knee top` and the rest
    #[arg(short, long, value_name = "PATH")]
    pub socket: Option<PathBuf>,
    /// Write a page of plots at the end
    ///
    /// A name that ends in a slash is a folder, which also gets each plot as SVG and as CSV.
    #[arg(long, value_name = "FILE.html")]
    pub report: Option<PathBuf>,
    /// Keep a recording, which `knee report` can lay over others
    #[arg(long, value_name = "FILE.jsonl")]
    pub record: Option<PathBuf>,
    /// Write every packet, with its queue delay and its fate, as CSV or pcapng
    #[arg(long, value_name = "FILE.csv|.pcapng")]
    pub capture: Option<PathBuf>,
    /// Print the results as JSON, a line for each run or point of a sweep
    #[arg(long)]
    pub json: bool,
    /// Fail if a setting never met a packet
    ///
    /// That is, if nothing was shaped, or if a scheduled change or a rule had no effect.
    #[arg(long)]
    pub strict: bool,
    /// Of the result that is being run again.
    #[arg(skip)]
    pub earlier: Vec<Provenance>,
}

impl RunArgs {
    pub fn set_seed(&self, document: &mut Document) -> Result<()> {
        self.seed.iter().try_for_each(|&seed| document.set_by_flag("--seed", "seed", seed.into()))
    }

    /// Finds out before a long run, rather than after it.
    pub fn check_files(&self, document: &Document) -> Result<()> {
        let files =
            [("--report", &self.report), ("--record", &self.record), ("--capture", &self.capture)];
        for (place, (flag, file)) in files.iter().enumerate() {
            let Some(path) = file else { continue };
            let twin = files[..place].iter().find(|(_, other)| other == file);
            ensure!(twin.is_none(), "{flag} and {} name the same file", twin.map_or("", |it| it.0));
            check_writable(path, &document.paths())?;
        }
        Ok(())
    }

    pub fn testbed(&self) -> Options {
        Options {
            socket: self.socket.clone(),
            time: self.time,
            keeps_samples: self.report.is_some(),
            record: self.record.clone(),
            capture: self.capture.clone(),
            ..Options::default()
        }
    }

    pub fn check_strictly(&self, has_unmet: bool) -> Result<()> {
        ensure!(
            !(self.strict && has_unmet),
            "--strict: the path was not the one that was asked for"
        );
        Ok(())
    }

    /// `--strict` leaves the status of a run that `has_failed` as it is.
    pub fn finish(
        &self,
        recorder: Recorder,
        title: &str,
        is_quiet: bool,
        has_failed: bool,
    ) -> Result<()> {
        let whole @ Between { after: last, .. } = recorder.recording.whole()?;
        earlier::say_what_differs(&self.earlier, recorder.recording.provenance().iter());
        let has_summary = !is_quiet && last.ports.values().any(|port| port.counters.rx_packets > 0);
        let fell_behind = whole.fell_behind();
        if has_summary {
            summary::tables(whole).iter().for_each(|table| note(format_args!("\n{table}\n")));
        }
        if has_summary && fell_behind {
            note(format_args!("knee: {FELL_BEHIND}\n"));
        }
        for unmet in &last.unmet {
            // A link with no settings is what was asked for, so that alone is worth no warning.
            if unmet.kind != UnmetKind::NoSettings || has_summary || self.strict {
                note(format_args!("knee: {}\n", unmet.message));
            }
        }
        let page = |path: &PathBuf| write_page(path, &recorder.recording.page(title)?);
        let written = self.report.iter().try_for_each(page).and(recorder.file.map(drop));
        let printed = self.json.then(|| {
            let mut json = serde_json::to_value(last)?;
            json["fell_behind"] = fell_behind.into();
            json["provenance"] = serde_json::to_value(recorder.recording.provenance())?;
            json["unmet"] = serde_json::to_value(&last.unmet)?;
            print(json)
        });
        written?;
        self.check_strictly(!last.unmet.is_empty() && !has_failed)?;
        // A closed pipe must not hide the command's failure.
        printed.filter(|_| !has_failed).unwrap_or(Ok(()))
    }
}
