//! A run of nodes that has no sources to measure, for `knee live` and `knee attach`.

use std::path::Path;
use std::process::ExitCode;

use anyhow::Result;

use super::args::warn_of;
use super::output::note;
use super::run_args::RunArgs;
use super::supervisor::{status_of, supervise};
use crate::config::Document;
use crate::config::scenario::{Driver, Scenario, random_faults};
use crate::drivers::live;
use crate::sys::process::Exit;

pub fn run(
    mut document: Document,
    run: &RunArgs,
    options: live::Options<'_>,
    title: &str,
    is_quiet: bool,
) -> Result<ExitCode> {
    let mut scenario = Scenario::read(&document, Driver::Live)?;
    if scenario.has_random_faults {
        show_drawn_schedule(&scenario);
        // A node that joins later must not change what was drawn.
        random_faults::replace_by(&mut document, &scenario.schedule)?;
        scenario = Scenario::read(&document, Driver::Live)?;
    }
    warn_of(&scenario.warnings);
    let announce = |socket: &Path| {
        let names = Vec::from_iter(scenario.nodes.iter().map(|node| &*node.name)).join(", ");
        note(format_args!(
            "knee: the nodes are {names}; the control socket is {}\n",
            socket.display()
        ));
    };
    let options = live::Options { announce: Some(&announce as _).filter(|_| !is_quiet), ..options };
    let ran = supervise(options.testbed.role, |this| {
        live::run(document, &scenario, scenario.seed, &options, this)
    })?;
    let exit = ran.exit().filter(|_| options.command.is_some());
    let has_failed = exit.is_some_and(|exit| exit != Exit::SUCCESS);
    ran.recorder.map_or(Ok(()), |recorder| run.finish(recorder, title, is_quiet, has_failed))?;
    Ok(exit.map_or_else(|| ran.stop.map_or(ExitCode::SUCCESS, status_of), Exit::imitate))
}

pub fn show_drawn_schedule(scenario: &Scenario) {
    note(format_args!(
        "knee: seed {} drew these faults. In place of `[random_faults]`, this replays them:\n{}",
        scenario.seed,
        random_faults::to_toml(&scenario.schedule)
    ));
}
