//! A network that runs live, from its set-up to its results. Every command that runs one goes the
//! same way: [`Testbed::build`] it paused, start any servers, [`Testbed::begin`], start a command,
//! [`Testbed::run`], [`Testbed::drain`] and [`Testbed::end`].

mod commands;
mod drain;
pub mod link;
mod options;
mod outputs;
mod supervisor;

use std::fs;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, bail};
pub use commands::{HEAD_START, Started};
pub use options::Options;
use outputs::Outputs;
pub use supervisor::Supervisor;

use crate::config::{Compiler, Document};
use crate::drivers::daemon::{Control, Daemon, Role};
use crate::drivers::launch::{CANNOT_RUN, Children, Janitor, NOT_FOUND};
use crate::net::router::stats::{Unmet, UnmetKind};
use crate::net::units::Time;
use crate::results::recording::Recorder;
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;
use crate::sys::process::Exit;

/// As `timeout` has it.
const TIMED_OUT: u8 = 124;
const LOOK_INTERVAL: Duration = Duration::from_millis(100);

/// Why a wait ended early.
#[derive(Clone, Copy, PartialEq)]
pub enum Stop {
    Command(Exit),
    Signal(i32),
    TimeUp,
    /// The node of every attachment has gone.
    Detached,
}

impl Stop {
    /// For a run that has a command. One that was cut off has not succeeded.
    pub fn exit(self) -> Exit {
        match self {
            Self::Command(exit) => exit,
            Self::Signal(number) => Exit::Signal(number),
            Self::TimeUp | Self::Detached => Exit::Code(TIMED_OUT),
        }
    }
}

/// Dropping it ends its processes and takes the network down.
pub struct Testbed<'a> {
    daemon: Daemon,
    pub socket: PathBuf,
    /// A service starts no commands, and has none.
    janitor: Option<Janitor>,
    supervisor: &'a dyn Supervisor,
    pub children: Children,
    servers: Vec<u32>,
    command: Option<u32>,
    has_had_command: bool,
    /// It wakes for a signal, a child's end or a failure. [`Self::wait`] then deals with that.
    pub events: Poller,
    clock: Clock,
    options: Options,
    deadline: Time,
    outputs: Option<Outputs>,
    /// What only the testbed knows of.
    unmet: Vec<Unmet>,
}

impl<'a> Testbed<'a> {
    /// Its ports forward from now on, but its time stands at zero.
    pub fn build(
        document: Document,
        compiler: impl Compiler + 'static,
        options: &Options,
        supervisor: &'a dyn Supervisor,
    ) -> Result<Self> {
        let model = compiler.compile(&document)?;
        let janitor = (options.role == Role::Tool).then(Janitor::start).transpose()?;
        let in_folder = |name| janitor.as_ref().map(|janitor| janitor.folder().join(name));
        let private = in_folder("knee.sock").filter(|_| document.get("control.socket").is_none());
        let socket = options.socket.clone().or(private).unwrap_or(model.control.socket.clone());
        let hosts_file = model.host_names.as_ref().and(in_folder("hosts"));
        if let Some((path, names)) = hosts_file.as_ref().zip(model.host_names.clone()) {
            fs::write(path, names + &fs::read_to_string("/etc/hosts").unwrap_or_default())
                .with_context(|| format!("cannot write {}", path.display()))?;
        }
        let network = (document, Box::new(compiler) as Box<dyn Compiler>, model);
        let daemon = Daemon::start(network, &socket, hosts_file, options.role)?;
        let clock = Clock::start();
        let events = Poller::new(clock)?;
        events.add(supervisor.as_fd(), 0)?;
        events.add(&daemon.failure, 0)?;
        Ok(Self {
            daemon,
            socket,
            janitor,
            supervisor,
            children: Children::default(),
            servers: Vec::new(),
            command: None,
            has_had_command: false,
            events,
            clock,
            options: options.clone(),
            deadline: Time::NEVER,
            outputs: None,
            unmet: Vec::new(),
        })
    }

    pub fn control(&self) -> &Control {
        &self.daemon.control
    }

