//! A handle on the daemon, for any thread but a worker.

use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use nix::sys::eventfd::EventFd;

use super::protocol::Code;
use super::running::Running;
use crate::net::router::stats::{Listing, Stats};

#[derive(Clone)]
pub struct Control {
    /// `None` once the daemon has stopped.
    pub(super) running: Arc<Mutex<Option<Running>>>,
    /// Tells the housekeeping thread to look again.
    pub(super) changed: Arc<EventFd>,
    /// What commands on the nodes see as `/etc/hosts`.
    pub hosts_file: Option<PathBuf>,
}

impl Control {
    pub fn stats(&self, listing: Listing) -> Result<Stats> {
        self.with(|running| running.stats(listing))?
    }

    /// Returns the file's warnings.
    pub fn reload(&self) -> Result<Vec<String>> {
        (self.change(Running::reload))
            .inspect(|_| log::info!("reloaded"))
            .inspect_err(|error| log::error!("not reloaded, and running as before: {error:#}"))
    }

    pub fn with<T>(&self, work: impl FnOnce(&mut Running) -> T) -> Result<T> {
        let mut running = self.running.lock().unwrap_or_else(PoisonError::into_inner);
        Ok(running
            .as_mut()
            .map(work)
            .ok_or_else(|| Code::Stopping.because("the daemon is stopping"))?)
    }

    /// As [`Self::with`], for work that may change the schedule or the endpoints.
    pub fn change<T>(&self, work: impl FnOnce(&mut Running) -> Result<T>) -> Result<T> {
        let result = self.with(work);
        // It fails only if the count is full, and then the housekeeping thread has been told already.
        let _ = self.changed.write(1);
        result?
    }
}
