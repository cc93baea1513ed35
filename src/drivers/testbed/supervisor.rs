//! What a testbed leaves to the program around it, since it concerns the whole process.

use std::os::fd::AsFd;

use anyhow::Result;

/// It is readable when it has something to attend to.
pub trait Supervisor: AsFd {
    /// Acts on the signals that have come, on behalf of the foreground `command` if there is one.
    /// Returns a signal that the run itself must answer.
    fn attend(&self, command: Option<u32>) -> Result<Option<i32>>;

    fn reap_orphans(&self, is_the_runs: &dyn Fn(u32) -> bool);

    /// Ends the run's processes and all that they started, but for `spared`.
    fn end_descendants(&self, spared: u32);
}
