//! How long the line takes over each segment.

use std::sync::Arc;

use super::Rates;
use super::trace::{Playhead, Trace};
use crate::net::units::{Rate, Span, Time};

#[derive(Clone, Debug, Default, PartialEq)]
pub enum Capacity {
    /// Sending takes no time.
    #[default]
    Unshaped,
    Rate(Rate),
    /// Mahimahi's delivery opportunities.
    Trace(Arc<Trace>),
    Rates(Arc<Rates>),
}

impl Capacity {
    pub fn mean_rate(&self) -> Option<Rate> {
        match self {
            Self::Unshaped => None,
            Self::Rate(rate) => Some(*rate),
            Self::Trace(trace) => Some(trace.mean_rate()),
            Self::Rates(rates) => Some(rates.mean_rate()),
        }
    }

    pub fn is_trace(&self) -> bool {
        matches!(self, Self::Trace(_) | Self::Rates(_))
    }

    /// How much of the line a packet of `size` uses up, given that sending it takes `time`.
    pub(super) fn cost_of(&self, size: u32, time: Span) -> Span {
        match self {
            Self::Trace(trace) => trace.mean_time_for(size),
            Self::Rates(rates) => rates.mean_time_for(size),
            _ => time,
        }
    }
}

/// What the link layer adds to a packet.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Framing {
    pub overhead: u16,
    pub min_size: u16,
}

impl Framing {
    pub fn size_of(self, ip_len: u16) -> u32 {
        (u32::from(ip_len) + u32::from(self.overhead)).max(self.min_size.into())
    }
}

/// What carries over from one segment to the next.
pub struct Serializer {
    /// The fraction of a nanosecond.
    remainder: u64,
    began: Time,
    playhead: Playhead,
    /// How far a trace of rates has been used.
    done: u128,
}

impl Serializer {
    pub fn new(now: Time) -> Self {
        Self { remainder: 0, began: now, playhead: Playhead::new(now), done: 0 }
    }

    /// An idle line earns no credit.
    pub fn note_idle(&mut self) {
        self.remainder = 0;
    }

    /// When a line that is free at `now` can begin to send.
    pub fn next_opportunity(&mut self, capacity: &Capacity, now: Time) -> Time {
        match capacity {
            Capacity::Trace(trace) => self.playhead.next_opportunity(trace, now),
            Capacity::Rates(rates) => self.began + rates.next_opportunity(now - self.began),
            _ => now,
        }
    }

    /// What a line that was never idle would have used up by `now`.
    pub fn offered(&self, capacity: &Capacity, now: Time) -> Span {
        match capacity {
            Capacity::Trace(trace) => self.playhead.offered(trace, now),
            Capacity::Rates(rates) => rates.offered(now - self.began),
            _ => now - self.began,
        }
    }

    pub fn time_for(&mut self, capacity: &Capacity, now: Time, size: u32) -> Span {
        match capacity {
            Capacity::Unshaped => Span::ZERO,
            Capacity::Rate(rate) => rate.time_carrying(size, &mut self.remainder),
            Capacity::Trace(trace) => self.playhead.send(trace, now, size) - now,
            Capacity::Rates(rates) => {
                self.began + rates.send(&mut self.done, now - self.began, size) - now
            }
        }
    }
}
