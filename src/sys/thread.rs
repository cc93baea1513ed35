//! Threads, and how the kernel schedules the calling one.

use std::{io, thread};

use anyhow::{Context, Result};

use nix::sched::{CpuSet, sched_setaffinity};
use nix::sys::prctl;
use nix::unistd::Pid;

/// By default Linux may let a sleep run 50 µs over, to save wake-ups.
pub fn tighten_timers() -> io::Result<()> {
    Ok(prctl::set_timerslack(1)?)
}

pub fn pin_to(cpu: usize) -> io::Result<()> {
    let mut set = CpuSet::new();
    set.set(cpu)?;
    Ok(sched_setaffinity(Pid::from_raw(0), &set)?)
}

/// A thread's namespaces and capabilities are its own, and there may be no way back from a change.
pub(super) fn run_apart<T: Send>(work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    thread::scope(|scope| {
        let thread =
            thread::Builder::new().spawn_scoped(scope, work).context("cannot start a thread")?;
        thread.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}
