//! `knee send`.

use std::net::{IpAddr, SocketAddr};

use anyhow::{Result, ensure};
use clap::Args;

use super::args::{self, ReportArgs};
use super::output::print;
use crate::config::parse_assignment;
use crate::drivers::traffic::Session;
use crate::drivers::traffic::send::{Report, Transfer};
use crate::net::host;
use crate::net::host::algorithms::ALGORITHMS;
use crate::net::units::{Span, format_bit_rate};
use crate::sys::signals::Signals;

const HEADER: [&str; 8] =
    ["time", "goodput", "RTT", "window", "marks", "losses", "quenches", "advice"];

#[derive(Args)]
pub struct Send {
    /// Where `knee recv` listens, such as 10.0.2.2:7000 or [fd00:2::2]:7000
    #[arg(value_name = "ADDRESS", value_parser = args::endpoint)]
    peer: SocketAddr,
    /// The sender's keys, such as size=1200 or rate=50mbit (see docs/scenarios.md)
    #[arg(value_name = "KEY=VALUE")]
    settings: Vec<String>,
    #[arg(short, long, value_name = "NAME", help = "The congestion controller [default: decbit]", long_help = algorithm_help())]
    algorithm: Option<String>,
    /// How long to send
    #[arg(short, long, default_value = "10s", value_parser = args::span)]
    time: Span,
    /// The address to send from
    #[arg(short, long, value_name = "ADDRESS")]
    bind: Option<IpAddr>,
    #[command(flatten)]
    reports: ReportArgs,
}

impl Send {
    pub fn execute(mut self) -> Result<()> {
        let names_one =
            |setting: &String| parse_assignment(setting).is_ok_and(|(key, _)| key == "algorithm");
        ensure!(
            self.algorithm.is_none() || !self.settings.iter().any(names_one),
            "give the algorithm once: by --algorithm, or as a key"
        );
        self.settings.extend(self.algorithm.map(|name| format!("algorithm={name}")));
        let params = args::read_settings(&self.settings, host::keys::read_sender)?;
        let transfer = Transfer::connect(&params, self.bind, self.peer)?;
        let mut header = Some(HEADER.map(Into::into));
        transfer.run(
            Session::start(Some(self.time), self.reports.interval, Signals::to_stop()?)?,
            |report| {
                if self.reports.json {
                    return print(serde_json::to_string(report)?);
                }
                header
                    .take()
                    .into_iter()
                    .chain([cells(report)])
                    .try_for_each(|row| print(line(row)))
            },
        )
    }
}

fn algorithm_help() -> String {
    let lines = ALGORITHMS.iter().map(|entry| format!("\n{}: {}", entry.name, entry.help));
    format!("The congestion controller [default: decbit]\n{}", lines.collect::<String>())
}

fn cells(report: &Report) -> [String; 8] {
    [
        if report.summary { "total".into() } else { format!("{:.1} s", report.end_s) },
        format_bit_rate(report.goodput_bps),
        report.rtt_ms.map_or("-".into(), |rtt| format!("{rtt:.1} ms")),
        format!("{:.1}", report.window),
        report.marks.to_string(),
        report.losses.to_string(),
        report.quenches.to_string(),
        report.advice.to_string(),
    ]
}

fn line([time, goodput, rtt, window, marks, losses, quenches, advice]: [String; 8]) -> String {
    format!(
        "{time:>8}{goodput:>15}{rtt:>12}{window:>9}{marks:>8}{losses:>8}{quenches:>10}{advice:>8}"
    )
}
