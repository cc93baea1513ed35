//! A scenario's counters at one time.

use std::ops::Range;

use super::interval::Between;
use crate::net::host::transport::sender::Counters;
use crate::net::router::stats::PortStats;
use crate::net::units::{Span, Time};

/// Running totals, whose differences give the figures for any stretch of time.
#[derive(Clone, Copy, Debug, Default)]
pub struct Totals {
    pub counters: Counters,
    pub delivered_bytes: u64,
    pub window_seconds: f64,
    pub rtt_seconds: f64,
    pub rtts: u64,
    /// Whether the receiver has the whole of a fixed-size transfer.
    pub is_complete: bool,
}

/// The counters of a run at one time.
#[derive(Clone)]
pub struct Reading {
    pub at: Time,
    /// For each source, with when it starts and stops as far as is known.
    pub flows: Vec<(Range<Time>, Totals)>,
    pub links: Vec<PortStats>,
}

impl Reading {
    pub(super) fn totals<'a>(&'a self, flow: usize, earlier: &'a Self) -> Between<&'a Totals> {
        Between { before: &earlier.flows[flow].1, after: &self.flows[flow].1 }
    }

    /// For how much of the time since `earlier` a source was on.
    pub(super) fn time_on(&self, flow: usize, earlier: &Self) -> Span {
        let on = &self.flows[flow].0;
        self.at.min(on.end) - earlier.at.max(on.start)
    }
}
