//! `knee set` and `knee reload`.

use std::fs::{self, File};
use std::io::{self, Read};
use std::os::unix::fs::{FileTypeExt, OpenOptionsExt};

use anyhow::{Context, Result, ensure};
use clap::Args;
use indexmap::IndexMap;
use nix::fcntl::{FcntlArg, OFlag, fcntl};
use tempfile::NamedTempFile;

use super::args::{SocketArg, warn_of};
use super::output::print;
use crate::config::{MOST_TRACE_BYTES, anchor_trace, parse_assignment, trace_in};
use crate::drivers::daemon::client;
use crate::drivers::daemon::protocol::{Done, Request};

#[derive(Args)]
pub struct Set {
    #[command(flatten)]
    daemon: SocketArg,
    /// Keys of the config and their new values, such as port.right.rate=5mbit
    #[arg(value_name = "KEY=VALUE", required_unless_present = "restore")]
    settings: Vec<String>,
    /// Go back to the settings that the run began with, and start its schedule afresh
    #[arg(long, conflicts_with = "settings")]
    restore: bool,
}

#[derive(Args)]
pub struct Reload {
    #[command(flatten)]
    daemon: SocketArg,
}

impl Set {
    pub fn execute(self) -> Result<()> {
        let (mut values, mut copies) = (IndexMap::new(), Vec::new());
        for text in &self.settings {
            let (key, mut value) = parse_assignment(text).and_then(anchor_trace)?;
            if let Some(copy) = trace_in(&key, &value).map(copy_if_piped).transpose()?.flatten() {
                value = copy.path().display().to_string().into();
                copies.push(copy);
            }
            values.insert(key, value);
        }
        change(
            &self.daemon,
            &if self.restore { Request::Restore {} } else { Request::Set { values } },
        )
    }
}

/// The daemon waits for no pipe, and could not see one of ours. So one that has a writer is read here.
fn copy_if_piped(path: &str) -> Result<Option<NamedTempFile>> {
    if !fs::metadata(path).is_ok_and(|found| found.file_type().is_fifo()) {
        return Ok(None);
    }
    let copy_out = || -> io::Result<_> {
        let pipe = File::options().read(true).custom_flags(OFlag::O_NONBLOCK.bits()).open(path)?;
        fcntl(&pipe, FcntlArg::F_SETFL(OFlag::empty()))?;
        let mut copy = tempfile::Builder::new().prefix("knee-trace-").tempfile()?;
        Ok((io::copy(&mut pipe.take(MOST_TRACE_BYTES + 1), &mut copy)?, copy))
    };
    let (len, copy) = copy_out().with_context(|| format!("cannot read {path}"))?;
    ensure!(len > 0, "{path} is not a regular file, and nothing is being written to it");
    Ok(Some(copy))
}

impl Reload {
    pub fn execute(self) -> Result<()> {
        change(&self.daemon, &Request::Reload {})
    }
}

fn change(daemon: &SocketArg, request: &Request) -> Result<()> {
    let done: Done = client::ask(&daemon.socket, request)?;
    warn_of(&done.warnings);
    done.listening.iter().try_for_each(|(key, port)| print(format!("{key} listens on port {port}")))
}
