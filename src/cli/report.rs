//! `knee report`.

use std::fs::File;
use std::io::BufReader;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use super::{check_writable, note, write_file};
use crate::report::recording::Recording;

#[derive(Args)]
pub struct Report {
    /// What `knee record` wrote
    recording: PathBuf,
    /// Where to write the page [default: beside the recording, ending in .html]
    #[arg(short, long, value_name = "FILE.html")]
    output: Option<PathBuf>,
}

impl Report {
    pub fn execute(self) -> Result<()> {
        let name = self.recording.display().to_string();
        let read = || Recording::read(BufReader::new(File::open(&self.recording)?))?.page(&name);
        let page = read().with_context(|| format!("cannot report on {name}"))?;
        let output = self.output.unwrap_or_else(|| self.recording.with_extension("html"));
        check_writable(&output, &[self.recording])?;
        write_file(&output, &page.html()?)?;
        note(format_args!("wrote {}\n", output.display()));
        Ok(())
    }
}
