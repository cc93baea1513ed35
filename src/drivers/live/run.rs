//! One live run, from setting its network up to taking it down.

use std::ffi::OsString;
use std::net::IpAddr;
use std::ops::Range;
use std::path::Path;
use std::time::Duration;

use anyhow::{Context, Result};

use super::lead_in;
use super::load::LoadContext;
use super::measurement::Measurement;
use super::roster::{Following, Watcher};
use super::sources::Source;
use crate::config::Document;
use crate::config::scenario::layout::Layout;
use crate::config::scenario::live::LiveScenario;
use crate::config::scenario::{Program, Scenario};
use crate::drivers::daemon::Capture;
use crate::drivers::testbed::{self, HEAD_START, Stop, Supervisor, Testbed};
use crate::net::router::stats::Stats;
use crate::net::router::{CaptureRecord, Schedule};
use crate::net::units::{Span, Time};
use crate::results::Outcome;
use crate::results::recording::Recorder;
use crate::sys::clock::Clock;
use crate::sys::netns::Namespace;
use crate::sys::poller::Poller;
use crate::sys::process::Exit;

const TESTBED: usize = usize::MAX - 1;
const SLOW_SERVER: Duration = Duration::from_secs(10);

#[derive(Clone, Default)]
pub struct Options<'a> {
    pub testbed: testbed::Options,
    /// With no words, it is a shell.
    pub command: Option<&'a [OsString]>,
    /// Whether knee makes no host, and the command runs where knee does.
    pub only_attaches: bool,
    /// A Compose project whose new containers are to become nodes.
    pub project: Option<&'a str>,
    /// It is told the control socket, once the run has begun.
    pub announce: Option<&'a dyn Fn(&Path)>,
    pub series_step: Option<Span>,
    /// Whether to keep the daemon's statistics at each step of the series.
    pub keeps_stats: bool,
    /// Whether the clock starts at the commands' first data, however long they and their servers take to load.
    pub awaits_data: bool,
    pub tap: Option<PacketTap<'a>>,
}

/// Is shown each packet of a port, with its fate.
#[derive(Clone)]
pub struct PacketTap<'a> {
    pub port: &'a str,
    pub see: &'a dyn Fn(&CaptureRecord),
}

#[derive(Default)]
pub struct Run {
    /// There is none if the run ended within its warm-up.
    pub outcome: Option<Outcome>,
    /// The command's end, or what cut the run short.
    pub stop: Option<Stop>,
    pub sources: Vec<SourceResult>,
    pub stats: Vec<Stats>,
    pub recorder: Option<Recorder>,
}

impl Run {
    pub fn exit(&self) -> Option<Exit> {
        self.stop.map(Stop::exit)
    }
}

