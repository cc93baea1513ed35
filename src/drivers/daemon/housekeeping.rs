//! The thread that makes scheduled changes, mends a device that has been down, ends an attachment
//! whose container has stopped, and logs for the workers.

use std::thread;
use std::time::{Duration, Instant};

use anyhow::Result;

use super::Control;
use crate::net::units::Time;
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;

/// Nothing announces that a namespace has lost its last process, or that a missing one is back.
const WATCH_INTERVAL: Duration = Duration::from_millis(200);

pub fn start(control: Control) -> Result<()> {
    let clock = Clock::start();
    let mut poller = Poller::new(clock)?;
    poller.add(&*control.changed, 0)?;
    // It ends when the daemon has stopped.
    let keep = move || -> Result<()> {
        loop {
            let _ = control.changed.read();
            let next_change = control.with(|running| {
                running.log_events();
                running.endpoints.devices.repair();
                let is_announced = running.endpoints.announce_to(&poller, 0);
                running.endpoints.watch_nodes();
                let must_look = running.reattach_gateways() || !is_announced;
                let next_look = must_look.then(|| Instant::now() + WATCH_INTERVAL);
                running.follow_schedule().into_iter().chain(next_look).min()
            })?;
            let from_now = |due: Instant| due.saturating_duration_since(Instant::now()).into();
            poller.wait(
                next_change.map_or(Time::NEVER, |due| clock.now() + from_now(due)),
                &mut Vec::new(),
            )?;
        }
    };
    thread::Builder::new().name("knee-housekeep".into()).spawn(keep)?;
    Ok(())
}
