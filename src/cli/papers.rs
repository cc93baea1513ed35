//! `knee papers`.

use std::fs;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;
use clap::builder::PossibleValuesParser;

use super::output::{print, write_file};
use super::scenario::Options;
use super::sim;
use crate::config::Document;
use crate::config::scenario::PAPERS;
use crate::results::page::{Block, Entry, Page};

#[derive(Args)]
pub struct Papers {
    /// The experiments to run [default: all]
    #[arg(value_name = "NAME", value_parser = PossibleValuesParser::new(PAPERS.iter().map(|(name, _)| *name)))]
    names: Vec<String>,
    /// Write each one's scenario and its page of plots into this folder, with an index
    #[arg(long, value_name = "FOLDER")]
    out: Option<PathBuf>,
}

impl Papers {
    pub fn execute(self) -> Result<()> {
        let mut entries = Vec::new();
        for (name, text) in PAPERS.iter().filter(|(name, _)| {
            self.names.is_empty() || self.names.iter().any(|wanted| wanted == name)
        }) {
            let mut options = Options::default();
            if let Some(folder) = &self.out {
                fs::create_dir_all(folder)
                    .with_context(|| format!("cannot create {}", folder.display()))?;
                let scenario = folder.join(format!("{name}.toml"));
                if !scenario.exists() {
                    write_file(&scenario, text)?;
                } else if fs::read(&scenario).is_ok_and(|there| there != text.as_bytes()) {
                    log::warn!(
                        "{} has been edited, so it is kept but not run; `knee sim` runs it",
                        scenario.display()
                    );
                }
                options.run.report = Some(folder.join(format!("{name}.html")));
            }
            print(format_args!("\n== {name}"))?;
            let document = Document::parse(name, (*text).into())?;
            let words =
                |key| document.get(key).and_then(toml::Value::as_str).unwrap_or(name).to_owned();
            entries.push(Entry {
                verdict: None,
                name: words("title"),
                link: format!("{name}.html"),
                text: words("about"),
            });
            sim::run(&options, document.into())?;
        }
        let mut index = Page::new(
            "The papers' experiments",
            "What each paper claims, and a run of it in knee's simulator",
        );
        index.add([Block::Entries(entries)]);
        self.out
            .iter()
            .try_for_each(|folder| write_file(&folder.join("index.html"), &index.to_string()))
    }
}