/// What became of a source.
pub struct SourceResult {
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
    supervisor: &dyn Supervisor,
) -> Result<Run> {
    let scenario = &*scenario.drawn(seed);
    let has_every_host = options.command.is_some() || options.testbed.socket.is_some();
    let watcher = Watcher::start(scenario, options.project)?;
    let allows_ipv6 = Namespace::anonymous()?.has_ipv6()? && watcher.allows_ipv6()?;
    let mut compiler = LiveScenario::new(&document, scenario, seed, allows_ipv6, has_every_host);
    compiler.roster = watcher.roster();
    compiler.layout.hosts.retain(|_| !options.only_attaches);
    let layout = &compiler.layout.clone();
    let mut testbed = Testbed::build(document, compiler.clone(), &options.testbed, supervisor)?;
    let following = watcher.follow(testbed.control().clone(), compiler)?;
    let interrupted = |stop: Stop| Ok(Run { stop: Some(stop), ..Run::default() });
    let head_start = if options.awaits_data { SLOW_SERVER } else { HEAD_START };
    if let Some(stop) = start_servers(&mut testbed, scenario, layout, head_start)? {
        return interrupted(stop);
    }
    let set_up =
        |index| Source::set_up(scenario, index, layout, &testbed, seed ^ ((index as u64) << 32));
    let mut sources: Vec<Source> =
        (0..scenario.sources.len()).map(set_up).collect::<Result<_>>()?;
    let control = &testbed.control().clone();
    let capture = |tap: &PacketTap<'_>| Capture::start(control, &[tap.port.into()]);
    let capture = options.tap.as_ref().map(capture).transpose()?;
    if options.awaits_data
        && let Some(stop) = lead_in::await_data(scenario, &mut sources, &mut testbed)?
    {
        return interrupted(stop);
    }
    testbed.begin()?;
    options.announce.inspect(|announce| announce(&testbed.socket));
    let clock = Clock::start();
    let mut measurement = Measurement::start(scenario, control, options.series_step, &mut sources)?;
    measurement.kept = options.keeps_stats.then(Vec::new);
    measurement.advance(Time::ZERO, &mut sources, false)?;
    let mut stop = match options.command {
        Some(words) if options.only_attaches => {
            testbed.start_command(&testbed.own_place()?, words)?
        }
        Some(words) => testbed
            .start_command(&testbed.place(&layout.command_host(scenario).name, None)?, words)?,
        None => None,
    };
    let time_up = options.testbed.time.map_or(Time::NEVER, |time| Time::ZERO + time);
    let mut poller = Poller::new(clock)?;
    poller.add(&testbed.events, TESTBED)?;
    let (mut schedule, mut ready) = (Schedule::new(sources.len()), Vec::new());
    (0..sources.len()).for_each(|index| schedule.set(index, sources[index].launches_at));

    while stop.is_none() && (measurement.outcome.is_none() || options.command.is_some()) {
        poller.wait(schedule.earliest().min(measurement.deadline()).min(time_up), &mut ready)?;
        if ready.contains(&TESTBED) || clock.now() >= time_up {
            stop = testbed.wait(Some(Duration::ZERO))?;
            // Any source's command may have ended.
            ready = Vec::from_iter(0..sources.len());
        }
        let now = clock.now();
        while let Some(due) = schedule.due(now) {
            schedule.set(due, Time::NEVER);
            ready.push(due);
        }
        for &token in &ready {
            let mut context = LoadContext { testbed: &mut testbed, clock, poller: &poller, token };
            schedule.set(token, sources[token].serve(&mut context)?);
        }
        measurement.advance(clock.now(), &mut sources, false)?;
        if let Some((capture, tap)) = capture.as_ref().zip(options.tap.as_ref()) {
            capture.take_records().for_each(|record| (tap.see)(&record));
        }
    }
    measurement.advance(clock.now(), &mut sources, true)?;
    // A command may have gone on after the figures were taken.
    let gaps = following.map(Following::end).unwrap_or_default();
    let unmet = [testbed.unmet()?, gaps].concat();
    let outcome = measurement.outcome.map(|outcome| Outcome { unmet: unmet.clone(), ..outcome });
    let ending = |(index, source): (usize, &Source)| SourceResult {
        addresses: layout.own_addresses(scenario, index),
        on: source.on.clone(),
        has_failed: source.load.has_failed(),
    };
    let endings = sources.iter().enumerate().map(ending).collect();
    drop((sources, capture));
    let recorder = Some(testbed.end(unmet)?);
    let stats = measurement.kept.unwrap_or_default();
    Ok(Run { outcome, stop, sources: endings, stats, recorder })
}

/// Returns what ended the wait for one, if anything did.
fn start_servers(
    testbed: &mut Testbed<'_>,
    scenario: &Scenario,
    layout: &Layout,
    head_start: Duration,
) -> Result<Option<Stop>> {
    // The members of a cluster may wait for one another, so all start before any is waited for.
    let mut members = Vec::new();
    for node in &scenario.nodes {
        let Some(script) = &node.command else { continue };
        let place = testbed.place(&node.name, None)?;
        members.push((testbed.start_script(&place, script)?, place, node));
    }
    for (id, place, node) in members {
        let started = testbed.await_server(id, &place, node.wait_port, Duration::ZERO);
        if let stop @ Some(_) =
            started.with_context(|| format!("node.{}", node.name))?.stop(&node.name)
        {
            return Ok(stop);
        }
    }
    for (source, ends) in scenario.sources.iter().zip(&layout.sources) {
        if let Program::Commands(commands) = &source.program
            && let Some(script) = &commands.server
        {
            let [client, server] = layout.hosts_of(*ends).map(|host| &*host.name);
            let place = testbed.place(server, Some(client))?;
            let started = testbed.start_server(&place, script, commands.wait_port, head_start);
            if let stop @ Some(_) =
                started.with_context(|| format!("source {:?}", source.name))?.stop(server)
            {
                return Ok(stop);
            }
        }
    }
    Ok(None)
}
