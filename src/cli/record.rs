//! `knee record`.

use std::path::PathBuf;

use anyhow::Result;
use clap::Args;

use super::args::{self, SocketArg};
use super::output::{note, open_output};
use crate::drivers::daemon::client;
use crate::drivers::daemon::protocol::Request;
use crate::drivers::traffic::Session;
use crate::net::units::{Span, Time};
use crate::results::recording::{RECORDED, Writer};
use crate::sys::signals::Signals;

#[derive(Args)]
pub struct Record {
    #[command(flatten)]
    daemon: SocketArg,
    /// Where to write JSON Lines [default: standard output]
    #[arg(short, long, value_name = "FILE")]
    output: Option<PathBuf>,
    /// The time between samples
    #[arg(short, long, value_name = "TIME", default_value = "100ms", value_parser = args::span)]
    interval: Span,
    /// Stop after this long [default: on SIGINT, or when the daemon stops]
    #[arg(short, long, value_parser = args::span)]
    time: Option<Span>,
}

impl Record {
    pub fn execute(self) -> Result<()> {
        let sample = || client::stats(&self.daemon.socket, RECORDED);
        // First, so that a wrong socket does not cost an earlier recording of the same name.
        let first = sample()?;
        // An older daemon has none, and its group may not see it.
        let provenance = client::ask(&self.daemon.socket, &Request::Provenance {}).ok();
        let (output, name) = open_output(self.output.as_deref())?;
        let mut session = Session::start(self.time, self.interval, Signals::to_stop()?)?;
        let mut writer = Writer::start(output, name, provenance)?;
        writer.add(&first)?;
        loop {
            let turn = session.wait(Time::NEVER)?;
            match (turn.is_report_due || turn.is_last && !first.nodes.is_empty()).then(sample) {
                Some(Ok(stats)) if turn.is_last => writer.add_whole(&stats)?,
                Some(Ok(stats)) => writer.add(&stats)?,
                Some(Err(error)) => {
                    note(format_args!("the recording ends here: {error:#}\n"));
                    return Ok(());
                }
                None => {}
            }
            if turn.is_last {
                return Ok(());
            }
        }
    }
}
