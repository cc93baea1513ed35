//! Where a case comes from, and the names that it must have.

use anyhow::{Context, Result, ensure};
use serde::{Deserialize, Serialize};
use std::path::PathBuf;

use super::suite::{PROBE, SUITE};
use crate::config::Document;
use crate::net::keys::value;

/// The port at which everything is measured.
pub const BOTTLENECK: &str = "bottleneck";
/// The program takes the place of each source whose name starts so.
pub const SUBJECT: &str = "subject";
#[derive(Clone, Debug, Serialize, Deserialize)]
pub enum Origin {
    Probe,
    Suite(String),
    File(PathBuf),
}

impl Origin {
    /// A name from the suite, or else a file.
    pub fn of(word: &str) -> Result<Self> {
        let names: Vec<&str> = SUITE.iter().map(|(name, _)| *name).collect();
        if names.contains(&word) {
            return Ok(Self::Suite(word.into()));
        }
        let hint = value::nearest(word, &names)
            .map_or("--list names them".into(), |near| format!("did you mean {near}?"));
        ensure!(std::path::Path::new(word).exists(), "there is no case or file {word:?}; {hint}");
        Ok(Self::File(word.into()))
    }

    pub fn text_in_suite(name: &str) -> Result<&'static str> {
        let found = SUITE.iter().find(|(other, _)| *other == name);
        Ok(found.with_context(|| format!("the suite has no case {name:?}; --list names them"))?.1)
    }

    pub fn document(&self) -> Result<Document> {
        match self {
            Self::Probe => Document::parse("the probe", PROBE.into()),
            Self::Suite(name) => Document::parse(name, Self::text_in_suite(name)?.into()),
            Self::File(path) => Document::load(path),
        }
    }
}
