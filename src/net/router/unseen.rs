//! The accounts of packets that a driver has passed without the core, and when it may.

use super::passing::Passed;
use super::{Network, PortId};
use crate::net::units::Time;

impl Network {
    /// The packets that have come to a port. A GSO packet is one.
    pub fn arrivals(&self, port: PortId) -> u64 {
        self.ports[port].ledger.arrivals
    }

    /// Whether a packet that passed the port now would overtake none of its flow, and be missed
    /// by no capture and no fault.
    pub fn may_be_passed(&self, port: PortId) -> bool {
        let port = &self.ports[port];
        let is_clear = match port.params.acts_on_packets() {
            true => port.ledger.changeover.is_over() && !port.line.has_passers(),
            false => port.ledger.held_bytes() == 0,
        };
        is_clear && port.ledger.sink.is_none() && self.disruptions.is_empty()
    }

    pub fn count_passed(&mut self, from: PortId, to: PortId, passed: Passed) {
        let counters = &mut self.ports[from].ledger.counters;
        counters.rx_packets += passed.by_codepoint.iter().sum::<u64>();
        counters.rx_bytes += passed.bytes;
        self.ports[to].ledger.count_passed(passed);
    }

    /// Notes that for a while, packets that a port should have had went by it.
    pub fn note_failed_open(&mut self, now: Time, port: PortId) {
        let port = &mut self.ports[port];
        port.ledger.counters.fail_opens += 1;
        port.steering.iter_mut().for_each(|steering| steering.note_gap(now));
    }
}
