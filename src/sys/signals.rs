//! Signals as events to wait for, so that nothing runs in a handler.

use std::io;

use nix::sys::signal::{SigSet, Signal, kill};
use nix::sys::signalfd::{SfdFlags, SignalFd};
use nix::unistd::Pid;

pub struct Signals(SigSet);

impl Signals {
    /// Holds `signals` back until they are waited for. Call it before starting any thread.
    pub fn block(signals: &[Signal]) -> io::Result<Self> {
        let set: SigSet = signals.iter().copied().collect();
        set.thread_block()?;
        Ok(Self(set))
    }

    /// Readable while one of the signals is pending.
    pub fn descriptor(&self) -> io::Result<SignalFd> {
        Ok(SignalFd::with_flags(&self.0, SfdFlags::SFD_CLOEXEC)?)
    }

    pub fn wait(&self) -> io::Result<Signal> {
        Ok(self.0.wait()?)
    }
}

/// Asks this process to stop, from any of its threads.
pub fn request_stop() {
    // A process may always signal itself.
    let _ = kill(Pid::this(), Signal::SIGTERM);
}
