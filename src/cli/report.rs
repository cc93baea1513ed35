//! `knee report`.

use std::fs::File;
use std::io::{self, BufReader};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use super::{check_writable, note, print, write_file};
use crate::report::figures;
use crate::report::recording::Recording;

#[derive(Args)]
pub struct Report {
    /// What `knee record` wrote
    recording: PathBuf,
    /// Where to write the page [default: beside the recording, ending in .html; from a pipe,
    /// standard output]
    #[arg(short, long, value_name = "FILE.html")]
    output: Option<PathBuf>,
    /// Print the numbers behind the plots, and write no page
    #[arg(long, conflicts_with = "output")]
    csv: bool,
}

impl Report {
    pub fn execute(self) -> Result<()> {
        let name = self.recording.display().to_string();
        let cannot = || format!("cannot report on {name}");
        let read = || Recording::read(BufReader::new(File::open(&self.recording)?));
        let recording = read().with_context(cannot)?;
        if self.csv {
            return figures::write_samples_csv(
                &recording.series().with_context(cannot)?,
                io::stdout().lock(),
            );
        }
        let page = recording.page(&name).with_context(cannot)?;
        // A pipe has no place beside it.
        if self.output.is_none() && !self.recording.is_file() {
            return print(page.html()?.trim_end());
        }
        let output = self.output.unwrap_or_else(|| self.recording.with_extension("html"));
        check_writable(&output, &[self.recording])?;
        write_file(&output, &page.html()?)?;
        note(format_args!("wrote {}\n", output.display()));
        Ok(())
    }
}
