//! Starting children in a namespace, and ending them and all that they started.

use std::fs;
use std::io;
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::process::{Child, Command, ExitStatus};
use std::thread::sleep;
use std::time::{Duration, Instant};

use anyhow::Result;
use nix::libc;
use nix::sys::signal::{SigSet, Signal, kill};
use nix::unistd::Pid;

use super::netns::Namespace;

/// Between SIGTERM and SIGKILL.
const GRACE: Duration = Duration::from_secs(2);

/// The outer error is knee's, and the inner one the command's.
pub fn spawn_in(namespace: &Namespace, command: &mut Command) -> Result<io::Result<Child>> {
    let unblock = || Ok(SigSet::empty().thread_set_mask()?);
    // SAFETY: the closure makes one call, which is async-signal-safe, and allocates nothing.
    unsafe { command.pre_exec(unblock) };
    namespace.run(|| Ok(command.spawn()))
}

/// Keeps orphans among this process's descendants, so that even a daemon cannot slip away.
pub fn adopt_orphans() -> io::Result<()> {
    Ok(nix::sys::prctl::set_child_subreaper(true)?)
}

/// A child that has ended, and its status as a shell gives it.
pub fn reap() -> Option<(u32, u8)> {
    let mut status = 0;
    // SAFETY: it writes only to `status`. nix's own would lose a child that a real-time signal ended.
    let child = unsafe { libc::waitpid(-1, &raw mut status, libc::WNOHANG) };
    let status = ExitStatus::from_raw(status);
    let code = status.code().or(status.signal().map(|signal| 128 + signal))?;
    (child > 0).then_some((child as u32, code as u8))
}

pub fn signal(id: u32, signal: Signal) {
    // It fails only if the process has just ended.
    let _ = kill(Pid::from_raw(id as i32), signal);
}

pub fn end_descendants() {
    descendants().into_iter().for_each(|id| signal(id, Signal::SIGTERM));
    let start = Instant::now();
    while start.elapsed() < 2 * GRACE {
        while reap().is_some() {}
        let left = descendants();
        if left.is_empty() {
            return;
        }
        left.into_iter()
            .filter(|_| start.elapsed() > GRACE)
            .for_each(|id| signal(id, Signal::SIGKILL));
        sleep(Duration::from_millis(5));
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
