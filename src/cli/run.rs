//! `knee run`.

use anyhow::Result;
use clap::Args;
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};

use super::args::ConfigArg;
use crate::daemon::Daemon;
use crate::sys::signals::Signals;

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: ConfigArg,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let config = self.file.load()?;
        // Blocked before set-up, so that a signal during it still leads to a clean exit.
        let signals = Signals::block(&[SIGINT, SIGTERM, SIGHUP])?;
        let daemon = Daemon::serve(&config)?;
        for port in &config.router.ports {
            log::info!("{port}");
        }
        log::info!("ready; the control socket is {}", config.socket.display());
        let signal = signals.wait()?;
        log::info!("stopping on {signal}");
        daemon.stop()
    }
}
