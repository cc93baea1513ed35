//! The live driver of the router's core: devices, workers and the control socket.

mod capture;
pub mod client;
mod housekeeping;
mod needs;
pub mod protocol;
mod running;
mod server;
mod socket_file;
mod worker;
mod workers;

use std::path::Path;
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::{Context, Result};
use caps::Capability::{
    self, CAP_CHOWN, CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_FOWNER, CAP_KILL,
};
pub use capture::Capture;
use nix::sys::eventfd::{EfdFlags, EventFd};
use running::Running;
use socket_file::SocketFile;
pub use worker::Detour;

use crate::config::{Config, ControlSocket, Document, Reader};
use crate::drivers::endpoint::device::Site;
use crate::net::router::stats::{Listing, Stats, Unmet};
use crate::sys::netlink::Link;
use crate::sys::privilege;

/// A running network. Dropping it undoes all that it made.
pub struct Daemon {
    control: Control,
    socket: Option<SocketFile>,
    /// What its control threads keep.
    capabilities: Vec<Capability>,
}

/// Who started a daemon.
#[derive(Clone, Copy, PartialEq)]
pub enum Role {
    Service,
    /// A user, who may name any file of theirs in a `set` or for the results, and start any program.
    Tool,
}

impl Daemon {
    fn set_up(document: Document, config: Config, read: Box<Reader>) -> Result<Self> {
        let changed = EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?;
        let changed = Arc::new(changed);
        let running = Mutex::new(Some(Running::start(document, config, read, &changed)?));
        Ok(Self {
            control: Control(Arc::new(Shared { running, changed })),
            socket: None,
            capabilities: Vec::new(),
        })
    }

    /// Sets up the ports, starts to forward and opens the control socket. The run's time stands at
    /// zero until [`Control::begin`]. `read` gives the config after each change to the document.
    pub fn serve(
        document: Document,
        config: Config,
        read: Box<Reader>,
        socket: &Path,
        role: Role,
    ) -> Result<Self> {
        let control = ControlSocket { socket: socket.into(), ..config.control.clone() };
        // Before anything is made, so that a second daemon leaves the first one's ports alone.
        socket_file::check_vacant(&control.socket)?;
        let mut capabilities = needs::capabilities(&document, &config, socket);
        capabilities.extend((role == Role::Tool).then_some(CAP_DAC_READ_SEARCH));
        let mut daemon = Self::set_up(document, config, read)?;
        let socket = daemon.socket.insert(SocketFile::bind(&control)?);
        privilege::with_only(&capabilities, || {
            server::start(socket.listener(), daemon.control.clone())?;
            housekeeping::start(daemon.control.clone())
        })?;
        daemon.capabilities = capabilities;
        Ok(daemon)
    }

    /// Leaves the calling thread what it needs to see the run to its end. It can start no more
    /// commands as the caller.
    pub fn shed_privilege(&self, role: Role) -> Result<()> {
        let to_finish = match role {
            Role::Service => &[][..],
            Role::Tool => &[CAP_KILL, CAP_DAC_OVERRIDE, CAP_FOWNER, CAP_CHOWN],
        };
        privilege::keep_only(&[&self.capabilities, to_finish].concat())
    }

    pub fn control(&self) -> &Control {
        &self.control
    }

    /// Fails if a worker did.
    pub fn stop(mut self) -> Result<()> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<()> {
        let running = self.control.0.running.lock().unwrap_or_else(PoisonError::into_inner).take();
        let stopped = running.map_or(Ok(()), |mut running| {
            running.hosts.attachments.iter().for_each(|attachment| attachment.end());
            running.log_events();
            running.workers.stop()
        });
        self.control.note_change();
        // Last, so that whoever waits for the socket to go finds the rest gone too.
        self.socket = None;
        stopped
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        if let Err(error) = self.shut_down() {
            log::error!("{error:#}");
        }
    }
}

/// A handle on the daemon, for any thread but a worker.
#[derive(Clone)]
pub struct Control(Arc<Shared>);

struct Shared {
    /// `None` once the daemon has stopped.
    running: Mutex<Option<Running>>,
    /// Tells the housekeeping thread to look again.
    changed: Arc<EventFd>,
}

impl Control {
    pub fn stats(&self, listing: Listing) -> Result<Stats> {
        self.with(|running| running.stats(listing))?
    }

    pub fn begin(&self) -> Result<()> {
        self.with(Running::begin)??;
        self.note_change();
        Ok(())
    }

    /// Gives the port at `place` in the config further devices, one of which may be `device`, whose drops count.
    pub fn add_detour(
        &self,
        place: usize,
        detour: Detour,
        device: Option<(Arc<Site>, Link)>,
    ) -> Result<()> {
        self.with(|running| running.add_detour(place, detour, device))?
    }

    /// The settings, scheduled changes and rules that have not met a packet so far.
    pub fn unmet(&self) -> Result<Vec<Unmet>> {
        self.with(Running::unmet)?
    }

    /// What `set` has changed, each with its time in seconds.
    pub fn unscheduled_changes(&self) -> Result<Vec<(f64, String)>> {
        self.with(|running| running.unscheduled_changes.clone())
    }

    /// Whether any attachment's container still runs.
    pub fn is_attached(&self) -> bool {
        self.with(|running| running.hosts.watch_attachments()).unwrap_or(false)
    }

    /// Starts the queue delay's percentiles afresh.
    pub fn reset_percentiles(&self) -> Result<()> {
        self.with(|running| {
            running.workers.ask_all(|worker| worker.network.reset_percentiles()).map(drop)
        })?
    }

    /// Returns the file's warnings.
    pub fn reload(&self) -> Result<Vec<String>> {
        let result = self.with(Running::reload)?;
        self.note_change();
        match &result {
            Ok(_) => log::info!("reloaded"),
            Err(error) => log::error!("not reloaded, and running as before: {error:#}"),
        }
        result
    }

    /// Fails unless every worker comes round its loop.
    pub fn check_workers(&self) -> Result<()> {
        self.with(|running| running.workers.ask_all(|_| ()).map(drop))?
    }

    fn with<T>(&self, work: impl FnOnce(&mut Running) -> T) -> Result<T> {
        let mut running = self.0.running.lock().unwrap_or_else(PoisonError::into_inner);
        running.as_mut().map(work).context("the daemon is stopping")
    }

    fn note_change(&self) {
        // It fails only if the count is full, and then the housekeeping thread has been told already.
        let _ = self.0.changed.write(1);
    }
}
