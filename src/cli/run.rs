//! `knee run`.

use std::path::{Path, PathBuf};

use anyhow::Result;
use caps::Capability::{
    CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH, CAP_NET_ADMIN, CAP_SYS_ADMIN, CAP_SYS_PTRACE,
};
use clap::Args;
use nix::fcntl::{AT_FDCWD, AtFlags};
use nix::sys::signal::Signal::{SIGHUP, SIGINT, SIGTERM};
use nix::unistd::{AccessFlags, faccessat};

use super::args::{ConfigArg, warn_of};
use crate::config::{Config, Netns};
use crate::daemon::Daemon;
use crate::sys::privilege;
use crate::sys::signals::{Received, Signals};
use crate::sys::systemd;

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
        privilege::allow_many_files();
        let socket = self.socket.unwrap_or_else(|| config.control.socket.clone());
        let files = document.paths();
        // Whatever folders the socket needs will be made in this one, and removed from it.
        let folder =
            socket.ancestors().skip(1).find(|folder| folder.exists()).unwrap_or(Path::new("."));
        let read = Box::new(Config::read_as_it_stands);
        let daemon = Daemon::serve(document, config.clone(), read, &socket, || {
            shed_privilege(&files, folder, &config)
        })?;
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

/// Keeps what it takes to reload and to clean up.
fn shed_privilege(files: &[PathBuf], folder: &Path, config: &Config) -> Result<()> {
    let mut kept = vec![CAP_NET_ADMIN, CAP_SYS_ADMIN];
    let allows =
        |path: &Path, access| faccessat(AT_FDCWD, path, access, AtFlags::AT_EACCESS).is_ok();
    let reaches_files = || {
        files.iter().all(|file| allows(file, AccessFlags::R_OK))
            && allows(folder, AccessFlags::W_OK)
    };
    if !privilege::works_without(&[CAP_DAC_OVERRIDE], reaches_files) {
        kept.push(CAP_DAC_OVERRIDE);
    } else if !privilege::works_without(&[CAP_DAC_OVERRIDE, CAP_DAC_READ_SEARCH], reaches_files) {
        kept.push(CAP_DAC_READ_SEARCH);
    }
    // Where one port is in a process's namespace, a reload is likely to add another.
    if !config.attachments.is_empty()
        || config
            .devices
            .iter()
            .flatten()
            .any(|device| matches!(&device.netns, Netns::Path(path) if path.starts_with("/proc")))
    {
        kept.push(CAP_SYS_PTRACE);
    }
    privilege::keep_only(&kept)
}
