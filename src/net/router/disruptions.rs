//! Faults of connections, which act on packets as they come from an endpoint.

use std::collections::{BTreeSet, HashSet};

use crate::net::rules::Filter;
use crate::net::units::{Span, Time};
use crate::net::wire::tcp::Header;
use crate::net::wire::{DropReason, Flow, Packet};

/// For so long a reset ends each older connection that sends. The driver has the idle ones send.
const RESET_TIME: Span = Span::secs(1);
/// Of the connections that open in that time. One more ends it, since they could not be told apart.
const MOST_SPARED: usize = 1 << 16;
const MOST_RESETS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum DisruptionKind {
    Reset,
    Refuse,
    Offline,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Disruption {
    pub kind: DisruptionKind,
    pub filter: Filter,
    /// By which [`Disruptions::take_met`] tells of it.
    pub name: String,
}

#[derive(Default)]
pub struct Disruptions {
    lasting: Vec<Disruption>,
    resets: Vec<Reset>,
    met: BTreeSet<String>,
}

struct Reset {
    disruption: Disruption,
    until: Time,
    spared: HashSet<Flow>,
}

impl Disruptions {
    #[inline]
    pub fn is_empty(&self) -> bool {
        self.lasting.is_empty() && self.resets.is_empty()
    }

    /// Replaces those that last.
    pub fn set_lasting(&mut self, mut lasting: Vec<Disruption>) {
        // Nothing answers through a pulled cable.
        lasting.sort_by_key(|disruption| disruption.kind != DisruptionKind::Offline);
        self.lasting = lasting;
    }

    pub fn begin_reset(&mut self, now: Time, disruption: Disruption) {
        self.resets.retain(|reset| reset.disruption != disruption);
        self.resets.truncate(MOST_RESETS);
        self.resets
            .insert(0, Reset { disruption, until: now + RESET_TIME, spared: HashSet::new() });
    }

    /// The names of those that have met a packet since the last call.
    pub fn take_met(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.met)
    }

    pub(super) fn judge(&mut self, now: Time, packet: &Packet) -> Option<DropReason> {
        self.resets.retain(|reset| now < reset.until && reset.spared.len() < MOST_SPARED);
        let (flow, header) = (packet.headers().flow, Header::of(packet).filter(|it| !it.is_reset));
        if header.is_some_and(|header| header.is_syn) {
            self.resets.iter_mut().for_each(|reset| _ = reset.spared.insert(flow));
        }
        let resets = self.resets.iter().filter(|reset| !reset.spared.contains(&flow));
        let reason = |disruption: &Disruption| match disruption.kind {
            _ if !disruption.filter.takes(packet) => None,
            DisruptionKind::Offline => Some(DropReason::Offline),
            DisruptionKind::Refuse => {
                header.filter(|it| it.is_syn && it.ack.is_none()).map(|_| DropReason::Refused)
            }
            DisruptionKind::Reset => header.map(|_| DropReason::Reset),
        };
        let mut all = self.lasting.iter().chain(resets.map(|reset| &reset.disruption));
        let (reason, name) = all.find_map(|it| Some((reason(it)?, &it.name)))?;
        if !self.met.contains(name) {
            self.met.insert(name.clone());
        }
        Some(reason)
    }
}
