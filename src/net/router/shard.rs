//! A router spread over several workers. Each has a [`Network`], and owns some of its ports.

use super::PortId;
use super::port::Arrival;
use crate::net::wire::{Packet, Quote};

#[derive(Clone, Copy, Debug)]
pub struct Shard {
    pub index: usize,
    pub count: usize,
}

impl Shard {
    pub const WHOLE: Self = Self { index: 0, count: 1 };

    pub fn owner_of(self, port: PortId) -> usize {
        port % self.count
    }

    pub(super) fn owns(self, port: PortId) -> bool {
        self.count == 1 || self.owner_of(port) == self.index
    }
}

/// Work for a port that another worker owns.
#[derive(Debug)]
pub struct Handover {
    pub(super) to: PortId,
    pub(super) job: Job,
}

#[derive(Debug)]
pub(super) enum Job {
    Send(Packet, Arrival),
    AnswerRequest(Quote),
}

impl Handover {
    pub fn port(&self) -> PortId {
        self.to
    }

    /// The size of the buffer that goes with it.
    pub fn footprint(&self) -> usize {
        match &self.job {
            Job::Send(packet, _) => packet.footprint(),
            Job::AnswerRequest(_) => 0,
        }
    }
}
