//! Running the user's commands on hosts, and ending them with all that they started.

mod foreground;
mod janitor;

mod place;
mod ssh;

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::io::{self, ErrorKind, Write};
use std::net::SocketAddr;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use foreground::Foreground;
pub use janitor::{JANITOR_COMMAND, Janitor};

pub use place::{Place, command_or_shell, fit_mounts, peer_variables, refuses_capabilities};

use crate::sys::pidfd;
use crate::sys::process::{self, Change, Exit};
use crate::sys::signals::{self, Received, Signals};
use crate::sys::socket_table::{self, Listener};

/// A shell's statuses for a command that cannot be run, and for one that is not found.
pub const CANNOT_RUN: u8 = 126;
pub const NOT_FOUND: u8 = 127;
const PORT_PATIENCE: Duration = Duration::from_secs(60);
const QUIET_WAIT: Duration = Duration::from_secs(3);
const HEAD_START: Duration = Duration::from_millis(300);

/// What came of waiting for a server.
pub enum Started {
    Ready,
    /// It listens on the port that was waited for, but only at this address.
    OnLoopback(SocketAddr),
    /// By this signal.
    Interrupted(Exit),
}

impl Started {
    pub fn warn_of_loopback(address: SocketAddr) {
        log::warn!(
            "the server listens only on {address}, which the other end cannot reach: bind it to 0.0.0.0 or ::"
        );
    }
}

/// Dropping it ends every process that descends from this one.
pub struct Children<'a> {
    signals: &'a Signals,
    janitor: &'a Janitor,
    /// With no port to wait for, a server gets this long to listen on any.
    pub head_start: Duration,
    servers: Vec<u32>,
    foreground: Option<Foreground>,
    /// Each script that has been started, with how it ended if it has.
    scripts: BTreeMap<u32, Option<Exit>>,
}

impl<'a> Children<'a> {
    /// `signals` must be all of them.
    pub fn new(janitor: &'a Janitor, signals: &'a Signals) -> Result<Self> {
        process::adopt_orphans()?;
        Ok(Self {
            signals,
            janitor,
            head_start: HEAD_START,
            servers: Vec::new(),
            foreground: None,
            scripts: BTreeMap::new(),
        })
    }

    /// Starts a shell script in the background, with its output on standard error.
    pub fn start_script(&mut self, place: &Place<'_>, script: &str) -> Result<u32> {
        let mut command = Command::new("/bin/sh");
        // In a group of its own, so that Ctrl-C at the client's shell leaves it be.
        command.args(["-c", script]).process_group(0).stdin(Stdio::null()).stdout(io::stderr());
        let id = self.spawn(place, &mut command)?.context("cannot run /bin/sh")?;
        self.scripts.insert(id, None);
        Ok(id)
    }

    /// How a script ended, if it has.
    pub fn exit_of(&self, script: u32) -> Option<Exit> {
        *self.scripts.get(&script)?
    }

    /// Returns once the server listens, or a signal ends the wait.
    pub fn start_server(
        &mut self,
        place: &Place<'_>,
        script: &str,
        port: Option<u16>,
    ) -> Result<Started> {
        let id = self.start_script(place, script)?;
        let ended = self.await_server(id, place, port)?;
        self.servers.push(id);
        Ok(ended)
    }

