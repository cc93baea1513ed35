//! Signals as events to wait for, so that nothing runs in a handler.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

const TIME_TO_STOP: Duration = Duration::from_secs(3);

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

    /// SIGINT and SIGTERM, for a command that may be stuck in a write to a reader that has stalled.
    /// If it has not ended soon after one of them, it is ended.
    pub fn to_stop() -> io::Result<Self> {
        let signals = Self::block(&[Signal::SIGINT, Signal::SIGTERM])?;
        let pending = signals.as_fd().try_clone_to_owned()?;
        thread::Builder::new().spawn(move || {
            while ppoll(&mut [PollFd::new(pending.as_fd(), PollFlags::POLLIN)], None, None)
                == Err(Errno::EINTR)
            {}
            thread::sleep(TIME_TO_STOP);
            std::process::exit(1);
        })?;
        Ok(signals)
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
        // A hang-up may go to the session's leader alone.
        let is_from_terminal = info.ssi_code == nix::libc::SI_KERNEL && signal != Signal::SIGHUP;
        Ok(Some(Received { signal, is_from_terminal }))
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
