//! Faults of connections, which act on packets as they come from an endpoint.

use std::collections::{BTreeSet, HashSet};

use super::ingress::{self, Decision};
use super::port::Arrival;
use super::{Network, PortId};
use crate::net::rules::{Ending, Filter};
use crate::net::units::{Span, Time};
use crate::net::wire::ending::Bare;
use crate::net::wire::tcp::{Header, flag};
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
    /// By which [`Network::take_disruptions_met`] tells of it.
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

    fn judge(&mut self, now: Time, packet: &Packet) -> Option<DropReason> {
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

impl Network {
    /// Replaces those that last.
    pub fn set_disruptions(&mut self, mut lasting: Vec<Disruption>) {
        // Nothing answers through a pulled cable.
        lasting.sort_by_key(|disruption| disruption.kind != DisruptionKind::Offline);
        self.disruptions.lasting = lasting;
    }

    pub fn reset_connections(&mut self, now: Time, disruption: Disruption) {
        let resets = &mut self.disruptions.resets;
        resets.retain(|reset| reset.disruption != disruption);
        resets.truncate(MOST_RESETS);
        resets.insert(0, Reset { disruption, until: now + RESET_TIME, spared: HashSet::new() });
    }

    /// The names of those that have met a packet since the last call.
    pub fn take_disruptions_met(&mut self) -> BTreeSet<String> {
        std::mem::take(&mut self.disruptions.met)
    }

    #[cold]
    pub(super) fn disrupt(
        &mut self,
        now: Time,
        from: PortId,
        packet: &Packet,
    ) -> Result<(), DropReason> {
        let is_from_endpoint = self.ports[from].params.peer.is_none();
        let reason = is_from_endpoint.then(|| self.disruptions.judge(now, packet)).flatten();
        let Some(reason) = reason else { return Ok(()) };
        if let Some(header) = Header::of(packet).filter(|_| reason != DropReason::Offline) {
            self.answer_at_once(now, from, packet, Bare::refusal(packet.headers().flow, &header));
            if reason == DropReason::Reset {
                self.abort_onward(now, from, packet, &header);
            }
        }
        Err(reason)
    }

    /// For a packet that came in by a port whose rules may have cut its connection short.
    #[cold]
    pub(super) fn end_at_limit(
        &mut self,
        now: Time,
        from: PortId,
        packet: &Packet,
    ) -> Result<(), DropReason> {
        let (flow, Some(header)) = (packet.headers().flow, Header::of(packet)) else {
            return Ok(());
        };
        let Some((ending, limit)) = self.ports[from].rules.ending_for(flow, &header) else {
            return Ok(());
        };
        let refusal = Bare::refusal(flow, &header);
        if ending == Ending::Close && header.ack == Some(limit) {
            let ack = Some(header.sequence.plus(header.payload_len));
            self.answer_at_once(now, from, packet, Bare { ack, flags: flag::FIN, ..refusal });
        } else if ending == Ending::Reset || header.payload_len > 0 || header.is_last {
            self.answer_at_once(now, from, packet, refusal);
        }
        self.abort_onward(now, from, packet, &header);
        Err(DropReason::Reset)
    }

    fn abort_onward(&mut self, now: Time, from: PortId, packet: &Packet, header: &Header) {
        if let Decision::Bridge(to) | Decision::Forward(to) =
            ingress::decide(&self.routes, from, &self.ports[from].latest_route, packet)
        {
            self.answer_at_once(now, to, packet, Bare::abortion(packet.headers().flow, header));
        }
    }

    /// It goes by the line, where it could be lost, unless it needs the port's NAT.
    fn answer_at_once(&mut self, now: Time, to: PortId, cause: &Packet, segment: Bare) {
        let port = &mut self.ports[to];
        let arrival = if port.params.nat.is_some() { Arrival::Control } else { Arrival::Sudden };
        port.ledger.counters.resets_sent += 1;
        let packet = segment.build_beside(cause, &mut self.pool);
        self.originate(now, to, packet, arrival);
    }
}
