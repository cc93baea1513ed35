//! `knee recv`.

use std::net::SocketAddr;

use anyhow::Result;
use clap::Args;

use super::args::{self, ReportArgs};
use super::output::{note, print};
use crate::drivers::traffic::Session;
use crate::drivers::traffic::receive::{Listener, Report};
use crate::net::host;
use crate::net::units::{Span, format_bit_rate};
use crate::sys::signals::Signals;

#[derive(Args)]
pub struct Recv {
    /// The one address to listen on, such as 10.0.2.2:7000 or [fd00:2::2]:7000
    #[arg(value_parser = args::endpoint)]
    address: SocketAddr,
    /// The receiver's keys, such as caching=false or credit_rule=withdraw (see docs/scenarios.md)
    #[arg(value_name = "KEY=VALUE")]
    settings: Vec<String>,
    /// Stop after this long [default: on SIGINT]
    #[arg(short, long, value_parser = args::span)]
    time: Option<Span>,
    #[command(flatten)]
    reports: ReportArgs,
}

impl Recv {
    pub fn execute(self) -> Result<()> {
        let listener = Listener::bind(
            args::read_settings(&self.settings, host::keys::read_receiver)?,
            self.address,
        )?;
        note(format_args!("listening on {}\n", self.address));
        listener.run(
            Session::start(self.time, self.reports.interval, Signals::to_stop()?)?,
            |report| {
                print(if self.reports.json { serde_json::to_string(report)? } else { line(report) })
            },
        )
    }
}

fn line(report: &Report) -> String {
    let Report { peer, end_s, goodput_bps, counts, window, .. } = report;
    format!(
        "{end_s:>6.1} s  {peer}  {:>13}  window {window}, {} marks, {} losses, {} discarded",
        format_bit_rate(*goodput_bps),
        counts.marks,
        counts.losses,
        counts.discarded
    )
}
