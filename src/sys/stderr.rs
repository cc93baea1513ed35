//! Standard error for a process that must not wait on its reader.

use std::io::{self, Write};
use std::os::fd::AsFd;

use nix::libc::PIPE_BUF;
use nix::poll::{PollFd, PollFlags, poll};

const PATIENCE_MILLIS: u8 = 100;

/// Leaves out what a stalled reader has no room for, and says so when there is room again.
#[derive(Default)]
pub struct LossyStderr {
    has_lost: bool,
}

impl Write for LossyStderr {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let mut stderr = io::stderr();
        let patience = if self.has_lost { 0 } else { PATIENCE_MILLIS };
        // The descriptor is shared with other processes, so it cannot be made non-blocking.
        if poll(&mut [PollFd::new(stderr.as_fd(), PollFlags::POLLOUT)], patience)? == 0 {
            self.has_lost = true;
            return Ok(bytes.len());
        }
        if std::mem::take(&mut self.has_lost) {
            stderr.write_all(b"knee: part of the log was left out, since nothing read it\n")?;
        }
        // A pipe that is writable has room for this much, with the line above.
        stderr.write(&bytes[..bytes.len().min(PIPE_BUF / 2)])
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
