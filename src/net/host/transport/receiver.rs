//! The receiving end of one connection.

use std::collections::BTreeSet;

use super::credit::{self, Credit};
use super::{Datagram, Feedback};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    /// Whether packets that come out of order are kept.
    pub caches: bool,
    pub credit: credit::Params,
}

pub struct Receiver {
    params: Params,
    credit: Credit,
    expected: u64,
    cached: BTreeSet<u64>,
}

impl Receiver {
    pub fn new(params: Params) -> Self {
        Self { params, credit: Credit::new(params.credit), expected: 0, cached: BTreeSet::new() }
    }

    /// The packets that it holds beyond a gap.
    pub fn held_ahead(&self) -> usize {
        self.cached.len()
    }

    /// Returns the ACK, and whether the packet was new and has been kept.
    pub fn handle_data(&mut self, data: &Datagram, was_marked: bool) -> (Datagram, bool) {
        // The sender is ahead only if this end has been restarted.
        if data.cumulative > self.expected {
            self.expected = data.cumulative;
            self.cached = self.cached.split_off(&self.expected);
        }
        let is_new = match data.sequence.checked_sub(self.expected) {
            Some(0) => {
                self.expected += 1;
                !self.cached.remove(&data.sequence)
            }
            Some(ahead) if self.params.caches && ahead < self.params.credit.most.into() => {
                self.cached.insert(data.sequence)
            }
            _ => false,
        };
        while self.cached.remove(&self.expected) {
            self.expected += 1;
        }
        let feedback = Feedback {
            was_marked,
            is_held: data.sequence < self.expected || self.cached.contains(&data.sequence),
            credit: self.credit.on_packet(self.expected, was_marked),
        };
        (Datagram { cumulative: self.expected, feedback: Some(feedback), ..*data }, is_new)
    }
}
