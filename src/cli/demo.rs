//! `knee demo`.

use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::output::{note, print};
use crate::config::Document;
use crate::config::scenario::Driver;
use crate::config::scenario::sweep::Sweep;
use crate::drivers::live;
use crate::net::units::format_bit_rate;
use crate::results::Point;
use crate::results::text::table::Table;
use crate::sys::privilege;
use crate::sys::signals::Signals;

const SCENARIO: &str = include_str!("../../config/scenarios/queues.toml");
/// The scenario's, with no queue.
const BASE_RTT_MS: f64 = 20.0;

#[derive(Args)]
pub struct Demo {}

impl Demo {
    pub fn execute(self) -> Result<ExitCode> {
        let document = Document::parse("the demo", SCENARIO.into())?;
        let sweep = Sweep { driver: Driver::Live, ..Sweep::read(document, &[])? };
        privilege::gain()?;
        print(format_args!("{}.\n", sweep.scenario(0)?.title))?;
        let options = live::Options {
            command: None,
            socket: None,
            series_step: None,
            keeps_stats: false,
            awaits_data: false,
            witness: None,
            signals: &Signals::block_all()?,
        };
        let mut rows = Vec::new();
        for point in 0..sweep.points() {
            note(format_args!("measuring queue {} of {}\n", point + 1, sweep.points()));
            let scenario = sweep.scenario(point)?;
            let run = live::run(sweep.document(point)?, &scenario, scenario.seed, &options)?;
            if let Some(signal) = run.exit {
                return Ok(signal.imitate());
            }
            rows.extend(run.outcome.map(|outcome| row(&Point::new(&sweep, point, vec![outcome]))));
        }
        let header = ["queue", "throughput", "RTT", "added delay", "marked", "dropped"];
        print(Table::new(&header, 1, rows)).map(|()| ExitCode::SUCCESS)
    }
}

fn row(point: &Point) -> Vec<String> {
    let (rtt, port) = (point.mean.flows["probe"]["rtt_p50_ms"], &point.mean.ports["bottleneck"]);
    vec![
        point.name().unwrap_or_default(),
        format_bit_rate(point.mean.summary["throughput_bps"]),
        format!("{rtt:.1} ms"),
        format!("{:.1} ms", rtt - BASE_RTT_MS),
        port["marked"].to_string(),
        port["dropped"].to_string(),
    ]
}
