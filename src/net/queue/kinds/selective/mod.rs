//! knee's own discipline, which joins the two papers. `docs/algorithms.md` gives the reasoning.
//!
//! The regeneration average says when the line is past its knee, a stream table says who is over a
//! fair share, and a governor lets one of those be signalled, as seldom as will hold the queue.

mod governor;
mod stream;

use governor::Governor;
use stream::{Stream, Survey};

use super::codel;
use crate::net::keys::{Read, Section};
use crate::net::queue::drr::{Drr, FlowQueue};
use crate::net::queue::{Backlog, Context, Discipline, Parameters, Setting};
use crate::net::wire::{DropReason, Segment, Steered};

const STREAMS: usize = 1024;
/// A flow may have any slot of its set, so two flows share one only when there are many.
const WAYS: usize = 8;
const DROP_BATCH: usize = 16;
/// With the queue at this many allowances, there is no time to be choosy about shares.
const STEEP: f64 = 4.0;
/// There are many flows if there is a queue of this many allowances, in which the streams hold only so many packets each.
const MANY_FLOWS_ALLOWANCES: f64 = 2.0;
const MANY_FLOWS_PACKETS: usize = 3;
/// A stream that is served last may queue this many allowances.
const DEAF_ALLOWANCES: f64 = 4.0;

/// It has no keys.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params;

impl Parameters for Params {
    const HELP: &str = "Signals only the flows that are over their share";
    const DEFAULT_LIMIT: usize = 10_240;

    fn read(_: &mut Section<'_>, _: Setting) -> Read<Self> {
        Ok(Self)
    }

    fn build(&self, mtu: usize, seed: u64) -> Box<dyn Discipline> {
        Box::new(Selective::new(mtu, seed))
    }
}

pub struct Selective {
    drr: Drr<Stream>,
    /// The hash of the flow in each slot. They are apart from the queues so that a set is one cache line.
    owners: Vec<u64>,
    survey: Survey,
    governor: Governor,
    responsive: ResponsiveBacklog,
}

/// What the streams that are not served last have queued.
#[derive(Clone, Copy, Default)]
struct ResponsiveBacklog {
    bytes: usize,
    streams: usize,
}

impl ResponsiveBacklog {
    fn of(queue: &FlowQueue<Stream>) -> Self {
        let bytes = if queue.goes_last { 0 } else { queue.backlog().bytes };
        Self { bytes, streams: usize::from(bytes > 0) }
    }

    fn replace(&mut self, old: Self, new: Self) {
        self.bytes = self.bytes + new.bytes - old.bytes;
        self.streams = self.streams + new.streams - old.streams;
    }
}

impl Selective {
    pub fn new(mtu: usize, seed: u64) -> Self {
        Self {
            drr: Drr::new(STREAMS, mtu, seed),
            owners: vec![0; STREAMS],
            survey: Survey::default(),
            governor: Governor::default(),
            responsive: ResponsiveBacklog::default(),
        }
    }

    /// A flow keeps its slot for as long as it has packets there, so it is never reordered.
    fn slot_for(&mut self, segment: &Segment) -> usize {
        let (hash, home) = self.drr.hash(segment);
        let set = home / WAYS * WAYS..home / WAYS * WAYS + WAYS;
        let queues = &mut self.drr.queues;
        if let Some(own) = set.clone().find(|&slot| self.owners[slot] == hash) {
            return own;
        }
        // While its home may hold a guest's packets, this flow may be that guest.
        let may_move = !queues[home].state.has_guest;
        let free = set.filter(|&slot| may_move && !queues[slot].is_listed());
        let Some(slot) = free.min_by_key(|&slot| queues[slot].state.recent_bytes()) else {
            queues[home].state.has_guest = true;
            return home;
        };
        (queues[slot].state, queues[slot].goes_last) = (Stream::default(), false);
        self.owners[slot] = hash;
        slot
    }

    /// Lets `change` act on one slot, and keeps the totals true.
    fn with_slot<T>(&mut self, slot: usize, change: impl FnOnce(&mut Drr<Stream>) -> T) -> T {
        let before = ResponsiveBacklog::of(&self.drr.queues[slot]);
        let result = change(&mut self.drr);
        self.responsive.replace(before, ResponsiveBacklog::of(&self.drr.queues[slot]));
        result
    }

    fn recount(&mut self) {
        self.responsive = ResponsiveBacklog::default();
        self.drr.queues.iter().for_each(|queue| {
            self.responsive.replace(ResponsiveBacklog::default(), ResponsiveBacklog::of(queue))
        });
    }

