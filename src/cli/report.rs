//! `knee report`.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::output::{check_writable, note, print, write_file};
use crate::results::page::{Page, Run};
use crate::results::recording::Recording;
use crate::results::text::csv;

/// One for each colour.
const MOST_RECORDINGS: usize = 10;

#[derive(Args)]
pub struct Report {
    /// What `knee record` or --record wrote. Several are drawn on the same plots
    #[arg(required = true, value_name = "RECORDING")]
    recordings: Vec<PathBuf>,
    /// Where to write the page [default: beside the recording, ending in .html; for several,
    /// comparison.html beside the first; from a pipe, standard output]
    #[arg(short, long, value_name = "FILE.html")]
    output: Option<PathBuf>,
    /// Print the numbers behind one recording's plots, and write no page
    #[arg(long, conflicts_with = "output")]
    csv: bool,
}

impl Report {
    pub fn execute(self) -> Result<()> {
        let (first, count) = (&self.recordings[0], self.recordings.len());
        ensure!(
            count <= MOST_RECORDINGS,
            "a page can tell {MOST_RECORDINGS} runs apart, and these are {count}"
        );
        if self.csv {
            ensure!(count == 1, "--csv takes one recording");
            return csv::write_samples(&read(first, Recording::series)?, io::stdout().lock());
        }
        let run = |(place, path): (usize, &PathBuf)| {
            read(path, |recording| recording.run(&self.name_of(place)))
        };
        let runs = || self.recordings.iter().enumerate().map(run).collect::<Result<Vec<Run>>>();
        let page = match count {
            1 => read(first, |recording| recording.page(&self.name_of(0)))?.to_string(),
            _ => Page::of_runs(&runs()?).to_string(),
        };
        // A pipe has no place beside it.
        if self.output.is_none() && !first.is_file() {
            return print(page.trim_end());
        }
        let beside = if count == 1 {
            first.with_extension("html")
        } else {
            first.with_file_name("comparison.html")
        };
        let output = self.output.unwrap_or(beside);
        check_writable(&output, &self.recordings)?;
        write_file(&output, &page)?;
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

fn read<T>(path: &Path, take: impl FnOnce(&Recording) -> Result<T>) -> Result<T> {
    let read = || take(&Recording::read(BufReader::with_capacity(1 << 20, File::open(path)?))?);
    read().with_context(|| format!("cannot report on {}", path.display()))
}
