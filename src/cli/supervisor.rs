//! What a run needs of the process as a whole: its privilege, its signals and its orphans.

use std::cell::RefCell;
use std::os::fd::{AsFd, BorrowedFd};
use std::process::ExitCode;
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::libc::{SIGCONT, SIGINT, SIGKILL, SIGTERM};
use nix::sys::signal::Signal;

use super::foreground::Foreground;
use crate::drivers::daemon::Role;
use crate::drivers::testbed::{Stop, Supervisor};
use crate::sys::signals::{self, Received, Signals};
use crate::sys::{privilege, process};

/// Between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

pub struct ThisProcess {
    pub signals: Signals,
    role: Role,
    foreground: RefCell<Option<Foreground>>,
}

/// Does `work` with signals held back, so that one during its set-up still leads to a clean end.
/// Writing may wait on a pipe, so results are best given afterwards. The process must have one thread.
pub fn supervise<T>(role: Role, work: impl FnOnce(&ThisProcess) -> Result<T>) -> Result<T> {
    privilege::allow_many_files();
    let signals = match role {
        Role::Service => Signals::block(&[Signal::SIGINT, Signal::SIGTERM, Signal::SIGHUP])?,
        Role::Tool => {
            privilege::gain()?;
            // Orphans stay among the descendants, so that even a daemon cannot slip away.
            nix::sys::prctl::set_child_subreaper(true)?;
            Signals::block_all()?
        }
    };
    let this = ThisProcess { signals, role, foreground: RefCell::default() };
    let result = work(&this);
    // A Ctrl-C may be what failed the set-up, by reaching a helper that was just starting, and it
    // then ends knee here. A service may be sent its signal twice, and still ends well.
    if role == Role::Tool {
        this.signals.unblock()?;
    }
    result
}

/// Of a run with no command, which is meant to end by being told to.
pub fn status_of(stop: Stop) -> ExitCode {
    match stop {
        Stop::Signal(number) if ![SIGINT, SIGTERM].contains(&number) => stop.exit().imitate(),
        _ => ExitCode::SUCCESS,
    }
}

impl Supervisor for ThisProcess {
    fn attend(&self, command: Option<u32>) -> Result<Option<i32>> {
        let foreground = &mut *self.foreground.borrow_mut();
        let is_new = foreground.as_ref().map(|it| it.id) != command;
        if is_new {
            *foreground = command.map(Foreground::new);
        }
        while let Some(received) = self.signals.wait(Some(Duration::ZERO))? {
            // The terminal may have sent it just before there was a command to send it to.
            let is_from_terminal = received.is_from_terminal && !is_new;
            match foreground {
                Some(foreground) => foreground.pass_on(Received { is_from_terminal, ..received }),
                None if self.role == Role::Service || received.is_fatal() => {
                    return Ok(Some(received.number));
                }
                None if received.asks_to_suspend() => signals::yield_to(received.number),
                None => {}
            }
        }
        Ok(None)
    }

    fn reap_orphans(&self, is_the_runs: &dyn Fn(u32) -> bool) {
        while let Some(orphan) = process::ended_child().filter(|&id| !is_the_runs(id)) {
            process::reap(orphan);
        }
    }

    fn end_descendants(&self, spared: u32) {
        let descendants = || process::descendants().into_iter().filter(|&id| id != spared);
        for id in descendants() {
            process::signal(id.into(), SIGTERM);
            process::signal(id.into(), SIGCONT);
        }
        let start = Instant::now();
        while start.elapsed() < 2 * GRACE && descendants().next().is_some() {
            sleep(Duration::from_millis(1));
            if start.elapsed() > GRACE {
                descendants().for_each(|id| process::signal(id.into(), SIGKILL));
            }
            self.reap_orphans(&|_| false);
        }
    }
}

impl AsFd for ThisProcess {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.signals.as_fd()
    }
}
