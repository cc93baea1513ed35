//! An earlier result, read so that its run can be made again.

use std::fs::File;
use std::io::{BufRead, BufReader, Read};
use std::path::Path;

use anyhow::{Result, ensure};
use serde::Deserialize;

use super::output::note;
use crate::config::Document;
use crate::results::Provenance;
use crate::results::page::provenance_in;
use crate::results::provenance::LEFT_OUT;

const LARGEST_PAGE: u64 = 256 << 20;

#[derive(Deserialize)]
struct Line {
    provenance: Option<Provenance>,
    /// Of `knee live --compare`.
    live: Option<Box<Line>>,
}

/// A file of TOML, or the config of a result's first point with the provenance of each.
pub fn load(path: &Path) -> Result<(Document, Vec<Provenance>)> {
    let earlier = read(path)?;
    let document = match earlier.first() {
        Some(first) => document_of(first, path),
        None => Document::load(path)?,
    };
    Ok((document, earlier))
}

/// One for each point, or none if the file is not JSON or a page, as which no TOML starts.
pub fn read(path: &Path) -> Result<Vec<Provenance>> {
    // A pipe can be read only once.
    let Some(Ok(file)) = path.is_file().then(|| File::open(path)) else { return Ok(Vec::new()) };
    let mut input = BufReader::new(file);
    let all = match input.fill_buf()?.first() {
        Some(b'{') => {
            let lines = serde_json::Deserializer::from_reader(input).into_iter::<Line>();
            let provenance = |Line { provenance, live }| provenance.or_else(|| live?.provenance);
            lines.map_while(|line| provenance(line.ok()?)).collect()
        }
        Some(b'<') => provenance_in(&std::io::read_to_string(input.take(LARGEST_PAGE))?),
        _ => return Ok(Vec::new()),
    };
    let has_config = all.first().is_some_and(|first: &Provenance| !first.config.is_empty());
    ensure!(has_config, "{} is not TOML, nor a result that holds its config", path.display());
    Ok(all)
}

pub fn document_of(provenance: &Provenance, path: &Path) -> Document {
    Document::of_table(format!("the config in {}", path.display()), provenance.config.clone())
}

pub fn check_commands(document: &Document) -> Result<()> {
    ensure!(
        !document.to_toml().contains(LEFT_OUT),
        "a result does not hold its commands: give each again, as in --set 'source.NAME.command=...'"
    );
    Ok(())
}

pub fn say_what_differs<'a>(earlier: &[Provenance], now: impl Iterator<Item = &'a Provenance>) {
    let both = earlier.iter().zip(now);
    let all =
        indexmap::IndexSet::<_>::from_iter(both.flat_map(|(then, now)| now.differences_from(then)));
    all.iter().for_each(|difference| note(format_args!("knee: {difference}\n")));
    if all.is_empty() && !earlier.is_empty() {
        note(
            "knee: the build, the traces and the machine, as far as the result says, are the same\n",
        );
    }
}
