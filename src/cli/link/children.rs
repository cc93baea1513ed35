//! The server and the command that a link runs.

use std::ffi::OsString;
use std::fs;
use std::io::{self, ErrorKind, Write};
use std::os::unix::process::CommandExt;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::signal::Signal::{self, SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2};

use super::ends::Ends;
use crate::cli::note;
use crate::sys::process;
use crate::sys::signals::Signals;

pub const SIGNALS: &[Signal] = &[SIGCHLD, SIGHUP, SIGINT, SIGQUIT, SIGTERM, SIGUSR1, SIGUSR2];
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

/// Dropping it ends every process that descends from this one.
pub struct Children<'a> {
    ends: &'a Ends,
    signals: &'a Signals,
    janitor: Child,
    server: Option<u32>,
}

impl<'a> Children<'a> {
    pub fn new(ends: &'a Ends, signals: &'a Signals) -> Result<Self> {
        process::adopt_orphans()?;
        let mut janitor = Command::new("/bin/sh");
        janitor.args(["-c", JANITOR]).arg(ends.folder.path()).process_group(0);
        janitor.stdin(Stdio::piped()).stdout(Stdio::null()).stderr(Stdio::null());
        let janitor = process::spawn_in(&ends.client.namespace, &mut janitor)?
            .context("cannot run /bin/sh")?;
        Ok(Self { ends, signals, janitor, server: None })
    }

    /// Returns once the server listens. A signal meanwhile gives the status to exit with.
    pub fn start_server(&mut self, script: &str, port: Option<u16>) -> Result<Option<u8>> {
        let end = &self.ends.server;
        let mut command = Command::new("/bin/sh");
        // In a group of its own, so that Ctrl-C at the client's shell leaves it be.
        command.args(["-c", script]).envs(self.ends.environment(end)).process_group(0);
        command.stdin(Stdio::null()).stdout(io::stderr());
        let id =
            process::spawn_in(&end.namespace, &mut command)?.context("cannot run /bin/sh")?.id();
        self.server = Some(id);
        self.tell_janitor(-i64::from(id));

        let (start, mut has_said) = (Instant::now(), false);
        while !end.namespace.run(|| Ok(is_listening(port)))?
            && (port.is_some() || start.elapsed() < HEAD_START)
        {
            if let Some(port) = port {
                ensure!(
                    start.elapsed() < PORT_PATIENCE,
                    "the server has not listened on port {port} within a minute"
                );
                if start.elapsed() > QUIET_WAIT && !std::mem::replace(&mut has_said, true) {
                    note(format_args!("knee: waiting for the server to listen on port {port}\n"));
                }
            }
            match self.signals.wait(Some(Duration::from_millis(5)))?.map(|received| received.signal)
            {
                Some(SIGCHLD) | None => {}
                Some(signal) => return Ok(Some(128 + signal as u8)),
            }
            // With status 0 it may have gone on in the background.
            while let Some((child, status)) = process::reap() {
                ensure!(
                    child != id || status == 0,
                    "the server ended with status {status} before the command could start"
                );
            }
        }
        Ok(None)
    }

    /// Returns the command's status. `on_tick` is called at least every `tick`.
    pub fn run(
        &mut self,
        words: &[OsString],
        tick: Option<Duration>,
        mut on_tick: impl FnMut(),
    ) -> Result<u8> {
        let mut command = Command::new(&words[0]);
        command.args(&words[1..]).envs(self.ends.environment(&self.ends.client));
        let id = match process::spawn_in(&self.ends.client.namespace, &mut command)? {
            Ok(child) => child.id(),
            Err(error) => {
                note(format_args!("knee: cannot run {}: {error}\n", words[0].display()));
                return Ok(if error.kind() == ErrorKind::NotFound {
                    NOT_FOUND
                } else {
                    CANNOT_RUN
                });
            }
        };
        self.tell_janitor(id.into());
        loop {
            match self.signals.wait(tick)? {
                Some(received) if received.signal != SIGCHLD && !received.is_from_terminal => {
                    process::signal(id, received.signal)
                }
                _ => on_tick(),
            }
            while let Some((child, status)) = process::reap() {
                match status {
                    _ if child == id => return Ok(status),
                    _ if Some(child) != self.server => {}
                    0 => {}
                    CANNOT_RUN | NOT_FOUND => {
                        bail!("the server could not be run (status {status})")
                    }
                    _ => note(format_args!("knee: the server ended with status {status}\n")),
                }
            }
        }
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

/// Whether a TCP or UDP socket in the calling thread's namespace waits on `port`, or on any.
fn is_listening(port: Option<u16>) -> bool {
    // Each table, and the state in it of a socket that waits.
    [("tcp", "0A"), ("tcp6", "0A"), ("udp", "07"), ("udp6", "07")].into_iter().any(
        |(table, waiting)| {
            let text =
                fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default();
            text.lines().any(|line| match line.split_whitespace().collect::<Vec<_>>()[..] {
                [_, local, _, state, ..] => {
                    state == waiting
                        && port.is_none_or(|port| local.ends_with(&format!(":{port:04X}")))
                }
                _ => false,
            })
        },
    )
}
