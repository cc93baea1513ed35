//! A worker's side of its attachments' gates: opening them in order, and taking in their counts.

use std::collections::BTreeMap;

use crate::net::router::{Network, PortId};
use crate::net::units::{Span, Time};
use crate::sys::bpf::Gate;

/// Packets that have been missing for this long were lost on their way to the port.
const LOST_AFTER: Span = Span::millis(100);

#[derive(Default)]
pub struct Gates {
    /// By the port that their packets leave by.
    all: BTreeMap<PortId, Kept>,
    opening: Vec<Opening>,
}

struct Kept {
    gate: Gate,
    from: PortId,
    /// Added to the port's arrivals, it gives the diverted packets that are accounted for.
    correction: u64,
}

struct Opening {
    port: PortId,
    since: Time,
    least_missing: u64,
}

impl Gates {
    pub fn add(&mut self, from: PortId, to: PortId, gate: Gate, network: &Network) {
        self.all.insert(to, Kept { gate, from, correction: network.arrivals(to).wrapping_neg() });
    }

    pub fn retain(&mut self, ports: &[PortId]) {
        self.all.retain(|port, _| ports.contains(port));
    }

    /// Until [`Self::begin_to_open`], all of the port's packets come to the core.
    pub fn close(&mut self, port: PortId) {
        self.opening.retain(|opening| opening.port != port);
        self.all.get(&port).inspect(|kept| kept.gate.close());
    }

    pub fn close_all(&mut self) {
        self.opening.clear();
        self.all.values().for_each(|kept| kept.gate.close());
    }

    pub fn begin_to_open(&mut self, now: Time) {
        let closed = self.all.iter().filter(|(_, kept)| !kept.gate.is_open());
        let opening = |(&port, _)| Opening { port, since: now, least_missing: u64::MAX };
        self.opening = closed.map(opening).collect();
    }

    /// For the end of a turn that has left nothing unread.
    #[inline]
    pub fn open_those_that_can(&mut self, now: Time, network: &Network) {
        self.opening.retain_mut(|opening| {
            let Some(kept) = self.all.get_mut(&opening.port) else { return false };
            let seen = kept.account(now, network.arrivals(opening.port), opening);
            !(network.may_be_passed(opening.port) && kept.gate.open_at(seen))
        });
    }

    /// Notes that a port's device has nothing more to read. If it had failed open, gives both of the
    /// ports that packets went by.
    #[inline]
    pub fn note_drained(&self, port: PortId) -> Option<[PortId; 2]> {
        self.all.get(&port).filter(|kept| kept.gate.note_drained()).map(|kept| [port, kept.from])
    }

    pub fn count_passed(&self, network: &mut Network) {
        for (&to, Kept { gate, from, .. }) in &self.all {
            network.count_passed(*from, to, gate.take_passed());
        }
    }
}

impl Kept {
    /// The kernel may drop a diverted packet, or split it into several.
    fn account(&mut self, now: Time, arrivals: u64, opening: &mut Opening) -> u64 {
        let diverted = self.gate.diverted();
        let mut seen = arrivals.wrapping_add(self.correction).min(diverted);
        opening.least_missing = opening.least_missing.min(diverted - seen);
        if now - opening.since >= LOST_AFTER {
            seen += std::mem::replace(&mut opening.least_missing, u64::MAX);
            opening.since = now;
        }
        self.correction = seen.wrapping_sub(arrivals);
        seen
    }
}
