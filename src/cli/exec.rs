//! `knee exec`.

use std::ffi::OsString;
use std::os::fd::AsFd;
use std::os::unix::process::CommandExt;
use std::process::ExitCode;

use anyhow::Result;
use clap::Args;

use super::args::SocketArg;
use crate::drivers::daemon::client;
use crate::drivers::launch;
use crate::sys::netns::Namespace;

#[derive(Args)]
pub struct Exec {
    #[command(flatten)]
    daemon: SocketArg,
    /// The node, or the router whose host to run on; under `knee link` or `knee run`, the port
    #[arg(value_name = "NAME")]
    host: String,
    /// What to run there [default: a shell]
    #[arg(trailing_var_arg = true)]
    command: Vec<OsString>,
}

impl Exec {
    pub fn execute(self) -> Result<ExitCode> {
        let (entry, namespace) = client::enter(&self.daemon.socket, &self.host)?;
        Namespace::enter(namespace.as_fd())?;
        launch::fit_mounts(&Vec::from_iter(entry.hosts_file.map(|file| (file, "/etc/hosts"))));
        let (mut command, _settings) = launch::command_or_shell(&self.command)?;
        if launch::refuses_capabilities(command.get_program()) {
            crate::sys::privilege::pass_nothing_on()?;
        }
        command.envs(launch::peer_variables(&entry.peers));
        let error =
            command.env("KNEE_HOST", &self.host).env("KNEE_SOCKET", &self.daemon.socket).exec();
        Ok(launch::cannot_run(command.get_program(), &error).imitate())
    }
}
