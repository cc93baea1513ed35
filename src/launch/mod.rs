//! Running the user's commands on hosts, and ending them with all that they started.

mod foreground;
mod listeners;

use std::ffi::OsString;
use std::io::{self, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::path::Path;
use std::process::{Child, Command, Stdio};
use std::sync::Once;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use foreground::Foreground;
use listeners::Listener;

use crate::sys::mounts;
use crate::sys::netns::Namespace;
use crate::sys::process::{self, Change, Exit};
use crate::sys::signals::{self, Signals};

/// A shell's statuses for a command that cannot be run, and for one that is not found.
const CANNOT_RUN: u8 = 126;
const NOT_FOUND: u8 = 127;
const PORT_PATIENCE: Duration = Duration::from_secs(60);
const QUIET_WAIT: Duration = Duration::from_secs(3);
/// With no port to wait for, a server gets this long to listen on any.
const HEAD_START: Duration = Duration::from_millis(300);
/// Cleans up if knee is killed outright, which closes the pipe. Otherwise it is ended first.
const JANITOR: &str =
    r#"ids=; while read -r id; do ids="$ids $id"; done; rm -rf "$0"; kill -KILL $ids"#;

/// Where a command runs, and what it is told.
pub struct Place<'a> {
    pub namespace: &'a Namespace,
    pub environment: Vec<(&'static str, String)>,
}

impl Place<'_> {
    /// The outer error is knee's, and the inner one the command's.
    fn spawn(&self, command: &mut Command) -> Result<io::Result<Child>> {
        static WARNING: Once = Once::new();
        command.envs(self.environment.iter().cloned());
        self.namespace.run_apart(|| {
            if let Err(error) = mounts::show_own_devices() {
                WARNING.call_once(|| {
                    log::warn!(
                        "cannot mount /sys afresh ({}), so it lists the caller's network devices",
                        error.desc()
                    )
                });
            }
            Ok(process::spawn(command))
        })
    }
}

/// Dropping it ends every process that descends from this one.
pub struct Children<'a> {
    signals: &'a Signals,
    janitor: Child,
    servers: Vec<u32>,
}

impl<'a> Children<'a> {
    /// `signals` must be all of them. `folder` is removed even if knee is killed.
    pub fn new(folder: &Path, signals: &'a Signals) -> Result<Self> {
        process::adopt_orphans()?;
        let mut janitor = Command::new("/bin/sh");
        janitor.args(["-c", JANITOR]).arg(folder).process_group(0);
        janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let janitor = process::spawn(&mut janitor).context("cannot run /bin/sh")?;
        Ok(Self { signals, janitor, servers: Vec::new() })
    }

    /// Starts a shell script in the background, with its output on standard error.
    pub fn start_script(&mut self, place: &Place<'_>, script: &str) -> Result<u32> {
        let mut command = Command::new("/bin/sh");
        // In a group of its own, so that Ctrl-C at the client's shell leaves it be.
        command.args(["-c", script]).process_group(0).stdin(Stdio::null()).stdout(io::stderr());
        let id = place.spawn(&mut command)?.context("cannot run /bin/sh")?.id();
        self.tell_janitor(-i64::from(id));
        Ok(id)
    }

    /// Returns once the server listens, or with the signal that ended the wait.
    pub fn start_server(
        &mut self,
        place: &Place<'_>,
        script: &str,
        port: Option<u16>,
    ) -> Result<Option<Exit>> {
        let id = self.start_script(place, script)?;
        self.servers.push(id);
        let (start, mut has_said) = (Instant::now(), false);
        loop {
            let listeners = place.namespace.run(|| Ok(listeners::on(port)))?;
            if let [first, ..] = &listeners[..] {
                if port.is_some() && listeners.iter().all(Listener::is_on_loopback) {
                    log::warn!(
                        "the server listens only on {}, which the other end cannot reach: bind it to 0.0.0.0 or ::",
                        first.address
                    );
                }
                return Ok(None);
            }
            match port {
                None if start.elapsed() > HEAD_START => return Ok(None),
                Some(port) if start.elapsed() > PORT_PATIENCE => {
                    bail!("the server has not listened on port {port} within a minute")
                }
                Some(port) if start.elapsed() > QUIET_WAIT && !has_said => {
                    has_said = true;
                    log::warn!("waiting for the server to listen on port {port}");
                }
                _ => {}
            }
            if let ended @ Some(_) = self.pause_for(id)? {
                return Ok(ended);
            }
        }
    }

    /// Runs a command as if the caller had, and says how it ended. `on_tick` is called every `tick`.
    pub fn run(
        &mut self,
        place: &Place<'_>,
        words: &[OsString],
        tick: Option<Duration>,
        mut on_tick: impl FnMut(),
    ) -> Result<Exit> {
        let id = match place.spawn(Command::new(&words[0]).args(&words[1..]))? {
            Ok(child) => child.id(),
            Err(error) => return Ok(cannot_run(&words[0], &error)),
        };
        self.tell_janitor(id.into());
        let mut foreground = Foreground::new(id);
        let mut next_tick = tick.map(|tick| Instant::now() + tick);
        loop {
            let timeout = next_tick.map(|next| next.saturating_duration_since(Instant::now()));
            self.signals
                .wait(timeout)?
                .into_iter()
                .for_each(|received| foreground.pass_on(received));
            if next_tick.is_some_and(|next| next <= Instant::now()) {
                next_tick = tick.map(|tick| Instant::now() + tick);
                on_tick();
            }
            while let Some((child, change)) = process::reap() {
                match change {
                    Change::Ended(exit) if child == id => return Ok(exit),
                    _ if child == id => foreground.follow(change),
                    Change::Ended(exit) => self.note_end(child, exit)?,
                    _ => {}
                }
            }
        }
    }

    fn note_end(&self, child: u32, exit: Exit) -> Result<()> {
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

    /// Waits a moment for a server to get ready. Returns a signal that ends the wait.
    fn pause_for(&self, server: u32) -> Result<Option<Exit>> {
        match self.signals.wait(Some(Duration::from_millis(5)))? {
            Some(received) if received.is_fatal() => {
                return Ok(Some(Exit::Signal(received.number)));
            }
            Some(received) if received.asks_to_suspend() => signals::yield_to(received.number),
            _ => {}
        }
        while let Some((child, change)) = process::reap() {
            // With status 0 it may have gone on in the background.
            if let Change::Ended(exit) = change {
                ensure!(
                    child != server || exit == Exit::SUCCESS,
                    "the server ended with status {} before the command could start",
                    exit.status()
                );
            }
        }
        Ok(None)
    }

    fn tell_janitor(&mut self, id: i64) {
        // Without a janitor, only a SIGKILL leaves anything behind.
        let _ = self.janitor.stdin.as_mut().map(|pipe| writeln!(pipe, "{id}"));
    }
}

impl Drop for Children<'_> {
    fn drop(&mut self) {
        process::end_descendants();
    }
}

/// Says why, and gives the status that a shell would.
pub fn cannot_run(program: &OsString, error: &io::Error) -> Exit {
    let _ = writeln!(io::stderr(), "knee: cannot run {}: {error}", program.display());
    Exit::Code(if error.kind() == ErrorKind::NotFound { NOT_FOUND } else { CANNOT_RUN })
}
