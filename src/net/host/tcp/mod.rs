//! TCP as Linux has it, for the simulator. It counts in segments, which are all of one size.

mod bbr;
mod control;
mod cubic;
mod hystart;
mod policing;
mod receiver;
mod recovery;
mod rtt;
mod scoreboard;
mod sender;
#[cfg(test)]
mod tests;

use std::ops::Range;

use arrayvec::ArrayVec;
pub use receiver::Receiver;
pub use sender::{Params, Sender};

use crate::net::units::Time;

/// What fits beside the timestamps.
pub const MOST_BLOCKS: usize = 3;

#[derive(Clone, Copy, Debug)]
pub struct Data {
    pub sequence: u64,
    pub is_ect: bool,
    pub has_cwr: bool,
    pub timestamp: u32,
    pub echo: u32,
}

#[derive(Clone, Debug, Default)]
pub struct Ack {
    pub cumulative: u64,
    /// The latest first. If that one lies under `cumulative` or within the second, it reports a
    /// duplicate (RFC 2883).
    pub blocks: ArrayVec<Range<u64>, MOST_BLOCKS>,
    pub window: u64,
    pub has_ece: bool,
    pub timestamp: u32,
    pub echo: u32,
}

impl Ack {
    fn reports_duplicate(&self) -> bool {
        let is_within = |first: &Range<u64>| {
            self.blocks.get(1).is_some_and(|second| second.contains(&first.start))
        };
        self.blocks.first().is_some_and(|first| first.end <= self.cumulative || is_within(first))
    }
}

/// The timestamp clock ticks each millisecond, and wraps.
pub fn timestamp_of(now: Time) -> u32 {
    (now.since_start().as_nanos() / 1_000_000 + 1) as u32
}

fn is_before(timestamp: u32, other: u32) -> bool {
    (timestamp.wrapping_sub(other) as i32) < 0
}
