//! Passing work to the worker that owns a port.

use super::port::Arrival;
use super::shard::{Handover, Job};
use super::{Network, PortId};
use crate::net::units::Time;
use crate::net::wire::{DropReason, Packet, Quote};

impl Network {
    /// The oldest piece of work that belongs to another worker.
    pub fn poll_handover(&mut self) -> Option<Handover> {
        self.handovers.pop_front()
    }

    pub fn handle_handover(&mut self, now: Time, Handover { to, job }: Handover) {
        match job {
            Job::Send(packet, arrival) => self.send(now, to, packet, arrival),
            Job::AnswerRequest(quote) => self.pass_request(now, to, quote),
        }
        self.agenda.publish_router_of(to);
    }

    /// Counts a handover that its owner had no room for.
    pub fn drop_handover(&mut self, Handover { to, job }: Handover) {
        if let Job::Send(packet, _) = job {
            self.ports[to].ledger.count_drops(DropReason::Handover, packet.segments());
            self.pool.give(packet.into_buffer());
        }
    }

    pub(super) fn hand_over(&mut self, to: PortId, packet: Packet, arrival: Arrival) {
        self.handovers.push_back(Handover { to, job: Job::Send(packet, arrival) });
    }

    pub(super) fn pass_request(&mut self, now: Time, to: PortId, quote: Quote) {
        if !self.shard.owns(to) {
            return self.handovers.push_back(Handover { to, job: Job::AnswerRequest(quote) });
        }
        self.ports[to].answer_request(now, quote, &mut self.pool);
        self.settle(now, to);
    }
}
