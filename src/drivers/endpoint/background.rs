//! A thread that serves an endpoint for as long as that is open.

use std::os::fd::{AsFd, BorrowedFd};
use std::os::unix::net::UnixStream;
use std::thread;
use std::time::Duration;

use anyhow::Result;
use nix::poll::{PollFd, PollFlags, ppoll};

use super::opened::{Opened, Service};
use crate::drivers::failure::Failure;
use crate::sys::privilege;

/// The thread's end of a socket pair, whose other end closes with the endpoint.
pub struct Lifetime(UnixStream);

struct Background {
    _end: UnixStream,
}

impl Service for Background {}

impl Lifetime {
    /// Waits for `source` or for the `timeout`, and says whether the endpoint is still open.
    pub fn wait(&self, source: Option<BorrowedFd<'_>>, timeout: Option<Duration>) -> bool {
        let sources = [self.0.as_fd()].into_iter().chain(source);
        let mut polled =
            Vec::from_iter(sources.map(|source| PollFd::new(source, PollFlags::POLLIN)));
        let _ = ppoll(&mut polled, timeout.map(Into::into), None);
        polled[0].any() != Some(true)
    }
}

/// It has no privilege.
pub fn start(
    name: &'static str,
    failure: &Failure,
    work: impl FnOnce(&Lifetime) -> Result<()> + Send + 'static,
) -> Result<Opened> {
    let ((own, its), failure) = (UnixStream::pair()?, failure.clone());
    let guarded = move || failure.guard(name, || work(&Lifetime(its)));
    privilege::with_only(&[], || Ok(thread::Builder::new().name(name.into()).spawn(guarded)?))?;
    Ok(Opened { service: Some(Box::new(Background { _end: own })), ..Opened::default() })
}
