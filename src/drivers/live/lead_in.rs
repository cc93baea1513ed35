//! The time before a run's clock starts, in which its commands load and make their connections.

use std::time::{Duration, Instant};

use anyhow::Result;

use super::load::{FlowIntervals, LoadContext};
use super::sources::Source;
use crate::config::scenario::{Program, Scenario};
use crate::drivers::testbed::{Stop, Testbed};
use crate::net::router::stats::{Listing, Stats};
use crate::net::units::{Span, Time};
use crate::results::interval::Between;
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;

const FIRST_DATA_TIMEOUT: Duration = Duration::from_secs(15);
const LOOK_INTERVAL: Duration = Duration::from_millis(5);
/// A first flight of data is this much within so long, which few handshakes are.
const FLIGHT: (u64, Duration) = (8_000, Duration::from_millis(200));
/// Or else a slow sender has sent this much in all.
const TRICKLE: u64 = 32_000;

/// Starts the commands, and waits until those that start at zero are sending data or have ended.
/// The later ones will be started as much before their times as that took. Returns what cut
/// the wait short, if anything did.
pub fn await_data(
    scenario: &Scenario,
    sources: &mut [Source],
    testbed: &mut Testbed<'_>,
) -> Result<Option<Stop>> {
    let clock = Clock::start();
    let context = &mut LoadContext { testbed, clock, poller: &Poller::new(clock)?, token: 0 };
    let is_command =
        |&index: &usize| matches!(scenario.sources[index].program, Program::Commands(_));
    let commands = Vec::from_iter((0..sources.len()).filter(is_command));
    let first = commands.iter().filter(|&&index| sources[index].on.start == Time::ZERO);
    // Each with its readings of the last flight's time.
    let mut awaited = Vec::from_iter(first.map(|&index| (index, vec![(Instant::now(), 0)])));
    let (start, mut latest) = (Instant::now(), Stats::default());
    while !awaited.is_empty() && start.elapsed() < FIRST_DATA_TIMEOUT {
        for &index in &commands {
            if sources[index].on.start <= Time::ZERO + start.elapsed().into() {
                sources[index].launch(context)?;
            }
        }
        if let stop @ Some(_) = context.testbed.wait(Some(LOOK_INTERVAL))? {
            return Ok(stop);
        }
        let stats = context.testbed.control().stats(Listing { flows: usize::MAX, streams: 0 })?;
        let before = &std::mem::replace(&mut latest, stats).with_ports_of(&latest);
        let rows = FlowIntervals::of(Between { before, after: &latest });
        awaited.retain_mut(|(index, readings)| {
            let source = &mut sources[*index];
            let bytes = source.load.totals(Time::ZERO, &rows).delivered_bytes;
            let has_data = bytes >= TRICKLE || bytes - readings[0].1 >= FLIGHT.0;
            readings.retain(|(at, _)| at.elapsed() < FLIGHT.1);
            readings.push((Instant::now(), bytes));
            !has_data && !source.load.has_ended(&context.testbed.children)
        });
    }
    let lead = Span::from(start.elapsed());
    for index in commands {
        sources[index].launches_at = Time::ZERO + (sources[index].on.start.since_start() - lead);
    }
    Ok(None)
}
