//! Packets that need nothing of a bridged port, and that its driver may pass without the core.

use super::{Network, PortId, PortParams};
use crate::net::rules::Filter;

/// Which of the packets that are bridged from one port to another need the core.
#[derive(Clone, Debug, PartialEq)]
pub struct Selection {
    /// Those that any of these takes.
    pub wanted: Vec<Filter>,
    /// What this does not take is counted as `bypassed`.
    pub only: Option<Filter>,
}

/// Packets that the core has not seen, counted by segment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Passed {
    pub by_codepoint: [u64; 4],
    pub bytes: u64,
    pub bypassed: u64,
    pub failed_open: u64,
}

impl Selection {
    pub fn everything() -> Self {
        Self { wanted: vec![Filter::default()], only: None }
    }

    pub fn between(from: &PortParams, to: &PortParams) -> Self {
        let busy = [(to, to.acts_on_packets()), (from, from.acts_on_replies())];
        let busy = busy.into_iter().filter(|(_, acts)| *acts);
        let mut wanted =
            Vec::from_iter(busy.map(|(port, _)| port.rules.only.clone().unwrap_or_default()));
        wanted.extend(from.to_other_nodes.clone());
        wanted.dedup();
        Self { wanted, only: to.rules.only.clone() }
    }
}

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
    pub fn note_failed_open(&mut self, port: PortId) {
        let port = &mut self.ports[port];
        port.ledger.counters.fail_opens += 1;
        port.steering.iter_mut().for_each(|steering| steering.note_gap());
    }
}
