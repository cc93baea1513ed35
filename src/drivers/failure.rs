//! How a thread that cannot go on tells the one that runs the network.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::{Arc, OnceLock};

use anyhow::{Result, anyhow};
use nix::sys::eventfd::{EfdFlags, EventFd};

/// It keeps the first error, and is readable from then on.
#[derive(Clone)]
pub struct Failure(Arc<(OnceLock<String>, EventFd)>);

impl Failure {
    pub fn new() -> io::Result<Self> {
        Ok(Self(Arc::new((OnceLock::new(), EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?))))
    }

    /// Does a thread's work, and reports its error or its panic. A network that has lost a thread
    /// must not look alive.
    pub fn guard<T>(&self, thread: &str, work: impl FnOnce() -> Result<T>) -> Option<T> {
        let result = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
        let report = |error| {
            self.0.0.get_or_init(|| format!("{thread} failed: {error:#}"));
            let _ = self.0.1.write(1);
        };
        result.unwrap_or_else(|_| Err(anyhow!("it panicked"))).map_err(report).ok()
    }

    pub fn check(&self) -> Result<()> {
        self.0.0.get().map_or(Ok(()), |error| Err(anyhow!("{error}")))
    }
}

impl AsFd for Failure {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.1.as_fd()
    }
}

#[cfg(test)]
mod tests {
    use nix::poll::{PollFd, PollFlags, poll};

    use super::*;

    #[test]
    fn the_first_error_or_panic_is_kept_and_wakes_a_waiter() {
        let failure = Failure::new().unwrap();
        let ready = || poll(&mut [PollFd::new(failure.as_fd(), PollFlags::POLLIN)], 0u8).unwrap();
        assert_eq!(failure.guard("a worker", || Ok(7)), Some(7));
        assert!(failure.check().is_ok() && ready() == 0);
        failure.guard::<()>("a worker", || panic!("on purpose"));
        failure.guard::<()>("the relay", || Err(anyhow!("later")));
        assert_eq!(failure.check().unwrap_err().to_string(), "a worker failed: it panicked");
        assert_eq!(ready(), 1);
    }
}