    fn await_server(&mut self, id: u32, place: &Place<'_>, port: Option<u16>) -> Result<Started> {
        let (start, mut has_said) = (Instant::now(), false);
        loop {
            let listeners = place.namespace.run(|| Ok(socket_table::listeners(port)))?;
            if let [first, ..] = &listeners[..] {
                let is_hidden = port.is_some() && listeners.iter().all(Listener::is_on_loopback);
                return Ok(if is_hidden {
                    Started::OnLoopback(first.address)
                } else {
                    Started::Ready
                });
            }
            match port {
                None if start.elapsed() > self.head_start => return Ok(Started::Ready),
                Some(port) if start.elapsed() > PORT_PATIENCE => {
                    bail!("the server has not listened on port {port} within a minute")
                }
                Some(port) if start.elapsed() > QUIET_WAIT && !has_said => {
                    has_said = true;
                    log::warn!("waiting for the server to listen on port {port}");
                }
                _ => {}
            }
            if let Some(signal) = self.wait(Some(Duration::from_millis(5)))? {
                return Ok(Started::Interrupted(signal));
            }
            // With status 0 it may have gone on in the background.
            if let Some(status @ 1..) = self.exit_of(id).map(Exit::status) {
                bail!("the server ended with status {status} before the command could start");
            }
        }
    }

    /// Starts a command as if the caller had, or a shell if there are no `words`. Returns its
    /// status if it cannot be run, or a signal that came first.
    pub fn start_foreground(
        &mut self,
        place: &Place<'_>,
        words: &[OsString],
    ) -> Result<Option<Exit>> {
        while self.signals.is_pending()? {
            if let interrupted @ Some(_) = self.wait(Some(Duration::ZERO))? {
                return Ok(interrupted);
            }
        }
        let (mut command, _settings) = command_or_shell(words)?;
        let id = match self.spawn(place, &mut command)? {
            Ok(id) => id,
            Err(error) => return Ok(Some(cannot_run(command.get_program(), &error))),
        };
        let foreground = self.foreground.insert(Foreground::new(id));
        // The terminal may have sent these just before there was a command to send them to.
        while let Some(received) = self.signals.wait(Some(Duration::ZERO))? {
            foreground.pass_on(Received { is_from_terminal: false, ..received });
        }
        self.wait(Some(Duration::ZERO))
    }

    /// Deals with the next signal, unless `timeout` passes first. Returns how the foreground
    /// command ended or, with none, a signal that is to end knee.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Result<Option<Exit>> {
        match (self.signals.wait(timeout)?, &mut self.foreground) {
            (Some(received), Some(foreground)) => foreground.pass_on(received),
            (Some(received), None) if received.is_fatal() => {
                return Ok(Some(Exit::Signal(received.number)));
            }
            (Some(received), None) if received.asks_to_suspend() => {
                signals::yield_to(received.number)
            }
            _ => {}
        }
        while let Some((child, change)) = process::reap() {
            match (change, self.foreground.as_mut().filter(|foreground| foreground.id == child)) {
                (Change::Ended(exit), Some(_)) => {
                    self.foreground = None;
                    return Ok(Some(exit));
                }
                (_, Some(foreground)) => foreground.follow(change),
                (Change::Ended(exit), None) => self.note_end(child, exit)?,
                _ => {}
            }
        }
        Ok(None)
    }

    fn note_end(&mut self, child: u32, exit: Exit) -> Result<()> {
        self.scripts.entry(child).and_modify(|ended| *ended = Some(exit));
        match exit.status() {
            _ if !self.servers.contains(&child) => {}
            0 => {}
            status @ (CANNOT_RUN | NOT_FOUND) => {
                bail!("the server could not be run (status {status})")
            }
            status => log::warn!("the server ended with status {status}"),
        }
        Ok(())
    }

    /// The outer error is knee's, and the inner one the command's.
    fn spawn(&self, place: &Place<'_>, command: &mut Command) -> Result<io::Result<u32>> {
        pidfd::announce(command, self.janitor.socket());
        Ok(place.spawn(command)?.map(|child| child.id()))
    }
}

impl Drop for Children<'_> {
    fn drop(&mut self) {
        process::end_descendants(self.janitor.id());
    }
}

/// Says why, and gives the status that a shell would.
pub fn cannot_run(program: &OsStr, error: &io::Error) -> Exit {
    let _ = writeln!(io::stderr(), "knee: cannot run {}: {error}", program.display());
    Exit::Code(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
}
