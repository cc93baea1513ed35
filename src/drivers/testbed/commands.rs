//! Starting servers, scripts and the foreground command on a testbed's nodes.

use std::ffi::OsString;
use std::io;
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};

use super::{Stop, Testbed};
use crate::config::LONGEST_SOCKET_PATH;
use crate::config::fault::OWN_NODE;
use crate::drivers::endpoint::namespace::NamespaceHandle;
use crate::drivers::launch::{Place, cannot_run, command_or_shell, peer_variables};
use crate::sys::netns::Namespace;
use crate::sys::process::Exit;
use crate::sys::socket_table::{self, Listener};

/// With no port to wait for, a server usually gets this long to listen on any.
pub const HEAD_START: Duration = Duration::from_millis(300);
const PORT_TIMEOUT: Duration = Duration::from_secs(60);
const QUIET_WAIT: Duration = Duration::from_secs(3);

/// What came of waiting for a server.
pub enum Started {
    Ready,
    /// No port was named, and it has had its head start without listening on any.
    NotListening,
    /// It listens on the port that was waited for, but only at this address.
    OnLoopback(SocketAddr),
    Interrupted(Stop),
}

impl Started {
    /// A server on its loopback is warned of, by its `host`.
    pub fn stop(self, host: &str) -> Option<Stop> {
        match self {
            Self::Ready | Self::NotListening => {}
            Self::OnLoopback(address) => Self::warn_of_loopback(host, address),
            Self::Interrupted(stop) => return Some(stop),
        }
        None
    }

    pub fn warn_of_loopback(host: &str, address: SocketAddr) {
        log::warn!(
            "{host:?} listens only on {address}, which no other host can reach: bind its server to 0.0.0.0 or ::"
        );
    }
}

impl Testbed<'_> {
    /// For a command on a node that is to talk to `peer`, or else to the only other node.
    pub fn place(&self, node: &str, peer: Option<&str>) -> Result<Place> {
        let (handle, peers) =
            self.control().with(|running| running.endpoints.devices.node(node, peer))??;
        let mut place = Place { name: node.into(), is_here: false, ..self.place_at(handle) };
        place
            .environment
            .extend([("KNEE_HOST", node.into())].into_iter().chain(peer_variables(&peers)));
        place.overlays.extend(self.control().hosts_file.clone().map(|file| (file, "/etc/hosts")));
        Ok(place)
    }

    /// For a command that runs where knee does.
    pub fn own_place(&self) -> Result<Place> {
        Ok(self.place_at(NamespaceHandle::new(Namespace::current()?)?))
    }

    fn place_at(&self, node: Arc<NamespaceHandle>) -> Place {
        // The command may change its folder.
        let whole = std::path::absolute(&self.socket)
            .ok()
            .filter(|it| it.as_os_str().len() <= LONGEST_SOCKET_PATH);
        let socket = whole.as_ref().unwrap_or(&self.socket).display().to_string();
        let (environment, overlays) = (vec![("KNEE_SOCKET", socket)], Vec::new());
        Place {
            name: OWN_NODE.into(),
            node,
            is_here: true,
            environment,
            overlays,
            drops_capabilities: false,
        }
    }

    /// Starts a shell script in the background, with its output on standard error.
    pub fn start_script(&mut self, place: &Place, script: &str) -> Result<u32> {
        let mut command = Command::new("/bin/sh");
        // In a group of its own, so that Ctrl-C at the client's shell leaves it be.
        command.args(["-c", script]).process_group(0).stdin(Stdio::null()).stdout(io::stderr());
        self.spawn(place, &mut command)?.context("cannot run /bin/sh")
    }

    /// Returns once the server listens on `port` or, with none, on any or has had its `head_start`.
    pub fn start_server(
        &mut self,
        place: &Place,
        script: &str,
        port: Option<u16>,
        head_start: Duration,
    ) -> Result<Started> {
        let id = self.start_script(place, script)?;
        self.await_server(id, place, port, head_start)
    }

    /// As [`Self::start_server`], for a script that has been started.
    pub fn await_server(
        &mut self,
        id: u32,
        place: &Place,
        port: Option<u16>,
        head_start: Duration,
    ) -> Result<Started> {
        let (start, mut has_said) = (Instant::now(), false);
        let started = loop {
            let listeners_on =
                |port| place.node.namespace.run(|| Ok(socket_table::listeners(port)));
            let (listeners, others) = (listeners_on(port)?, || listeners_on(None).map(instead));
            match (port, listeners.first()) {
                (Some(_), Some(first)) if listeners.iter().all(Listener::is_on_loopback) => {
                    break Started::OnLoopback(first.address);
                }
                (_, Some(_)) => break Started::Ready,
                (None, _) if start.elapsed() > head_start => {
                    let is_running = self.children.is_running(id);
                    break if is_running { Started::NotListening } else { Started::Ready };
                }
                (Some(port), _) if start.elapsed() > PORT_TIMEOUT => {
                    bail!("the server has not listened on port {port} within a minute{}", others()?)
                }
                (Some(port), _) if start.elapsed() > QUIET_WAIT && !has_said => {
                    has_said = true;
                    log::warn!(
                        "waiting for {:?} to listen on port {port}{}",
                        place.name,
                        others()?
                    );
                }
                _ => {}
            }
            if let Some(stop) = self.wait(Some(Duration::from_millis(5)))? {
                break Started::Interrupted(stop);
            }
            // With status 0 it may have gone on in the background.
            if let Some(status @ 1..) = self.children.exit_of(id).map(Exit::status) {
                bail!("the server ended with status {status} before the command could start");
            }
        };
        self.servers.push(id);
        Ok(started)
    }

    /// Starts a command as if the caller had, or a shell if there are no `words`. The run may stop
    /// at once, as when the command cannot be run.
    pub fn start_command(&mut self, place: &Place, words: &[OsString]) -> Result<Option<Stop>> {
        if let stop @ Some(_) = self.wait(Some(Duration::ZERO))? {
            return Ok(stop);
        }
        let (mut command, _settings) = command_or_shell(words)?;
        match self.spawn(place, &mut command)? {
            Ok(id) => (self.command, self.has_had_command) = (Some(id), true),
            Err(error) => {
                return Ok(Some(Stop::Command(cannot_run(command.get_program(), &error))));
            }
        }
        self.wait(Some(Duration::ZERO))
    }

    fn spawn(&mut self, place: &Place, command: &mut Command) -> Result<io::Result<u32>> {
        let janitor = self.janitor.as_ref().context("a service starts no commands")?;
        self.children.spawn(place, command, janitor, &self.events)
    }
}

/// The end of a sentence about a port that a server does not listen on.
fn instead(listeners: Vec<Listener>) -> String {
    let first = listeners.first().map(|listener| listener.address.port());
    first.map(|port| format!(", though it listens on {port}")).unwrap_or_default()
}
