//! What sends the traffic of a live source, and what it has to work with.

use anyhow::Result;
use std::collections::HashMap;
use std::net::IpAddr;

use crate::drivers::launch::{Children, Place};
use crate::drivers::testbed::Testbed;
use crate::net::router::Histogram;
use crate::net::router::stats::{Stats, Tally};
use crate::net::units::Time;
use crate::net::wire::Flow;
use crate::results::interval::Between;
use crate::results::reading::Totals;
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;

/// What a source may use while it runs.
pub struct LoadContext<'a, 'supervisor> {
    pub testbed: &'a mut Testbed<'supervisor>,
    pub clock: Clock,
    pub poller: &'a Poller,
    /// What to add its sockets to the poller with.
    pub token: usize,
}

/// Where a source's two ends run, the sender's first.
pub struct Placement {
    pub places: [Place; 2],
    /// The sender's own, and the receiver's host's.
    pub addresses: [IpAddr; 2],
}

pub trait Load {
    fn start(&mut self, context: &mut LoadContext<'_, '_>) -> Result<()>;

    /// Called when a socket is ready or the time has come. Returns when it next must be, or
    /// nothing if the source has ended.
    fn serve(
        &mut self,
        context: &mut LoadContext<'_, '_>,
        rtts: &mut Histogram,
    ) -> Result<Option<Time>>;

    fn stop(&mut self, now: Time);

    fn totals(&mut self, now: Time, rows: &FlowIntervals<'_>) -> Totals;

    /// Whether its process has, if it has one.
    fn has_ended(&self, _: &Children) -> bool {
        false
    }

    fn has_failed(&self) -> bool {
        false
    }
}

/// What each port's flows have done since the last reading, by source address.
pub struct FlowIntervals<'a>(HashMap<IpAddr, Vec<FlowAtPort<'a>>>);
type FlowAtPort<'a> = (&'a str, Flow, Between<Tally>);

impl<'a> FlowIntervals<'a> {
    pub fn of(samples: Between<&'a Stats>) -> Self {
        let mut rows = HashMap::<_, Vec<_>>::new();
        for (port, interval) in samples.ports() {
            for (flow, tally) in
                interval.flows().filter_map(|(row, tally)| Some((row.flow()?, tally)))
            {
                rows.entry(flow.src).or_default().push((port, flow, tally));
            }
        }
        Self(rows)
    }

    pub fn from(&self, src: IpAddr) -> impl Iterator<Item = &FlowAtPort<'a>> {
        self.0.get(&src).into_iter().flatten()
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
