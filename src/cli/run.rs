//! `knee run`.

use std::time::Duration;

use anyhow::Result;
use clap::Args;
use nix::libc::SIGHUP;
use nix::sys::signal::Signal;

use super::args::{ConfigArg, warn_of};
use super::run_args::RunArgs;
use super::supervisor::{ThisProcess, supervise};
use crate::config::{Compiler, ConfigFile, Document, Model, Netns};
use crate::drivers::daemon::Role;
use crate::drivers::endpoint::container;
use crate::drivers::testbed::{Options, Stop, Testbed};
use crate::sys::systemd;

const CONTAINER_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Args)]
pub struct Run {
    #[command(flatten)]
    file: ConfigArg,
    #[command(flatten)]
    run: RunArgs,
}

impl Run {
    pub fn execute(mut self) -> Result<()> {
        let (document, earlier) = self.file.load()?;
        self.run.earlier = earlier;
        let title = document.name().to_owned();
        run_service(document, &self.run, &title, true)
    }
}

/// Runs a config until it is told to stop.
pub fn run_service(
    mut document: Document,
    run: &RunArgs,
    title: &str,
    is_quiet: bool,
) -> Result<()> {
    run.set_seed(&mut document)?;
    let model = ConfigFile.check(&document)?;
    warn_of(&model.warnings);
    run.check_files(&document)?;
    let options = Options { role: Role::Service, ..run.testbed() };
    let RunArgs { json, strict, report, record, capture, earlier, .. } = run;
    let has_results = !is_quiet
        || *json
        || *strict
        || !earlier.is_empty()
        || [report, record, capture] != [&None; 3];
    let recorder = supervise(options.role, |this| {
        if systemd::is_watching() && !await_containers(&model, this)? {
            return Ok(None);
        }
        let mut testbed = Testbed::build(document, ConfigFile, &options, this)?;
        testbed.begin()?;
        testbed.shed_privilege()?;
        model.router.ports.into_iter().for_each(|port| log::info!("{port}"));
        log::info!("ready; the control socket is {}", testbed.socket.display());
        serve(&mut testbed)?;
        has_results.then(|| testbed.unmet().and_then(|unmet| testbed.end(unmet))).transpose()
    })?;
    recorder.map_or(Ok(()), |recorder| run.finish(recorder, title, is_quiet, false))
}

/// Answers SIGHUP and systemd's watchdog until it is to stop.
fn serve(testbed: &mut Testbed<'_>) -> Result<()> {
    systemd::notify("READY=1");
    let watchdog = sd_notify::watchdog_enabled().map(|timeout| timeout / 3);
    loop {
        match testbed.wait(watchdog)? {
            None => {}
            Some(Stop::Signal(SIGHUP)) => {
                testbed.control().reload().iter().for_each(|warnings| warn_of(warnings))
            }
            Some(stop) => {
                if let Stop::Signal(number) = stop {
                    log::info!("stopping on {}", Signal::try_from(number)?);
                }
                systemd::notify("STOPPING=1");
                return Ok(());
            }
        }
        if watchdog.is_some() && testbed.control().with(|running| running.check_workers())?.is_ok()
        {
            systemd::notify("WATCHDOG=1");
        }
    }
}

/// At boot a service may start before the containers do. Returns false if it is told to stop first.
fn await_containers(model: &Model, this: &ThisProcess) -> Result<bool> {
    for endpoint in &model.endpoints {
        let Netns::Container(name) = &endpoint.node.netns else { continue };
        let mut last_cause = String::new();
        while let Err(error) = container::process_of(name) {
            let cause = format!("{error:#}");
            if cause != last_cause {
                log::info!("waiting, since {cause}");
                last_cause = cause;
            }
            if this.signals.wait(Some(CONTAINER_INTERVAL))?.is_some_and(|it| it.number != SIGHUP) {
                return Ok(false);
            }
        }
    }
    Ok(true)
}
