//! Many first-in, first-out lists in one store, so that memory follows the total and not the sum
//! of each list's peak.

use super::Backlog;
use crate::net::wire::Segment;

#[derive(Clone, Copy, Default)]
pub struct SegmentList {
    head: usize,
    tail: usize,
    pub backlog: Backlog,
}

#[derive(Default)]
pub struct ListStore {
    /// Each with the index of the next in its list.
    links: Vec<(Option<Segment>, usize)>,
    free: Vec<usize>,
    backlog: Backlog,
}

impl ListStore {
    pub fn backlog(&self) -> Backlog {
        self.backlog
    }

    pub fn push(&mut self, segments: &mut SegmentList, segment: Segment) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.links.push((None, 0));
            self.links.len() - 1
        });
        match segments.backlog.packets {
            0 => segments.head = index,
            _ => self.links[segments.tail].1 = index,
        }
        segments.tail = index;
        segments.backlog += Backlog::of(&segment);
        self.backlog += Backlog::of(&segment);
        self.links[index].0 = Some(segment);
    }

    pub fn pop(&mut self, segments: &mut SegmentList) -> Option<Segment> {
        if segments.backlog.packets == 0 {
            return None;
        }
        let (segment, next) = &mut self.links[segments.head];
        let segment = segment.take()?;
        self.free.push(std::mem::replace(&mut segments.head, *next));
        segments.backlog -= Backlog::of(&segment);
        self.backlog -= Backlog::of(&segment);
        Some(segment)
    }
}
