//! `knee report`.

use std::fs::File;
use std::io::{self, BufReader};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::output::{check_writable, note, print, write_page};
use crate::net::keys::quantity;
use crate::results::capture::Format;
use crate::results::page::{Page, Run};
use crate::results::recording::Recording;
use crate::results::text::csv;

/// One for each colour.
const MOST_RECORDINGS: usize = 10;

#[derive(Args)]
pub struct Report {
    /// What `knee record` or --record wrote. Several are drawn on the same plots
    ///
    /// Given a FILE.csv from --capture, it draws TCP's sequence numbers against time.
    #[arg(required = true, value_name = "RECORDING")]
    recordings: Vec<PathBuf>,
    /// Where to write the page [default: beside the recording, ending in .html; for several,
    /// comparison.html beside the first; from a pipe, standard output]
    #[arg(short, long, value_name = "FILE.html")]
    output: Option<PathBuf>,
    /// Print the numbers behind one recording's plots, and write no page
    #[arg(long, conflicts_with = "output")]
    csv: bool,
    /// Of a packet table, draw only this time range, such as 2s..2.5s
    #[arg(long, value_name = "FROM..UNTIL", value_parser = time_range)]
    during: Option<Range<f64>>,
}

impl Report {
    pub fn execute(self) -> Result<()> {
        let (first, count) = (&self.recordings[0], self.recordings.len());
        ensure!(
            count <= MOST_RECORDINGS,
            "a page can tell {MOST_RECORDINGS} runs apart, and these are {count}"
        );
        let is_table = count == 1 && Format::of(first) == Format::Csv;
        ensure!(is_table || self.during.is_none(), "--during is for one packet table");
        if self.csv {
            ensure!(count == 1, "--csv takes one recording");
            return csv::write_samples(&read(first, Recording::series)?, io::stdout().lock());
        }
        let run = |(place, path): (usize, &PathBuf)| {
            read(path, |recording| {
                Ok((recording.run(&self.name_of(place))?, recording.provenance()))
            })
        };
        let runs = || self.recordings.iter().enumerate().map(run).collect::<Result<Vec<_>>>();
        let page = match count {
            1 if is_table => {
                let during = self.during.clone().unwrap_or(0.0..f64::INFINITY);
                let draw = || Page::of_packets(&self.name_of(0), File::open(first)?, during);
                draw().with_context(|| format!("cannot report on {}", first.display()))?
            }
            1 => read(first, |recording| recording.page(&self.name_of(0)))?,
            _ => {
                let (runs, provenance): (Vec<Run>, Vec<_>) = runs()?.into_iter().unzip();
                let mut page = Page::of_runs(&runs);
                page.provenance.extend(provenance.into_iter().flatten());
                page
            }
        };
        // A pipe has no place beside it.
        if self.output.is_none() && !first.is_file() {
            return print(page.to_string().trim_end());
        }
        let beside = if count == 1 {
            first.with_extension("html")
        } else {
            first.with_file_name("comparison.html")
        };
        let output = self.output.unwrap_or(beside);
        check_writable(&output, &self.recordings)?;
        write_page(&output, &page)?;
        note(format_args!("wrote {}\n", output.display()));
        Ok(())
    }

    /// The shortest that tells it from the others.
    fn name_of(&self, place: usize) -> String {
        let path = &self.recordings[place];
        let count = |is_same: &dyn Fn(&PathBuf) -> bool| {
            self.recordings.iter().filter(|other| is_same(other)).count()
        };
        match path.file_stem() {
            Some(stem) if count(&|other| other.file_stem() == Some(stem)) == 1 => {
                stem.to_string_lossy().into()
            }
            _ if count(&|other| other == path) == 1 => path.display().to_string(),
            _ => format!("{} ({})", path.display(), place + 1),
        }
    }
}

fn time_range(text: &str) -> Result<Range<f64>, String> {
    let (from, until) = text.split_once("..").ok_or("expected FROM..UNTIL, such as 2s..2.5s")?;
    Ok(quantity::span(from)?.as_secs_f64()..quantity::span(until)?.as_secs_f64())
}

fn read<T>(path: &Path, take: impl FnOnce(&Recording) -> Result<T>) -> Result<T> {
    let read = || take(&Recording::read(BufReader::with_capacity(1 << 20, File::open(path)?))?);
    read().with_context(|| format!("cannot report on {}", path.display()))
}
