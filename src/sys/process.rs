//! Starting children in a namespace, and ending them and all that they started.

use std::fs;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitCode, ExitStatus};
use std::thread::sleep;
use std::time::{Duration, Instant};

use nix::libc;
use nix::sys::signal::SigSet;
use nix::unistd::{Pid, getpgid, getpgrp};

use super::signals;

/// Between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

/// How a child ended.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Exit {
    Code(u8),
    Signal(i32),
}

impl Exit {
    pub const SUCCESS: Self = Self::Code(0);

    /// As a shell gives it.
    pub fn status(self) -> u8 {
        match self {
            Self::Code(code) => code,
            Self::Signal(number) => 128 + number as u8,
        }
    }

    /// Ends this process as the child ended. A shell stops a loop only if the signal itself did it.
    pub fn imitate(self) -> ExitCode {
        if let Self::Signal(number) = self {
            signals::yield_to(number);
        }
        self.status().into()
    }
}

/// What has become of a child.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Change {
    Ended(Exit),
    Suspended,
    Continued,
}

/// Starts a command with no signal blocked, in the calling thread's namespaces.
pub fn spawn(command: &mut Command) -> io::Result<Child> {
    let restore = || {
        super::privilege::restore_file_limit();
        Ok(SigSet::empty().thread_set_mask()?)
    };
    // SAFETY: the closure makes only async-signal-safe calls, and allocates nothing.
    unsafe { command.pre_exec(restore) };
    command.spawn()
}

/// Keeps orphans among this process's descendants, so that even a daemon cannot slip away.
pub fn adopt_orphans() -> io::Result<()> {
    Ok(nix::sys::prctl::set_child_subreaper(true)?)
}

/// The next child that something has become of.
pub fn reap() -> Option<(u32, Change)> {
    let (mut status, options) = (0, libc::WNOHANG | libc::WUNTRACED | libc::WCONTINUED);
    // SAFETY: it writes only to `status`. nix's own would lose a child that a real-time signal ended.
    let child = unsafe { libc::waitpid(-1, &raw mut status, options) };
    let status = ExitStatus::from_raw(status);
    let change = match (status.code(), status.signal()) {
        (Some(code), _) => Change::Ended(Exit::Code(code as u8)),
        (_, Some(number)) => Change::Ended(Exit::Signal(number)),
        _ if status.continued() => Change::Continued,
        _ => Change::Suspended,
    };
    (child > 0).then_some((child as u32, change))
}

/// A negative `id` names a process group.
pub fn signal(id: i64, number: i32) {
    // SAFETY: it takes no pointer. It fails only if the process has just ended.
    unsafe { libc::kill(id as libc::pid_t, number) };
}

/// A child's process group, if it has left this process's.
pub fn own_group_of(id: u32) -> Option<u32> {
    let group = getpgid(Some(Pid::from_raw(id as i32))).ok()?;
    (group != getpgrp()).then_some(group.as_raw() as u32)
}

/// Ends all of them but `spared`.
pub fn end_descendants(spared: u32) {
    let descendants = || Vec::from_iter(descendants().into_iter().filter(|&id| id != spared));
    descendants().into_iter().for_each(|id| {
        signal(id.into(), libc::SIGTERM);
        signal(id.into(), libc::SIGCONT);
    });
    let start = Instant::now();
    while start.elapsed() < 2 * GRACE {
        while reap().is_some() {}
        let left = descendants();
        if left.is_empty() {
            return;
        }
        left.into_iter()
            .filter(|_| start.elapsed() > GRACE)
            .for_each(|id| signal(id.into(), libc::SIGKILL));
        sleep(Duration::from_millis(1));
    }
}

fn descendants() -> Vec<u32> {
    let with_parent = |entry: fs::DirEntry| {
        let id: u32 = entry.file_name().to_str()?.parse().ok()?;
        // The name, in parentheses, may hold anything. The state and the parent follow it.
        let stat = String::from_utf8_lossy(&fs::read(entry.path().join("stat")).ok()?).into_owned();
        Some((id, stat.rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok()?))
    };
    let mut others: Vec<(u32, u32)> =
        fs::read_dir("/proc").into_iter().flatten().flatten().filter_map(with_parent).collect();
    let mut family = vec![std::process::id()];
    let mut visited = 0;
    while let Some(&parent) = family.get(visited) {
        family.extend(
            others.extract_if(.., |(_, its_parent)| *its_parent == parent).map(|(id, _)| id),
        );
        visited += 1;
    }
    family.split_off(1)
}
