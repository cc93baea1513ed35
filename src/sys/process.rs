//! Starting, watching and signalling processes.

use std::fs;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitCode, ExitStatus};

use nix::libc;
use nix::sys::signal::SigSet;
use nix::sys::wait::{Id, WaitPidFlag, WaitStatus, waitid};
use nix::unistd::{Pid, getpgid, getpgrp};

use super::signals;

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

impl From<ExitStatus> for Exit {
    fn from(status: ExitStatus) -> Self {
        status.signal().map_or(Self::Code(status.code().unwrap_or(0) as u8), Self::Signal)
    }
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

/// One of the calling thread's children that has ended. It is left for [`reap`].
pub fn ended_child() -> Option<u32> {
    let options = libc::WEXITED | libc::WNOHANG | libc::WNOWAIT | libc::__WNOTHREAD;
    // SAFETY: `siginfo_t` is plain data, and the call writes only to it. nix's own would lose a
    // child that a real-time signal ended.
    let id = unsafe {
        let mut info: libc::siginfo_t = std::mem::zeroed();
        libc::waitid(libc::P_ALL, 0, &raw mut info, options);
        info.si_pid()
    };
    (id > 0).then_some(id as u32)
}

/// Does nothing unless it is a child that has ended.
pub fn reap(id: u32) {
    let _ = waitid(Id::Pid(Pid::from_raw(id as i32)), WaitPidFlag::WEXITED | WaitPidFlag::WNOHANG);
}

/// Whether a child is suspended, if that has changed since the last call.
pub fn take_suspension(id: u32) -> Option<bool> {
    let changes = WaitPidFlag::WSTOPPED | WaitPidFlag::WCONTINUED | WaitPidFlag::WNOHANG;
    match waitid(Id::Pid(Pid::from_raw(id as i32)), changes).ok()? {
        WaitStatus::StillAlive => None,
        status => Some(matches!(status, WaitStatus::Stopped(..))),
    }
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

pub fn descendants() -> Vec<u32> {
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

/// The time since a process began, to a hundredth of a second.
pub fn age_of(id: u32) -> Option<std::time::Duration> {
    /// `starttime`, counted from the field after the name. It is in hundredths of a second.
    const STARTED: usize = 19;
    let stat = std::fs::read_to_string(format!("/proc/{id}/stat")).ok()?;
    let started: u64 = stat.rsplit_once(") ")?.1.split(' ').nth(STARTED)?.parse().ok()?;
    let now = nix::time::clock_gettime(nix::time::ClockId::CLOCK_BOOTTIME).ok()?;
    std::time::Duration::from(now).checked_sub(std::time::Duration::from_millis(10 * started))
}
