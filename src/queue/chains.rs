//! Many first-in, first-out lists in one store, so that memory follows the total and not the sum
//! of each list's peak.

use super::Backlog;
use crate::wire::Segment;

#[derive(Clone, Copy, Default)]
pub struct Chain {
    head: usize,
    tail: usize,
    pub backlog: Backlog,
}

#[derive(Default)]
pub struct Chains {
    /// Each with the index of the next in its chain.
    links: Vec<(Option<Segment>, usize)>,
    free: Vec<usize>,
    backlog: Backlog,
}

impl Chains {
    pub fn backlog(&self) -> Backlog {
        self.backlog
    }

    pub fn push(&mut self, chain: &mut Chain, segment: Segment) {
        let index = self.free.pop().unwrap_or_else(|| {
            self.links.push((None, 0));
            self.links.len() - 1
        });
        match chain.backlog.packets {
            0 => chain.head = index,
            _ => self.links[chain.tail].1 = index,
        }
        chain.tail = index;
        chain.backlog += Backlog::of(&segment);
        self.backlog += Backlog::of(&segment);
        self.links[index].0 = Some(segment);
    }

    pub fn pop(&mut self, chain: &mut Chain) -> Option<Segment> {
        if chain.backlog.packets == 0 {
            return None;
        }
        let (segment, next) = &mut self.links[chain.head];
        let segment = segment.take()?;
        self.free.push(std::mem::replace(&mut chain.head, *next));
        chain.backlog -= Backlog::of(&segment);
        self.backlog -= Backlog::of(&segment);
        Some(segment)
    }
}
