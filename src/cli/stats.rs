//! `knee stats`.

use std::io::{self, IsTerminal};

use anyhow::Result;
use clap::Args;

use super::args::{self, SocketArg};
use super::output::print;
use crate::drivers::daemon::client;
use crate::net::router::stats::Listing;
use crate::net::units::Span;
use crate::results::text::prometheus;
use crate::results::text::status::{self, tables};

const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(Args)]
pub struct ShowStats {
    #[command(flatten)]
    daemon: SocketArg,
    /// Print one line of JSON instead of tables
    #[arg(long)]
    json: bool,
    /// Print metrics in Prometheus's text format
    #[arg(long, conflicts_with = "json")]
    prometheus: bool,
    /// Print again and again, this often
    #[arg(short, long, value_name = "TIME", num_args = 0..=1, default_missing_value = "1s", value_parser = args::span)]
    watch: Option<Span>,
}

impl ShowStats {
    pub fn execute(self) -> Result<()> {
        loop {
            let listing = match (self.json, self.prometheus) {
                (true, _) => Listing::ALL,
                (_, true) => Listing { flows: 0, ..Listing::ALL },
                _ => status::LISTING,
            };
            let stats = client::stats(&self.daemon.socket, listing)?;
            print(match self.watch {
                _ if self.json => serde_json::to_string(&stats)?,
                _ if self.prometheus => prometheus::metrics(&stats).trim_end().into(),
                None => tables(&stats),
                Some(_) if io::stdout().is_terminal() => {
                    format!("{CLEAR_SCREEN}{}", tables(&stats))
                }
                Some(_) => tables(&stats) + "\n",
            })?;
            let Some(interval) = self.watch else { return Ok(()) };
            std::thread::sleep(interval.into());
        }
    }
}
