//! Arguments that several subcommands share.

use std::net::{IpAddr, SocketAddr};
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::Args;

use super::earlier;
use crate::config::{self, Document};
use crate::net::keys::{Read, Section, quantity};
use crate::net::units::Span;
use crate::results::Provenance;

const DEFAULT_PORT: u16 = 7000;

#[derive(Args)]
pub struct ConfigArg {
    /// The configuration file, or a result of `run`, `attach` or `gateway`
    #[arg(required_unless_present = "config", conflicts_with = "config")]
    file: Option<PathBuf>,
    /// The same, as a flag
    #[arg(short, long, value_name = "FILE")]
    config: Option<PathBuf>,
    /// Change a key of the file, such as port.right.rate=5mbit or 'port.*.delay=10ms'
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
}

impl ConfigArg {
    pub fn is_absent(&self) -> bool {
        self.file.is_none() && self.config.is_none() && self.set.is_empty()
    }

    /// With the provenance that it came from, if the file is a result.
    pub fn load(&self) -> Result<(Document, Vec<Provenance>)> {
        let path = self.file.as_ref().or(self.config.as_ref()).context("no file was named")?;
        let (mut document, earlier) = earlier::load(path)?;
        document.set_arguments(&self.set).map(|()| (document, earlier))
    }
}

#[derive(Args)]
pub struct SocketArg {
    /// The daemon's control socket
    #[arg(short, long, value_name = "PATH", env = "KNEE_SOCKET", default_value = config::DEFAULT_SOCKET)]
    pub socket: PathBuf,
}

#[derive(Args)]
pub struct ReportArgs {
    /// The time between reports
    #[arg(short, long, value_name = "TIME", default_value = "1s", value_parser = span)]
    pub interval: Span,
    /// Print each report as a line of JSON
    #[arg(long)]
    pub json: bool,
}

#[derive(Args)]
pub struct LinkOutputArgs {
    /// Print the equivalent config for `knee run`, and run nothing
    #[arg(long)]
    pub print_config: bool,
    /// Print no summary
    #[arg(short, long)]
    pub quiet: bool,
}

/// A namespace's name, or its path made absolute.
pub fn netns_value(text: &str) -> Result<toml::Value> {
    Ok(match text.contains('/') {
        true => std::path::absolute(text)?.display().to_string().into(),
        false => text.into(),
    })
}

pub fn warn_of(warnings: &[String]) {
    for warning in warnings {
        log::warn!("{warning}");
    }
}

/// Reads `KEY=VALUE` arguments as if they were a table in a file.
pub fn read_settings<T>(
    settings: &[String],
    read: impl FnOnce(&mut Section<'_>) -> Read<T>,
) -> Result<T> {
    let mut document = Document::default();
    document.set_arguments(settings)?;
    let (value, warnings) = document.read(read)?;
    warn_of(&warnings);
    Ok(value)
}

pub fn span(text: &str) -> Result<Span, String> {
    match quantity::span(text)? {
        span if span < Span::millis(1) => Err("must be at least 1 ms".into()),
        span => Ok(span),
    }
}

/// An address, with or without a port.
pub fn endpoint(text: &str) -> Result<SocketAddr, String> {
    let with_default_port =
        || text.parse::<IpAddr>().map(|address| SocketAddr::new(address, DEFAULT_PORT));
    let endpoint = text.parse().or_else(|_| with_default_port());
    endpoint.map_err(|_| "expected an IP address, with or without a port".into())
}

/// `I/N`: the Ith of N parts, counting from 1.
pub fn shard(text: &str) -> Result<(usize, usize), String> {
    let parts = text
        .split_once('/')
        .and_then(|(index, count)| index.parse::<u32>().ok().zip(count.parse::<u32>().ok()));
    match parts {
        Some((index, count)) if (1..=count).contains(&index) => {
            Ok((index as usize, count as usize))
        }
        _ => Err("expected I/N with I from 1 to N, such as 1/4".into()),
    }
}
