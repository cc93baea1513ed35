//! A first-in, first-out run of segments that knows its size.

use std::collections::VecDeque;

use derive_more::IntoIterator;

use super::Backlog;
use crate::net::wire::Segment;

#[derive(Default, IntoIterator)]
pub struct Lane {
    #[into_iterator]
    segments: VecDeque<Segment>,
    bytes: usize,
}

impl Lane {
    pub fn backlog(&self) -> Backlog {
        Backlog { packets: self.segments.len(), bytes: self.bytes }
    }

    pub fn is_empty(&self) -> bool {
        self.segments.is_empty()
    }

    pub fn front(&self) -> Option<&Segment> {
        self.segments.front()
    }

    pub fn push(&mut self, segment: Segment) {
        self.bytes += usize::from(segment.len);
        self.segments.push_back(segment);
    }

    pub fn pop(&mut self) -> Option<Segment> {
        self.segments.pop_front().inspect(|segment| self.bytes -= usize::from(segment.len))
    }

    pub fn pop_back(&mut self) -> Option<Segment> {
        self.segments.pop_back().inspect(|segment| self.bytes -= usize::from(segment.len))
    }
}

impl Extend<Segment> for Lane {
    fn extend<I: IntoIterator<Item = Segment>>(&mut self, segments: I) {
        segments.into_iter().for_each(|segment| self.push(segment));
    }
}