    /// Starts its recording and its time, from which schedules, traces and rules count.
    pub fn begin(&mut self) -> Result<()> {
        self.outputs = Some(Outputs::start(self.control(), &self.options)?);
        self.control().change(|running| running.begin())?;
        self.deadline = self.options.time.map_or(Time::NEVER, |time| self.clock.now() + time);
        Ok(())
    }

    /// Gives up the privilege to start commands, and waits for the run to stop.
    pub fn run(&mut self) -> Result<Stop> {
        self.shed_privilege()?;
        let is_attached =
            |control: &Control| control.with(|running| running.endpoints.watch_nodes());
        let lasts_while_attached = self.command.is_none()
            && self.control().with(|running| running.endpoints.has_attachments())?;
        while !lasts_while_attached || is_attached(self.control())? {
            if let Some(stop) = self.wait(lasts_while_attached.then_some(LOOK_INTERVAL))? {
                return Ok(stop);
            }
        }
        if self.deadline != Time::NEVER {
            let left = (self.deadline - self.clock.now()).as_secs_f64();
            let message = format!("the attachment ended with {left:.1} s still to go");
            self.unmet.push(Unmet { kind: UnmetKind::EndedEarly, message });
        }
        Ok(Stop::Detached)
    }

    pub fn shed_privilege(&self) -> Result<()> {
        self.daemon.shed_privilege(self.options.keeps_samples)
    }

    /// Deals with the next event, unless `timeout` passes first.
    pub fn wait(&mut self, timeout: Option<Duration>) -> Result<Option<Stop>> {
        let until = timeout.map_or(Time::NEVER, |timeout| self.clock.now() + timeout.into());
        self.events.wait(until.min(self.deadline), &mut Vec::new())?;
        self.daemon.failure.check()?;
        // Signals first, so that one which was the command's too is not taken for the run's.
        if let Some(signal) = self.supervisor.attend(self.command)? {
            return Ok(Some(Stop::Signal(signal)));
        }
        while let Some((id, exit)) = self.children.reap() {
            match exit.status() {
                _ if self.command == Some(id) => {
                    (self.command, self.deadline) = (None, Time::NEVER);
                    return Ok(Some(Stop::Command(exit)));
                }
                status if status == 0 || !self.servers.contains(&id) => {}
                status @ (CANNOT_RUN | NOT_FOUND) => {
                    bail!("the server could not be run (status {status})")
                }
                status => log::warn!("the server ended with status {status}"),
            }
        }
        self.supervisor.reap_orphans(&|id| self.children.is_running(id));
        Ok((self.clock.now() >= self.deadline).then_some(Stop::TimeUp))
    }

    /// What the run was asked to do, and has not done so far.
    pub fn unmet(&self) -> Result<Vec<Unmet>> {
        let of_daemon = self.control().with(|running| running.unmet())??;
        let left_early = self
            .control()
            .with(|running| running.endpoints.ended().next().map(ToString::to_string))?;
        // With no command, that is how the run ends.
        let left_early = left_early.filter(|_| self.has_had_command).map(|name| Unmet {
            kind: UnmetKind::EndedEarly,
            message: format!("{name} ended before the command did"),
        });
        Ok(of_daemon.into_iter().chain(self.unmet.clone()).chain(left_early).collect())
    }

    /// Takes the last sample, which lists `unmet`, and takes the network down.
    pub fn end(mut self, unmet: Vec<Unmet>) -> Result<Recorder> {
        let outputs = self.outputs.take().context("the run never began")?;
        let (control, failure) = (self.control().clone(), self.daemon.failure.clone());
        let recorder = outputs.stop(&control, unmet, || drop(self))?;
        failure.check().map(|()| recorder)
    }
}

impl Drop for Testbed<'_> {
    fn drop(&mut self) {
        // First, so that what a process has left unsent ends in a reset and not as if it were whole.
        let _ = self.control().with(|running| running.end_services());
        if let Some(janitor) = &self.janitor {
            self.supervisor.end_descendants(janitor.id());
        }
    }
}
