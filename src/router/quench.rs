//! When to send ICMP source quench (ATN, §2.2; RFC 792).

use crate::units::{RateLimiter, Time};
use crate::wire::{DropReason, Segment, icmp};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    /// The number of waiting packets from which an arrival is quenched.
    pub at: Option<usize>,
    pub on_discard: bool,
    pub max_per_second: u32,
}

pub struct Quench {
    params: Params,
    limiter: RateLimiter,
}

impl Quench {
    pub fn new(params: Params) -> Self {
        Self { params, limiter: RateLimiter::per_second(params.max_per_second, 1) }
    }

    pub fn on_arrival(&mut self, now: Time, segment: &Segment, waiting: usize) -> bool {
        self.params.at.is_some_and(|at| waiting >= at) && self.allow(now, segment)
    }

    pub fn on_discard(&mut self, now: Time, segment: &Segment, reason: DropReason) -> bool {
        self.params.on_discard && reason != DropReason::ControlLaneFull && self.allow(now, segment)
    }

    /// IPv6 has no quench, and forbids an error for a congestion drop (RFC 4443 §3.1).
    fn allow(&mut self, now: Time, segment: &Segment) -> bool {
        segment.headers().is_ipv4() && icmp::may_report(&segment.packet) && self.limiter.allow(now)
    }
}
