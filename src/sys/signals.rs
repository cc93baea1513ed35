//! Signals as events to wait for, so that nothing runs in a handler.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

pub struct Signals(SignalFd);

pub struct Received {
    pub signal: Signal,
    /// The terminal signals its whole foreground group, children included.
    pub is_from_terminal: bool,
}

impl Signals {
    /// Holds `signals` back until they are waited for. Call it before starting any thread.
    pub fn block(signals: &[Signal]) -> io::Result<Self> {
        let set: SigSet = signals.iter().copied().collect();
        set.thread_block()?;
        Ok(Self(SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC)?))
    }

    /// The next signal, or `None` if `timeout` passes first.
    pub fn wait(&self, timeout: Option<Duration>) -> io::Result<Option<Received>> {
        match ppoll(
            &mut [PollFd::new(self.as_fd(), PollFlags::POLLIN)],
            timeout.map(Into::into),
            None,
        ) {
            Ok(0) | Err(Errno::EINTR) => return Ok(None),
            result => result?,
        };
        let Some(info) = self.0.read_signal()? else { return Ok(None) };
        let signal = Signal::try_from(info.ssi_signo as i32)?;
        Ok(Some(Received { signal, is_from_terminal: info.ssi_code == nix::libc::SI_KERNEL }))
    }
}

/// Readable while one of the signals is pending.
impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Asks this process to stop, from any of its threads.
pub fn request_stop() {
    // A process may always signal itself.
    let _ = kill(Pid::this(), Signal::SIGTERM);
}
