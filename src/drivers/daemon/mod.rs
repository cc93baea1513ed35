//! The live driver of the core: its workers, the one path for changes, and the control socket.

mod capture;
pub mod client;
mod control;
mod housekeeping;
mod needs;
pub mod protocol;
mod running;
mod server;
mod socket_file;
mod timeline;
mod worker;
mod workers;

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use anyhow::Result;
use caps::Capability::{
    self, CAP_CHOWN, CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_FOWNER, CAP_KILL, CAP_NET_RAW,
};
pub use capture::Capture;
pub use control::Control;
use nix::sys::eventfd::{EfdFlags, EventFd};
use running::Running;
use socket_file::SocketFile;

use crate::config::{Compiler, ControlSocket, Document, Model};
use crate::drivers::failure::Failure;
use crate::sys::privilege;

/// A running network. Dropping it undoes all that it made.
pub struct Daemon {
    pub control: Control,
    pub failure: Failure,
    /// It goes last, so that whoever waits for that finds the rest gone too.
    socket: Option<SocketFile>,
    role: Role,
    /// What its control threads keep.
    capabilities: Vec<Capability>,
}

/// Who started a daemon.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Role {
    Service,
    /// A user, who may name any file of theirs in a `set` or for the results, and start any program.
    #[default]
    Tool,
}

impl Daemon {
    /// Opens the endpoints and the control socket, and starts to forward. The run's time stands at
    /// zero until it begins. `model` is what `compiler` makes of `document`.
    pub fn start(
        (document, compiler, model): (Document, Box<dyn Compiler>, Model),
        socket: &Path,
        hosts_file: Option<PathBuf>,
        role: Role,
    ) -> Result<Self> {
        // Before anything is made, so that a second daemon leaves the first one's ports alone.
        socket_file::check_vacant(socket)?;
        let mut capabilities = needs::capabilities(&document, &model, socket);
        if role == Role::Tool {
            // `fault reset` needs the second, which a service has no use for otherwise.
            capabilities.extend([CAP_DAC_READ_SEARCH, CAP_NET_RAW]);
        }
        let socket = ControlSocket { socket: socket.into(), ..model.control.clone() };
        let changed =
            Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let failure = Failure::new()?;
        let running = Running::start(document, compiler, model, &changed, &failure)?;
        let control = Control { running: Arc::new(Mutex::new(Some(running))), changed, hosts_file };
        let mut daemon = Self { control, failure, socket: None, role, capabilities };
        let socket = daemon.socket.insert(SocketFile::bind(&socket)?);
        privilege::with_only(&daemon.capabilities, || {
            server::start(socket.listener(), daemon.control.clone())?;
            housekeeping::start(daemon.control.clone())
        })?;
        Ok(daemon)
    }

    /// Leaves the calling thread what it needs to see the run to its end. It can start no more
    /// commands as the caller.
    pub fn shed_privilege(&self, writes_results: bool) -> Result<()> {
        let to_finish = match self.role {
            Role::Service if !writes_results => &[][..],
            _ => &[CAP_KILL, CAP_DAC_OVERRIDE, CAP_FOWNER, CAP_CHOWN],
        };
        privilege::keep_only(&[&self.capabilities, to_finish].concat())
    }
}

impl Drop for Daemon {
    fn drop(&mut self) {
        let running = self.control.running.lock().unwrap_or_else(PoisonError::into_inner).take();
        if let Some(running) = running {
            running.end_services();
            running.log_events();
        }
        // So that the housekeeping thread ends.
        let _ = self.control.changed.write(1);
    }
}
