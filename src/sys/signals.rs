//! Signals as events to wait for, so that nothing runs in a handler.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::thread;
use std::time::Duration;

use nix::errno::Errno;
use nix::libc;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sys::signal::Signal::{
    SIGCHLD, SIGCONT, SIGINT, SIGPIPE, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGURG, SIGWINCH,
    SIGXFSZ,
};
use nix::sys::signal::{SigSet, Signal};
use nix::sys::signalfd::{SfdFlags, SignalFd};

const TIME_TO_STOP: Duration = Duration::from_secs(3);

pub struct Signals(SignalFd);

#[derive(Clone, Copy)]
pub struct Received {
    /// Real-time signals have only a number.
    pub number: i32,
    /// The terminal signals its whole foreground group, children included.
    pub is_from_terminal: bool,
    /// Whether one of this process's own writes raised it.
    pub is_from_a_write: bool,
}

impl Received {
    pub fn signal(self) -> Option<Signal> {
        Signal::try_from(self.number).ok()
    }

    pub fn asks_to_suspend(self) -> bool {
        matches!(self.signal(), Some(SIGTSTP | SIGTTIN | SIGTTOU))
    }

    /// Whether it would have ended this process, had it not been blocked.
    pub fn is_fatal(self) -> bool {
        // SAFETY: `sigaction` is plain data, and with no new action the call only fills it in.
        let is_ignored = unsafe {
            let mut action: libc::sigaction = std::mem::zeroed();
            libc::sigaction(self.number, std::ptr::null(), &raw mut action);
            action.sa_sigaction == libc::SIG_IGN
        };
        !(is_ignored
            || self.asks_to_suspend()
            || matches!(self.signal(), Some(SIGCHLD | SIGCONT | SIGURG | SIGWINCH)))
    }
}

impl Signals {
    /// Holds `signals` back until they are waited for. Call it before starting any thread.
    pub fn block(signals: &[Signal]) -> io::Result<Self> {
        Self::block_set(signals.iter().copied().collect())
    }

    /// As [`Self::block`], for every signal that can be blocked.
    pub fn block_all() -> io::Result<Self> {
        // SAFETY: no handler is installed. Were it ignored, children would end with no status.
        unsafe { libc::signal(libc::SIGCHLD, libc::SIG_DFL) };
        Self::block_set(SigSet::all())
    }

    /// Lets signals act again, for a last step that may wait for ever.
    pub fn unblock(self) -> io::Result<()> {
        Ok(SigSet::empty().thread_set_mask()?)
    }

    fn block_set(set: SigSet) -> io::Result<Self> {
        set.thread_block()?;
        Ok(Self(SignalFd::with_flags(&set, SfdFlags::SFD_CLOEXEC)?))
    }

    /// SIGINT and SIGTERM, for a command that may be stuck in a write to a reader that has stalled.
    /// If it has not ended soon after one of them, it is ended.
    pub fn to_stop() -> io::Result<Self> {
        let signals = Self::block(&[SIGINT, Signal::SIGTERM])?;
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
        let number = info.ssi_signo as i32;
        let is_one_of = |signals: &[Signal]| signals.iter().any(|&signal| signal as i32 == number);
        Ok(Some(Received {
            number,
            // A hang-up is not among them, since it may go to the session's leader alone.
            is_from_terminal: info.ssi_code == libc::SI_KERNEL
                && is_one_of(&[SIGINT, SIGQUIT, SIGTSTP, SIGTTIN, SIGTTOU, SIGWINCH]),
            is_from_a_write: info.ssi_pid == std::process::id() && is_one_of(&[SIGPIPE, SIGXFSZ]),
        }))
    }
}

/// Readable while one of the signals is pending.
impl AsFd for Signals {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Lets a signal do to this process what it does by default. That may end it, or suspend it until
/// it is continued.
pub fn yield_to(number: i32) {
    // Whatever crashed, it was not this process, so it leaves no core file.
    let _ = nix::sys::prctl::set_dumpable(false);
    // SAFETY: the sets are plain data that these calls fill in, and no handler is installed.
    unsafe {
        let (mut only, mut before) = (std::mem::zeroed(), std::mem::zeroed());
        libc::sigemptyset(&raw mut only);
        libc::sigaddset(&raw mut only, number);
        libc::signal(number, libc::SIG_DFL);
        libc::pthread_sigmask(libc::SIG_UNBLOCK, &raw const only, &raw mut before);
        libc::raise(number);
        libc::pthread_sigmask(libc::SIG_SETMASK, &raw const before, std::ptr::null_mut());
    }
    let _ = nix::sys::prctl::set_dumpable(true);
}
