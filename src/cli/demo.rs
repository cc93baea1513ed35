//! `knee demo`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::output::{note, print};
use super::supervisor::supervise;
use crate::config::Document;
use crate::config::scenario::Driver;
use crate::config::scenario::sweep::Sweep;
use crate::drivers::live;
use crate::net::units::format_bit_rate;
use crate::results::Point;
use crate::results::text::table::Table;

const SCENARIO: &str = include_str!("../../config/scenarios/gateway.toml");
/// The scenario's, with no queue.
const BASE_RTT_MS: f64 = 40.0;

#[derive(Args)]
pub struct Demo {}

impl Demo {
    pub fn execute(self) -> Result<ExitCode> {
        let document = Document::parse("the demo", SCENARIO.into())?;
        let sweep = Sweep { driver: Driver::Live, ..Sweep::read(document, &[])? };
        let options = live::Options::default();
        let (points, exit) = supervise(options.testbed.role, |this| {
            print(format_args!("{}.\n", sweep.scenario(0)?.title))?;
            let announce = |number, all, _: &_| note(format_args!("measuring {number} of {all}\n"));
            live::run_sweep(&sweep, 0..sweep.points(), &options, |_| None, announce, this)
        })?;
        let rows = points.iter().map(row);
        let header = ["line", "throughput", "of the line", "added delay", "its p95", "dropped"];
        print(Table::new(&header, 1, rows)).map(|()| exit.imitate())
    }
}

fn row(point: &Point) -> Vec<String> {
    let (probe, line) = (&point.mean.flows["probe"], &point.mean.ports["line"]);
    let added = |figure: &str| format!("{:.0} ms", probe[figure] - BASE_RTT_MS);
    vec![
        point.name().unwrap_or_default(),
        format_bit_rate(point.mean.summary["throughput_bps"]),
        format!("{:.0}%", 100.0 * line["utilisation"]),
        added("rtt_p50_ms"),
        added("rtt_p95_ms"),
        point.mean.ports.values().map(|port| port["dropped"]).sum::<f64>().to_string(),
    ]
}
