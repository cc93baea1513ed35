//! `knee manual`, which packaging uses.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use clap_complete::Shell;

#[derive(Args)]
pub struct Manual {
    /// The folder to write into
    folder: PathBuf,
}

impl Manual {
    pub fn execute(self, knee: clap::Command) -> Result<()> {
        let write = || {
            fs::create_dir_all(&self.folder)?;
            clap_mangen::generate_to(knee.clone(), &self.folder)?;
            let complete = |shell| {
                clap_complete::generate_to(shell, &mut knee.clone(), "knee", &self.folder).map(drop)
            };
            [Shell::Bash, Shell::Fish, Shell::Zsh].into_iter().try_for_each(complete)
        };
        write().with_context(|| format!("cannot write into {}", self.folder.display()))
    }
}
