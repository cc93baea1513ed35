//! How the kernel schedules the calling thread.

use std::io;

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
