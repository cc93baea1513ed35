//! The packets that the router itself answers and sends.

use std::net::IpAddr;

use super::notice::Notice;
use super::port::Arrival;
use super::{Network, PortId};
use crate::net::units::Time;
use crate::net::wire::bpbl::{self, Body, Message};
use crate::net::wire::{DropReason, Packet, Quote, icmp, protocol};

impl Network {
    /// Drops a packet, and tells its source why if there is an `error` for that.
    pub(super) fn refuse(
        &mut self,
        now: Time,
        from: PortId,
        packet: &Packet,
        reason: DropReason,
        error: Option<icmp::Error>,
    ) {
        self.ports[from].ledger.refuse(now, packet, reason);
        let Some(error) = error.filter(|_| icmp::may_cause_error(packet)) else {
            return;
        };
        let flow = packet.headers().flow;
        // A link-local source has no route, and is on the link that it came from.
        let back = match error {
            icmp::Error::BeyondScope => Some(from),
            _ => self.routes.port_for(from, flow.src),
        };
        let own_address = match reason {
            DropReason::NotServed => Some(flow.dst),
            _ => back.and_then(|back| self.routes.own_address(back, flow.src)),
        };
        if let (Some(back), Some(own_address)) = (back, own_address)
            && self.ports[from].may_cause(now, error)
        {
            let mtu = self.routes.mtu(back);
            let message = icmp::error(error, own_address, packet, mtu, &mut self.pool);
            self.originate(now, back, message, Arrival::Control);
        }
    }

    /// Deals with a packet for one of the router's own addresses.
    pub(super) fn serve(&mut self, now: Time, from: PortId, packet: &Packet) {
        let headers = packet.headers();
        if let Some(back) = self.routes.port_for(from, headers.flow.src)
            && let Some(reply) = icmp::echo_reply(packet, &mut self.pool)
        {
            self.ports[from].ledger.counters.consumed += 1;
            // A reply is the pinger's traffic, and waits in the queue as it would on Linux.
            return self.originate(now, back, reply, Arrival::OWN_DATA);
        }
        if let Some(Message { body: Body::Request, quote }) = Message::in_packet(packet) {
            self.ports[from].ledger.counters.consumed += 1;
            return self.answer_request(now, from, quote);
        }
        let error = match headers.flow.protocol {
            _ if headers.is_icmp() || headers.is_fragment() => None,
            protocol::TCP | protocol::UDP => Some(icmp::Error::PortUnreachable),
            // RFC 8200 §4.7.
            protocol::NO_NEXT_HEADER if !headers.is_ipv4() => None,
            // The error points at the fixed header's field, which an extension header is not.
            _ if headers.transport_at > headers.ip_header_len => None,
            _ => Some(icmp::Error::ProtocolUnreachable),
        };
        self.refuse(now, from, packet, DropReason::NotServed, error);
    }

    /// Sends a message on behalf of the port whose traffic it is about.
    pub(super) fn notify(&mut self, now: Time, port: PortId, notice: Notice) {
        let to = match notice {
            Notice::Quench(quote) | Notice::Advice(_, quote) => quote.flow.src,
            Notice::Request(gateway, _) => gateway,
        };
        let Some((way, own_address)) = self.way_to(port, to) else {
            return;
        };
        let (counters, pool) = (&mut self.ports[port].ledger.counters, &mut self.pool);
        let message = match notice {
            Notice::Quench(quote) => {
                counters.quench_sent += 1;
                icmp::source_quench(own_address, to, quote.bytes(), pool)
            }
            Notice::Advice(body, quote) => {
                counters.advice_sent += 1;
                body.packet(own_address, to, quote.bytes(), pool)
            }
            Notice::Request(_, quote) => Body::Request.packet(own_address, to, quote.bytes(), pool),
        };
        self.originate(now, way, message, Arrival::Control);
    }

    /// Says whether a packet in transit is a BP-BL message, and takes note of it if it is advice.
    pub(super) fn inspect_transit(&mut self, now: Time, from: PortId, packet: &Packet) -> bool {
        let is_short = packet.bytes().len() <= bpbl::LONGEST_PACKET;
        let Some(message) = Message::in_packet(packet).filter(|_| is_short) else {
            return false;
        };
        let (outer, stream) = (packet.headers().flow, message.quote.flow);
        // Only a gateway on the stream's own way out may slow it.
        if outer.dst == stream.src
            && self.routes.port_for(from, stream.dst) == Some(from)
            && let Some(obedience) = &mut self.ports[from].obedience
        {
            obedience.handle_advice(now, outer.src, &message);
        }
        true
    }

    /// The answer goes to the quoted source, so only that source's side of the router may ask.
    fn answer_request(&mut self, now: Time, from: PortId, quote: Quote) {
        if self.routes.accepts_source(from, quote.flow.src)
            && let Some(to) = self.routes.port_for(from, quote.flow.dst)
        {
            self.pass_request(now, to, quote);
        }
    }

    fn way_to(&self, at: PortId, host: IpAddr) -> Option<(PortId, IpAddr)> {
        let port = self.routes.port_for(at, host)?;
        Some((port, self.routes.own_address(port, host)?))
    }

    pub(super) fn originate(&mut self, now: Time, to: PortId, packet: Packet, arrival: Arrival) {
        self.ports[to].ledger.counters.generated += 1;
        self.send(now, to, packet, arrival);
    }
}
