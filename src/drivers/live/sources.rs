//! What every live source is.

use std::collections::HashMap;
use std::net::IpAddr;
use std::ops::Range;

use anyhow::{Context, Result};

use super::command::Command;
use super::kernel_tcp::KernelTcp;
use super::testbed::Testbed;
use super::transport::Transport;
use crate::config::scenario::{Program, Scenario};
use crate::drivers::launch::Children;
use crate::net::router::Histogram;
use crate::net::router::stats::{FlowStats, Stats};
use crate::net::units::Time;
use crate::results::outcome::Totals;
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;

/// What a source may use while it runs.
pub struct Tools<'a, 'signals> {
    pub testbed: &'a Testbed,
    pub children: &'a mut Children<'signals>,
    pub clock: Clock,
    pub poller: &'a Poller,
    /// What to add its sockets to the poller with.
    pub token: usize,
}

pub trait Load {
    fn start(&mut self, tools: &mut Tools<'_, '_>) -> Result<()>;

    /// Called when a socket is ready or the time has come. Returns when it next must be, or
    /// nothing if the source has ended.
    fn serve(
        &mut self,
        tools: &mut Tools<'_, '_>,
        round_trips: &mut Histogram,
    ) -> Result<Option<Time>>;

    fn stop(&mut self, now: Time);

    fn totals(&mut self, now: Time, rows: &Rows<'_>) -> Totals;

    /// Whether its process has, if it has one.
    fn has_ended(&self, _: &Children<'_>) -> bool {
        false
    }

    fn has_failed(&self) -> bool {
        false
    }
}

/// Every port's rows of flows, with the port's name, by source address.
pub struct Rows<'a>(HashMap<IpAddr, Vec<(&'a str, &'a FlowStats)>>);

impl<'a> Rows<'a> {
    pub fn of(stats: &'a Stats) -> Self {
        let mut rows = HashMap::<_, Vec<_>>::new();
        for (name, port) in &stats.ports {
            for (src, flow) in port.flows.iter().filter_map(|flow| Some((flow.src?, flow))) {
                rows.entry(src).or_default().push((name.as_str(), flow));
            }
        }
        Self(rows)
    }

    pub fn from(&self, src: IpAddr) -> impl Iterator<Item = (&'a str, &'a FlowStats)> {
        self.0.get(&src).into_iter().flatten().copied()
    }
}

#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Waiting,
    Running,
    Over,
}

/// A load, and its time.
pub struct Source {
    name: String,
    pub load: Box<dyn Load>,
    /// It ends sooner if the load does.
    pub on: Range<Time>,
    /// Before `on`, for a command that takes time to load.
    pub launches_at: Time,
    phase: Phase,
    pub round_trips: Histogram,
}

impl Source {
    pub fn set_up(scenario: &Scenario, index: usize, testbed: &Testbed, seed: u64) -> Result<Self> {
        let (source, ends) = (&scenario.sources[index], testbed.layout.sources[index]);
        let load = || -> Result<Box<dyn Load>> {
            Ok(match &source.program {
                Program::Transport => {
                    Box::new(Transport::new(scenario, source, ends, testbed, seed)?)
                }
                Program::KernelTcp(algorithm) => {
                    Box::new(KernelTcp::new(algorithm, source, ends, testbed)?)
                }
                Program::Commands(commands) => Box::new(Command::new(
                    &source.name,
                    &commands.command,
                    ends,
                    &testbed.layout,
                    scenario,
                )),
            })
        };
        Ok(Self {
            name: source.name.clone(),
            load: load().with_context(|| format!("source {:?}", source.name))?,
            on: Time::ZERO + source.start..Time::ZERO + source.stop,
            launches_at: Time::ZERO + source.start,
            phase: Phase::Waiting,
            round_trips: Histogram::default(),
        })
    }

    /// Starts it now, unless it has been started.
    pub fn launch(&mut self, tools: &mut Tools<'_, '_>) -> Result<()> {
        if self.phase == Phase::Waiting {
            self.load.start(tools)?;
            self.phase = Phase::Running;
        }
        Ok(())
    }

    /// Does what is due, and says when it next has something to do.
    pub fn serve(&mut self, tools: &mut Tools<'_, '_>) -> Result<Time> {
        self.try_serve(tools).with_context(|| format!("source {:?}", self.name))
    }

    fn try_serve(&mut self, tools: &mut Tools<'_, '_>) -> Result<Time> {
        let now = tools.clock.now();
        match self.phase {
            Phase::Over => return Ok(Time::NEVER),
            Phase::Waiting if now < self.launches_at => return Ok(self.launches_at),
            _ => self.launch(tools)?,
        }
        if let Some(next) =
            self.load.serve(tools, &mut self.round_trips)?.filter(|_| now < self.on.end)
        {
            return Ok(next.min(self.on.end));
        }
        self.load.stop(now);
        (self.phase, self.on.end) = (Phase::Over, self.on.end.min(now));
        Ok(Time::NEVER)
    }
}

/// A window, summed over time.
#[derive(Default)]
pub struct WindowSum {
    pub seconds: f64,
    /// The window that holds at present, and since when.
    held: Option<(f64, Time)>,
}

impl WindowSum {
    /// With no window, the sum stands still.
    pub fn note(&mut self, now: Time, window: Option<f64>) {
        self.seconds +=
            self.held.map_or(0.0, |(window, since)| window * (now - since).as_secs_f64());
        self.held = window.map(|window| (window, now));
    }

    pub fn up_to(&mut self, now: Time) -> f64 {
        self.note(now, self.held.map(|(window, _)| window));
        self.seconds
    }
}
