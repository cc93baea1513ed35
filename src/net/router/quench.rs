//! When to send ICMP source quench (ATN, §2.2; RFC 792).

use crate::net::keys::{Read, Section, value};
use crate::net::units::{RateLimiter, Time};
use crate::net::wire::{DropReason, Segment, icmp};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    /// The number of waiting packets from which an arrival is quenched.
    pub at: Option<usize>,
    pub on_discard: bool,
    pub max_per_second: u32,
}

impl Params {
    /// `limit` is the queue's.
    pub fn read(section: &mut Section<'_>, limit: usize) -> Read<Option<Self>> {
        let enabled = section.or("enabled", false, value::boolean)?;
        let params = Self {
            at: section.or(
                "at",
                Some(limit.div_ceil(2)),
                value::unless("never", value::whole_depth(limit)),
            )?,
            on_discard: section.or("on_discard", true, value::boolean)?,
            max_per_second: section.or("max_per_second", 10, value::integer(1..=1_000_000))?,
        };
        if enabled && params.at.is_none() && !params.on_discard {
            return Err(section
                .fault("on_discard", "with this off and `at` never, no quench would be sent"));
        }
        Ok(enabled.then_some(params))
    }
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
