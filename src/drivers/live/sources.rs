//! What every live source is.

use std::ops::Range;

use anyhow::{Context, Result};

use super::command::Command;
use super::kernel_tcp::KernelTcp;
use super::load::{Load, LoadContext, Placement};
use super::transport::Transport;
use crate::config::scenario::layout::Layout;
use crate::config::scenario::{Program, Scenario};
use crate::drivers::testbed::Testbed;
use crate::net::router::Histogram;
use crate::net::units::Time;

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
    pub rtts: Histogram,
}

impl Source {
    pub fn set_up(
        scenario: &Scenario,
        index: usize,
        layout: &Layout,
        testbed: &Testbed<'_>,
        seed: u64,
    ) -> Result<Self> {
        let (source, ends) = (&scenario.sources[index], layout.sources[index]);
        let hosts @ [sender, receiver] = layout.hosts_of(ends);
        let places = [
            testbed.place(&sender.name, Some(&receiver.name))?,
            testbed.place(&receiver.name, None)?,
        ];
        let at = Placement { places, addresses: [ends.sender_address, receiver.addresses[0]] };
        let load = || -> Result<Box<dyn Load>> {
            Ok(match &source.program {
                Program::Transport => Box::new(Transport::new(scenario, source, &at, seed)?),
                Program::KernelTcp(algorithm) => Box::new(KernelTcp::new(algorithm, source, &at)?),
                Program::Commands(commands) => {
                    Box::new(Command::new(&source.name, &commands.command, at, hosts, scenario))
                }
            })
        };
        Ok(Self {
            name: source.name.clone(),
            load: load().with_context(|| format!("source {:?}", source.name))?,
            on: Time::ZERO + source.start..Time::ZERO + source.stop,
            launches_at: Time::ZERO + source.start,
            phase: Phase::Waiting,
            rtts: Histogram::default(),
        })
    }

    /// Starts it now, unless it has been started.
    pub fn launch(&mut self, context: &mut LoadContext<'_, '_>) -> Result<()> {
        if self.phase == Phase::Waiting {
            self.load.start(context)?;
            self.phase = Phase::Running;
        }
        Ok(())
    }

    /// Does what is due, and says when it next has something to do.
    pub fn serve(&mut self, context: &mut LoadContext<'_, '_>) -> Result<Time> {
        self.try_serve(context).with_context(|| format!("source {:?}", self.name))
    }

    fn try_serve(&mut self, context: &mut LoadContext<'_, '_>) -> Result<Time> {
        let now = context.clock.now();
        match self.phase {
            Phase::Over => return Ok(Time::NEVER),
            Phase::Waiting if now < self.launches_at => return Ok(self.launches_at),
            _ => self.launch(context)?,
        }
        if let Some(next) = self.load.serve(context, &mut self.rtts)?.filter(|_| now < self.on.end)
        {
            return Ok(next.min(self.on.end));
        }
        self.load.stop(now);
        (self.phase, self.on.end) = (Phase::Over, self.on.end.min(now));
        Ok(Time::NEVER)
    }
}
