//! The live driver of the router's core: devices, workers and the control socket.

pub mod client;
mod crew;
mod network;
pub mod protocol;
mod server;
mod worker;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use crew::Crew;
use network::Network;
use protocol::Stats;
use server::Server;

use crate::config::Config;

/// A running router. Dropping it undoes all that it made.
pub struct Daemon {
    server: Option<Server>,
    control: Control,
}

impl Daemon {
    /// Sets up the ports and starts to forward, without a control socket.
    pub fn start(config: &Config) -> Result<Self> {
        let (network, devices) = Network::build(config)?;
        let mut params = config.router.clone();
        for (port, device) in params.ports.iter_mut().zip(&devices) {
            port.line.joins_segments = device.has_virtio_header();
        }
        let crew = Crew::start(&params, &config.tuning)?;
        for (port, device) in devices.into_iter().enumerate() {
            crew.add_device(port, device)?;
        }
        let running = Running { crew, network };
        Ok(Self { server: None, control: Control(Arc::new(Mutex::new(Some(running)))) })
    }

    /// As [`Self::start`], and then opens the control socket.
    pub fn serve(config: &Config) -> Result<Self> {
        // Before anything is made, so that a second daemon leaves the first one's ports alone.
        server::check_vacant(&config.socket)?;
        let mut daemon = Self::start(config)?;
        daemon.server = Some(Server::start(&config.socket, daemon.control.clone())?);
        Ok(daemon)
    }

    pub fn stats(&self) -> Result<Stats> {
        self.control.stats()
    }

    /// Fails if a worker did.
    pub fn stop(mut self) -> Result<()> {
        self.shut_down()
    }

    fn shut_down(&mut self) -> Result<()> {
        let stopped = self.control.lock().take().map_or(Ok(()), |mut running| running.crew.stop());
        // Last, so that whoever waits for the socket to go finds the rest gone too.
        self.server = None;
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

struct Running {
    crew: Crew,
    network: Network,
}

/// What the control socket's clients act on. Workers never take this lock.
#[derive(Clone)]
struct Control(Arc<Mutex<Option<Running>>>);

impl Control {
    fn stats(&self) -> Result<Stats> {
        let running = self.lock();
        let running = running.as_ref().context("the daemon is stopping")?;
        let mut stats = running.crew.stats()?;
        for (id, port) in stats.ports.values_mut().enumerate() {
            port.kernel_dropped = running.network.kernel_dropped(id);
        }
        Ok(stats)
    }

    fn lock(&self) -> MutexGuard<'_, Option<Running>> {
        self.0.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
