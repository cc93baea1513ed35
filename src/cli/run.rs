//! `knee run`.

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::Args;
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};

use super::args::{ConfigArg, warn_of};
use crate::config::{Config, Target};
use crate::drivers::daemon::{Daemon, Role};
use crate::drivers::endpoint::container;
use crate::sys::signals::{Received, Signals};
use crate::sys::{privilege, systemd};

const CONTAINER_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: ConfigArg,
    /// The control socket, in place of the one in the file
    #[arg(short, long, value_name = "PATH")]
    socket: Option<PathBuf>,
}

impl Run {
    pub fn execute(self) -> Result<()> {
        let document = self.file.load()?;
        let config = Config::read(&document)?;
        warn_of(&config.warnings);
        // Blocked before set-up, so that a signal during it still leads to a clean exit.
        let signals = Signals::block(&[SIGINT, SIGTERM, SIGHUP])?;
        if systemd::is_watching() && !await_containers(&config, &signals)? {
            return Ok(());
        }
        privilege::allow_many_files();
        let socket = self.socket.unwrap_or_else(|| config.control.socket.clone());
        let read = Box::new(Config::read_as_it_stands);
        let daemon = Daemon::serve(document, config.clone(), read, &socket, Role::Service)?;
        daemon.shed_privilege(Role::Service)?;
        daemon.control().begin()?;
        for port in &config.router.ports {
            log::info!("{port}");
        }
        log::info!("ready; the control socket is {}", socket.display());
        drop(config);
        systemd::notify("READY=1");

        let watchdog = sd_notify::watchdog_enabled().map(|timeout| timeout / 3);
        loop {
            match signals.wait(watchdog)?.and_then(Received::signal) {
                None => {}
                Some(SIGHUP) => {
                    daemon.control().reload().iter().for_each(|warnings| warn_of(warnings))
                }
                Some(signal) => {
                    log::info!("stopping on {signal}");
                    systemd::notify("STOPPING=1");
                    return daemon.stop();
                }
            }
            if watchdog.is_some() && daemon.control().check_workers().is_ok() {
                systemd::notify("WATCHDOG=1");
            }
        }
    }
}

/// At boot a service may start before the containers do. Returns false if it is told to stop first.
fn await_containers(config: &Config, signals: &Signals) -> Result<bool> {
    for attach in &config.attachments {
        let Target::Container(name) = &attach.target else { continue };
        let mut last_cause = String::new();
        while let Err(error) = container::process_of(name) {
            let cause = format!("{error:#}");
            if cause != last_cause {
                log::info!("waiting, since {cause}");
                last_cause = cause;
            }
            let signal = signals.wait(Some(CONTAINER_INTERVAL))?.and_then(Received::signal);
            if matches!(signal, Some(SIGINT | SIGTERM)) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
