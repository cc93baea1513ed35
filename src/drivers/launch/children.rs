//! The processes that a run has started. It waits for these and for no others.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::io::{self, ErrorKind, Write};
use std::os::fd::OwnedFd;
use std::process::{Child, Command};

use anyhow::Result;

use super::{Janitor, Place};
use crate::sys::pidfd;
use crate::sys::poller::Poller;
use crate::sys::process::Exit;

/// A shell's statuses for a command that cannot be run, and for one that is not found.
pub const CANNOT_RUN: u8 = 126;
pub const NOT_FOUND: u8 = 127;

#[derive(Default)]
pub struct Children {
    /// By process id, each with its pidfd if the kernel has those.
    running: BTreeMap<u32, (Child, Option<OwnedFd>)>,
    ended: BTreeMap<u32, Exit>,
}

impl Children {
    /// `events` wakes when it ends. The outer error is knee's, and the inner one the command's.
    pub fn spawn(
        &mut self,
        place: &Place,
        command: &mut Command,
        janitor: &Janitor,
        events: &Poller,
    ) -> Result<io::Result<u32>> {
        pidfd::announce(command, janitor.socket());
        Ok(place.spawn(command)?.map(|child| {
            let id = child.id();
            let pidfd = pidfd::open(id).ok().filter(|pidfd| events.add(pidfd, 0).is_ok());
            self.ended.remove(&id);
            self.running.insert(id, (child, pidfd));
            id
        }))
    }

    /// One that has ended since the last call, and how.
    pub fn reap(&mut self) -> Option<(u32, Exit)> {
        let mut running = self.running.iter_mut();
        let (id, status) =
            running.find_map(|(&id, (child, _))| Some((id, child.try_wait().ok()??)))?;
        self.running.remove(&id);
        self.ended.insert(id, status.into());
        Some((id, status.into()))
    }

    pub fn is_running(&self, id: u32) -> bool {
        self.running.contains_key(&id)
    }

    pub fn exit_of(&self, id: u32) -> Option<Exit> {
        self.ended.get(&id).copied()
    }
}

/// Says why, and gives the status that a shell would.
pub fn cannot_run(program: &OsStr, error: &io::Error) -> Exit {
    let is_a_line = program.as_encoded_bytes().contains(&b' ');
    let hint = if is_a_line { "; give its words one by one, or after `sh -c`" } else { "" };
    let _ = writeln!(io::stderr(), "knee: cannot run {}: {error}{hint}", program.display());
    Exit::Code(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
}
