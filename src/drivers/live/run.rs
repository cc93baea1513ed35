//! One live run, from setting its network up to taking it down.

use std::ffi::OsString;
use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::lead_in;
use super::load::Tools;
use super::measurement::Measurement;
use super::sources::Source;
use super::testbed::Testbed;
use crate::config::Document;
use crate::config::scenario::{Program, Scenario};
use crate::drivers::daemon::Capture;
use crate::drivers::launch::{Children, Started};
use crate::net::router::stats::Stats;
use crate::net::router::{CaptureRecord, Schedule};
use crate::net::units::{Span, Time};
use crate::results::Outcome;
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;
use crate::sys::process::Exit;
use crate::sys::signals::Signals;

const SIGNAL: usize = usize::MAX - 1;
const SLOW_SERVER: Duration = Duration::from_secs(10);

pub struct Options<'a> {
    /// What to run on the first router's host. With no words, it is a shell.
    pub command: Option<&'a [OsString]>,
    pub socket: Option<&'a Path>,
    pub series_step: Option<Span>,
    /// Whether to keep the daemon's statistics at each step of the series.
    pub keeps_stats: bool,
    /// Whether the clock starts at the commands' first data, however long they and their servers take to load.
    pub awaits_data: bool,
    pub witness: Option<Witness<'a>>,
    /// All of them, blocked.
    pub signals: &'a Signals,
}

/// Is shown each packet of a port, with its fate.
pub struct Witness<'a> {
    pub port: &'a str,
    pub see: &'a dyn Fn(&CaptureRecord),
}

#[derive(Default)]
pub struct Run {
    /// There is none if the run ended within its warm-up.
    pub outcome: Option<Outcome>,
    /// How the command ended, or the signal that cut the run short.
    pub exit: Option<Exit>,
    pub sources: Vec<Ending>,
    pub stats: Vec<Stats>,
}

/// What became of a source.
pub struct Ending {
    /// Those at its `from` that no other source uses.
    pub addresses: Vec<IpAddr>,
    pub on: Range<Time>,
    pub has_failed: bool,
}

pub fn run(
    document: Document,
    scenario: &Scenario,
    seed: u64,
    options: &Options<'_>,
) -> Result<Run> {
    let scenario = &*scenario.drawn(seed);
    let has_every_host = options.command.is_some() || options.socket.is_some();
    let testbed = Testbed::set_up(document, scenario, seed, has_every_host, options.socket)?;
    let run = run_on(&testbed, scenario, seed, options)?;
    testbed.daemon.stop()?;
    Ok(run)
}

fn run_on(testbed: &Testbed, scenario: &Scenario, seed: u64, options: &Options<'_>) -> Result<Run> {
    let mut children = Children::new(&testbed.janitor, options.signals)?;
    if options.awaits_data {
        children.head_start = SLOW_SERVER;
    }
    if let exit @ Some(_) = start_servers(testbed, scenario, &mut children)? {
        return Ok(Run { exit, ..Run::default() });
    }
    let set_up = |index| Source::set_up(scenario, index, testbed, seed ^ ((index as u64) << 32));
    let mut sources: Vec<Source> =
        (0..scenario.sources.len()).map(set_up).collect::<Result<_>>()?;
    let control = testbed.daemon.control();
    let capture = |witness: &Witness<'_>| Capture::start(control, &[witness.port.into()]);
    let capture = options.witness.as_ref().map(capture).transpose()?;
    if options.awaits_data {
        let clock = Clock::start();
        let (children, poller) = (&mut children, &Poller::new(clock)?);
        let tools = &mut Tools { testbed, children, clock, poller, token: 0 };
        if let exit @ Some(_) = lead_in::await_data(scenario, &mut sources, tools)? {
            return Ok(Run { exit, ..Run::default() });
        }
    }
    control.begin()?;
    let clock = Clock::start();
    let mut measurement = Measurement::start(scenario, control, options.series_step, &mut sources)?;
    measurement.kept = options.keeps_stats.then(Vec::new);
    measurement.advance(Time::ZERO, &mut sources, false)?;
    let mut exit = match options.command {
        Some(words) => children.start_foreground(&testbed.place(0, None), words)?,
        None => None,
    };
    let mut poller = Poller::new(clock)?;
    poller.add(options.signals, SIGNAL)?;
    let (mut schedule, mut ready) = (Schedule::new(sources.len()), Vec::new());
    (0..sources.len()).for_each(|index| schedule.set(index, sources[index].launches_at));

    while exit.is_none() && (measurement.outcome.is_none() || options.command.is_some()) {
        poller.wait(schedule.earliest().min(measurement.deadline()), &mut ready)?;
        if ready.contains(&SIGNAL) {
            exit = children.wait(Some(Duration::ZERO))?;
            // Any source's command may have ended.
            ready = Vec::from_iter(0..sources.len());
        }
        let now = clock.now();
        while let Some(due) = schedule.due(now) {
            schedule.set(due, Time::NEVER);
            ready.push(due);
        }
        for &token in &ready {
            let mut tools =
                Tools { testbed, children: &mut children, clock, poller: &poller, token };
            schedule.set(token, sources[token].serve(&mut tools)?);
        }
        measurement.advance(clock.now(), &mut sources, false)?;
        if let Some((capture, witness)) = capture.as_ref().zip(options.witness.as_ref()) {
            capture.take_records().for_each(|record| (witness.see)(&record));
        }
    }
    measurement.advance(clock.now(), &mut sources, true)?;
    // A command may have gone on after the figures were taken.
    if let Some(outcome) = &mut measurement.outcome {
        outcome.unmet = control.unmet()?;
    }
    let ending = |(index, source): (usize, &Source)| Ending {
        addresses: testbed.layout.own_addresses(scenario, index),
        on: source.on.clone(),
        has_failed: source.load.has_failed(),
    };
    let (sources, stats) =
        (sources.iter().enumerate().map(ending).collect(), measurement.kept.unwrap_or_default());
    Ok(Run { outcome: measurement.outcome, exit, sources, stats })
}

/// Returns the signal that ended the wait for one, if any did.
fn start_servers(
    testbed: &Testbed,
    scenario: &Scenario,
    children: &mut Children<'_>,
) -> Result<Option<Exit>> {
    for (source, ends) in scenario.sources.iter().zip(&testbed.layout.sources) {
        if let Program::Commands(commands) = &source.program
            && let Some(script) = &commands.server
        {
            let started = children.start_server(
                &testbed.place(ends.receiver, Some(ends.sender)),
                script,
                commands.wait_port,
            );
            match started.with_context(|| format!("source {:?}", source.name))? {
                Started::Ready => {}
                Started::OnLoopback(address) => Started::warn_of_loopback(address),
                Started::Interrupted(signal) => return Ok(Some(signal)),
            }
        }
    }
    Ok(None)
}