    /// A stream is over its share if it has had its share of the line, and holds more of the queue
    /// than most. So one with a long RTT is left to catch up, and no stream pays for
    /// another's queue.
    fn is_over_share(&self, queue: &FlowQueue<Stream>, allowance: f64) -> bool {
        let bytes = queue.backlog().bytes;
        let holds_most = bytes * self.responsive.streams >= self.responsive.bytes;
        match self.survey.has_had_share(&queue.state) {
            true => holds_most || bytes as f64 > allowance,
            false => holds_most && self.responsive.bytes as f64 > STEEP * allowance,
        }
    }

    /// With many flows the windows are as small as they go, and nobody holds much of the queue. Only a
    /// sender's last packets can be taken, so that it waits for a timeout.
    fn has_many_flows(&self, allowance: f64, mtu: usize) -> bool {
        self.responsive.bytes as f64 > MANY_FLOWS_ALLOWANCES * allowance
            && self.responsive.bytes <= MANY_FLOWS_PACKETS * mtu * self.responsive.streams
    }
}

impl Discipline for Selective {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>) {
        if self.survey.take_if_due(&mut self.drr, context) {
            self.recount();
        }
        let (slot, len) = (self.slot_for(&segment), segment.len);
        let queue = &mut self.drr.queues[slot];
        queue.state.note_arrival(len);
        if queue.goes_last
            && queue.backlog().bytes as f64 > DEAF_ALLOWANCES * self.survey.allowance(context)
        {
            return context.drop(segment, DropReason::Congestion);
        }
        // What the filter does not catch costs its flow nothing of its turn, so it stays first.
        if !queue.state.has_passed_filter() {
            queue.deficit += i64::from(len) * i64::from(queue.backlog().packets > 0);
        }
        if context.hurries_sparse {
            self.drr.hurry(slot);
        }
        self.with_slot(slot, |drr| drr.push(slot, segment));
        if self.drr.backlog().exceeds(context.limit) {
            self.drr.shed_overflow(DROP_BATCH, context, |_| {});
            self.recount();
        }
    }

    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<Segment> {
        loop {
            let now = context.now;
            let Some(slot) = self.drr.turn() else {
                self.governor.note_idle(now);
                return None;
            };
            let allowance = self.survey.allowance(context);
            let is_due = self.governor.is_due(now, self.responsive.bytes as f64, allowance)
                && context.average() >= 1.0;
            let queue = &self.drr.queues[slot];
            let is_picked = is_due
                && !queue.goes_last
                && (queue.state.may_be_signalled(now) && self.is_over_share(queue, allowance)
                    || self.has_many_flows(allowance, context.mtu)
                        && self.survey.offers_share(&queue.state));

            let mut segment = self.with_slot(slot, |drr| drr.pop(slot))?;
            let backlog = self.drr.backlog();
            let queue = &mut self.drr.queues[slot];
            queue.state.has_guest &= queue.backlog().packets > 0;
            let steered = segment.packet.steered;
            let is_steered = steered.is_some_and(|it| it.is_held);
            let is_excess = self.responsive.bytes as f64 > allowance
                && queue.backlog().bytes > MANY_FLOWS_PACKETS * context.mtu;
            if !is_excess {
                queue.state.note_heeding();
            }
            if is_picked && !is_steered {
                self.governor.note_signal(now);
                if !queue.state.heeds_marks(now, now - segment.arrived) || !segment.mark() {
                    queue.state.note_drop(now, now - segment.arrived);
                    context.drop(segment, DropReason::Congestion);
                    continue;
                }
            }
            // The governor is too gentle for more flows than the path has room for.
            if is_steered && (context.signals_steered || steered.is_some_and(|it| it.is_stuck)) {
                let codel = &mut queue.state.codel;
                match codel.judge(segment, backlog, &codel::Params::USUAL, context) {
                    Some(kept) => segment = kept,
                    None => continue,
                }
            } else {
                queue.state.codel.note_empty();
            }
            queue.state.note_departure(segment.len);
            let cost = steered.map_or(Steered::PLAIN_COST, |it| it.cost);
            queue.deficit -=
                i64::from(segment.len) * i64::from(cost) / i64::from(Steered::PLAIN_COST);
            return Some(segment);
        }
    }

    fn backlog(&self) -> Backlog {
        self.drr.backlog()
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        self.drr.into_segments()
    }
}
