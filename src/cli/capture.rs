//! `knee capture`.

use std::io::{self, ErrorKind, IsTerminal, Read, Write};
use std::path::PathBuf;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Args;

use super::args::{self, SocketArg};
use super::output::{note, open_output};
use crate::drivers::daemon::client;
use crate::drivers::daemon::protocol::{Done, Request};
use crate::net::router::stats::Listing;
use crate::net::units::Span;
use crate::results::capture::Format;
use crate::sys::signals::Signals;

const PACKET_BLOCK: u32 = 6;

#[derive(Args)]
pub struct Capture {
    #[command(flatten)]
    daemon: SocketArg,
    /// Where to write pcapng [default: standard output]
    #[arg(short, long, short_alias = 'w', value_name = "FILE")]
    output: Option<PathBuf>,
    /// Capture only what leaves by this port, or is dropped at it [default: all]
    #[arg(short, long = "port", value_name = "NAME")]
    ports: Vec<String>,
    /// Stop after this many packets
    #[arg(short, long, value_name = "N")]
    count: Option<u64>,
    /// Stop after this long [default: on SIGINT]
    #[arg(short, long, value_parser = args::span)]
    time: Option<Span>,
}

impl Capture {
    pub fn execute(self) -> Result<()> {
        ensure!(
            self.output.is_some() || !io::stdout().is_terminal(),
            "pcapng is not for a terminal: give --output FILE, or a pipe"
        );
        ensure!(
            !matches!(self.output.as_deref().map(Format::of), Some(Format::Csv)),
            "`knee capture` writes only pcapng: for a table, start the run with --capture FILE.csv"
        );
        let (_, mut stream): (Done, _) =
            client::converse(&self.daemon.socket, &Request::Capture { ports: self.ports.clone() })?;
        let (mut output, name) = open_output(self.output.as_deref())?;
        let signals = Signals::to_stop()?;
        stream.get_ref().set_read_timeout(Some(Duration::from_millis(50)))?;
        note("capturing\n");

        let (start, mut packets) = (Instant::now(), 0);
        let (mut pending, mut chunk) = (Vec::new(), vec![0; 64 << 10]);
        let most = self.count.unwrap_or(u64::MAX);
        while packets < most
            && self.time.is_none_or(|time| start.elapsed() < time.into())
            && signals.wait(Some(Duration::ZERO))?.is_none()
        {
            match stream.read(&mut chunk) {
                Ok(0) => break,
                Ok(len) => pending.extend_from_slice(&chunk[..len]),
                Err(error)
                    if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => {}
                Err(error) => return Err(error).context("the capture broke off"),
            }
            let whole = whole_blocks(&pending, &mut packets, most);
            output
                .write_all(&pending[..whole])
                .and_then(|()| output.flush())
                .with_context(|| format!("cannot write {name}"))?;
            pending.drain(..whole);
        }
        let lost = client::stats(&self.daemon.socket, Listing::NONE)
            .map(|stats| format!(", and {} lost to a slow reader", stats.capture_lost));
        note(format_args!("{packets} packets captured{}\n", lost.unwrap_or_default()));
        Ok(())
    }
}

/// How many of the bytes make whole blocks, so that a capture that is stopped is never cut mid-block.
fn whole_blocks(bytes: &[u8], packets: &mut u64, most_packets: u64) -> usize {
    let mut end = 0;
    while *packets < most_packets
        && let Some(&[kind, len]) = bytes[end..].as_chunks().0.first_chunk()
        && let len = u32::from_ne_bytes(len).max(12) as usize
        && end + len <= bytes.len()
    {
        *packets += u64::from(u32::from_ne_bytes(kind) == PACKET_BLOCK);
        end += len;
    }
    end
}
