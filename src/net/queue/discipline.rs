//! What every queue discipline is.

use derive_more::{Add, AddAssign, SubAssign};
use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::InnerQueue;
use super::average::Average;
use crate::net::keys::{Read, Section};
use crate::net::units::{Rate, Span, Time};
use crate::net::wire::{DropReason, Segment};

/// A discipline sees single segments, so a GSO packet cannot fare differently from its parts.
pub trait Discipline {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>);
    /// Returns `None` only when nothing is left.
    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<Segment>;
    fn backlog(&self) -> Backlog;
    /// For the statistics, if it has several queues with names.
    fn inner_queues(&self) -> Vec<(&'static str, InnerQueue)> {
        Vec::new()
    }

    /// Gives up every segment, with each flow's in order.
    fn into_segments(self: Box<Self>) -> Vec<Segment>;
}

/// The parameters of one kind of discipline, which the list in `kinds` finds as its `Params`.
pub trait Parameters: Sized {
    const HELP: &str;
    const DEFAULT_LIMIT: usize = 1000;

    /// The standard kinds have Linux's keys and defaults.
    fn read(keys: &mut Section<'_>, setting: Setting) -> Read<Self>;

    fn build(&self, mtu: usize, seed: u64) -> Box<dyn Discipline>;

    /// The length from which this segment would be discarded, if that is not the limit.
    fn discard_at(&self, _segment: &Segment) -> Option<usize> {
        None
    }
}

/// What a kind's defaults may depend on.
#[derive(Clone, Copy)]
pub struct Setting {
    pub limit: Backlog,
    pub mtu: usize,
}

/// What a discipline may know of its port, and where it puts what it drops.
pub struct Context<'a> {
    pub now: Time,
    pub limit: Backlog,
    pub mtu: usize,
    pub rate: Rate,
    /// The time to send `mtu` bytes.
    pub packet_time: Span,
    /// Whether steered flows need signals too, because their windows cannot hold them.
    pub signals_steered: bool,
    /// Whether it is a gateway's, where a sparse flow's delay comes before all else.
    pub hurries_sparse: bool,
    pub(super) random: &'a mut Pcg64Mcg,
    pub(super) average: &'a Average,
    pub(super) dropped: &'a mut Vec<(Segment, DropReason)>,
}

impl Context<'_> {
    pub fn average(&self) -> f64 {
        self.average.at(self.now)
    }

    /// A delay target below one packet's time would signal a queue that is as short as can be.
    pub fn at_least_a_packet(&self, target: Span) -> Span {
        target.max(self.packet_time)
    }

    pub fn bernoulli(&mut self, probability: f64) -> bool {
        probability > 0.0 && self.random.random::<f64>() < probability
    }

    pub fn drop(&mut self, segment: Segment, reason: DropReason) {
        self.dropped.push((segment, reason));
    }

    pub fn has_room(&self, backlog: Backlog, segment: &Segment) -> bool {
        !(backlog + Backlog::of(segment)).exceeds(self.limit)
    }

    /// Signals congestion: marks the segment if `may_mark` and it can be, and drops it otherwise.
    pub fn signal(&mut self, mut segment: Segment, may_mark: bool) -> Option<Segment> {
        if may_mark && segment.mark() {
            return Some(segment);
        }
        self.drop(segment, DropReason::Congestion);
        None
    }
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Add, AddAssign, SubAssign)]
pub struct Backlog {
    pub packets: usize,
    pub bytes: usize,
}

impl Backlog {
    pub fn of(segment: &Segment) -> Self {
        Self { packets: 1, bytes: segment.len.into() }
    }

    pub fn saturating_sub(self, other: Self) -> Self {
        Self {
            packets: self.packets.saturating_sub(other.packets),
            bytes: self.bytes.saturating_sub(other.bytes),
        }
    }

    pub fn exceeds(self, limit: Self) -> bool {
        self.packets > limit.packets || self.bytes > limit.bytes
    }
}
