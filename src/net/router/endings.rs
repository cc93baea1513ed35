//! Ending connections: what the router sends when a fault or a rule's limit calls for it.

use super::ingress::{self, Decision};
use super::port::Arrival;
use super::{Network, PortId};
use crate::net::rules::Ending;
use crate::net::units::Time;
use crate::net::wire::ending::ControlSegment;
use crate::net::wire::tcp::{Header, flag};
use crate::net::wire::{DropReason, Packet};

impl Network {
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
            self.answer_at_once(
                now,
                from,
                packet,
                ControlSegment::refusal(packet.headers().flow, &header),
            );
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
        let run_time = self.ports[from].epoch.run_time(now);
        let Some((ending, limit)) = self.ports[from].rules.ending_for(run_time, flow, &header)
        else {
            return Ok(());
        };
        let refusal = ControlSegment::refusal(flow, &header);
        if ending == Ending::Close && header.ack == Some(limit) {
            let ack = Some(header.sequence.plus(header.payload_len));
            self.answer_at_once(
                now,
                from,
                packet,
                ControlSegment { ack, flags: flag::FIN, ..refusal },
            );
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
            self.answer_at_once(
                now,
                to,
                packet,
                ControlSegment::abort(packet.headers().flow, header),
            );
        }
    }

    /// It bypasses the line, where it could be lost, unless it needs the port's NAT.
    fn answer_at_once(&mut self, now: Time, to: PortId, cause: &Packet, segment: ControlSegment) {
        let port = &mut self.ports[to];
        let arrival = if port.params.nat.is_some() { Arrival::Control } else { Arrival::Bypass };
        port.ledger.counters.resets_sent += 1;
        let packet = segment.build_beside(cause, &mut self.pool);
        self.originate(now, to, packet, arrival);
    }
}
