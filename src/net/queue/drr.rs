//! Flow queues served by deficit round robin, with new flows first (RFC 8290 §4).

use std::collections::VecDeque;

use super::lists::{ListStore, SegmentList};
use super::{Backlog, Context};
use crate::net::streams::FlowHasher;
use crate::net::wire::{DropReason, Flow, Segment};

/// In the order in which they are served.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum List {
    New,
    Old,
    Last,
}

#[derive(Default)]
pub struct FlowQueue<T> {
    segments: SegmentList,
    pub deficit: i64,
    is_listed: bool,
    /// Whether its turns come after everyone else's.
    pub goes_last: bool,
    pub state: T,
}

impl<T> FlowQueue<T> {
    pub fn backlog(&self) -> Backlog {
        self.segments.backlog
    }

    pub fn is_listed(&self) -> bool {
        self.is_listed
    }
}

pub struct Drr<T> {
    /// Empty until the first packet, so that an idle port costs nothing.
    pub queues: Vec<FlowQueue<T>>,
    size: usize,
    quantum: i64,
    store: ListStore,
    lists: [VecDeque<usize>; 3],
    /// Listed queues that may use what is left of their quantum at once.
    hurried: VecDeque<usize>,
    hasher: FlowHasher,
    /// The segments of a GSO packet come one after another.
    last_hashed: Option<(Flow, u64)>,
}

impl<T: Default> Drr<T> {
    pub fn new(size: usize, quantum: usize, seed: u64) -> Self {
        Self {
            queues: Vec::new(),
            size,
            quantum: quantum as i64,
            store: ListStore::default(),
            lists: Default::default(),
            hurried: VecDeque::new(),
            hasher: FlowHasher::new(seed),
            last_hashed: None,
        }
    }

    pub fn backlog(&self) -> Backlog {
        self.store.backlog()
    }

    /// The hash of a segment's flow, and the queue that it points to.
    pub fn hash(&mut self, segment: &Segment) -> (u64, usize) {
        if self.queues.is_empty() {
            self.queues.resize_with(self.size, Default::default);
        }
        let flow = segment.headers().flow;
        let known = self.last_hashed.filter(|(last, _)| *last == flow);
        let hash = known.map_or_else(|| self.hasher.hash(&flow), |(_, hash)| hash);
        self.last_hashed = Some((flow, hash));
        (hash, (((hash >> 32) * self.size as u64) >> 32) as usize)
    }

    pub fn push(&mut self, index: usize, segment: Segment) {
        let queue = &mut self.queues[index];
        self.store.push(&mut queue.segments, segment);
        if !std::mem::replace(&mut queue.is_listed, true) {
            queue.deficit = self.quantum;
            self.lists[if queue.goes_last { List::Last } else { List::New } as usize]
                .push_back(index);
        }
    }

    /// Before a push. A sparse flow that sends more often than the turns go round is never new, and
    /// would otherwise wait for a whole round.
    pub fn hurry(&mut self, index: usize) {
        let queue = &self.queues[index];
        if queue.is_listed && !queue.goes_last && queue.backlog().packets == 0 {
            self.hurried.push_back(index);
        }
    }

    pub fn pop(&mut self, index: usize) -> Option<Segment> {
        self.store.pop(&mut self.queues[index].segments)
    }

    /// The queue whose turn it is. It has a segment, whose length the caller takes off its deficit.
    pub fn turn(&mut self) -> Option<usize> {
        while let Some(&index) = self.hurried.front() {
            if self.queues[index].deficit > 0 && self.queues[index].backlog().packets > 0 {
                return Some(index);
            }
            self.hurried.pop_front();
        }
        loop {
            let list = [List::New, List::Old, List::Last]
                .into_iter()
                .find(|&list| !self.lists[list as usize].is_empty())?;
            let index = self.lists[list as usize][0];
            let queue = &mut self.queues[index];
            if queue.deficit > 0 && queue.segments.backlog.packets > 0 {
                return Some(index);
            }
            self.lists[list as usize].pop_front();
            if queue.deficit <= 0 {
                queue.deficit += self.quantum;
            } else if list != List::New {
                // A new flow that empties passes through the old list, or it could stay new for ever.
                queue.is_listed = false;
                continue;
            }
            self.lists[if queue.goes_last { List::Last } else { List::Old } as usize]
                .push_back(index);
        }
    }

    /// Puts a queue that no longer goes last back among the others, without waiting for its turn.
    pub fn restore(&mut self, index: usize) {
        let [_, old, last] = &mut self.lists;
        old.extend(
            last.iter().position(|&other| other == index).and_then(|place| last.remove(place)),
        );
    }

    /// Drops from the head of the fattest queue until the limit is kept: up to half of it, or
    /// `batch` segments, for each search (RFC 8290 §4.1).
    /// `note_drop` is given the state of each dropped segment's queue.
    pub fn shed_overflow(
        &mut self,
        batch: usize,
        context: &mut Context<'_>,
        note_drop: fn(&mut T),
    ) {
        while self.backlog().exceeds(context.limit)
            && let Some(fattest) = self
                .lists
                .iter()
                .flatten()
                .copied()
                .max_by_key(|&index| self.queues[index].backlog().bytes)
        {
            for _ in 0..self.queues[fattest].backlog().packets.div_ceil(2).min(batch) {
                self.pop(fattest)
                    .into_iter()
                    .for_each(|segment| context.drop(segment, DropReason::QueueFull));
                note_drop(&mut self.queues[fattest].state);
            }
        }
    }

    pub fn into_segments(mut self) -> Vec<Segment> {
        let mut all = Vec::new();
        for index in 0..self.queues.len() {
            all.extend(std::iter::from_fn(|| self.pop(index)));
        }
        all
    }
}
