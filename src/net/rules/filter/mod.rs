//! The common part of tcpdump's filters, with tcpdump's meaning on a link that carries bare IP.

mod parse;
#[cfg(any(test, feature = "internals"))]
pub mod samples;
#[cfg(test)]
mod tests;

use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;

use crate::net::wire::{Packet, protocol};

const IPV6_NEXT_HEADER_AT: usize = 6;

/// The default matches everything.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Filter {
    text: String,
    /// Each leads only to later ones, so a match needs no stack and always ends.
    steps: Vec<Step>,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Step {
    pub test: Test,
    /// Where to go if it fails, and if it holds: a step, [`ACCEPT`] or [`REJECT`].
    pub next: [usize; 2],
}

pub const ACCEPT: usize = usize::MAX;
pub const REJECT: usize = usize::MAX - 1;

#[derive(Clone, Debug, PartialEq)]
pub enum Test {
    Family { is_ipv4: bool },
    Protocol(u8),
    Net(Side, IpNet),
    Ports(Side, RangeInclusive<u16>),
    Len(RangeInclusive<u32>),
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Side {
    Source,
    Destination,
    Either,
    Both,
}

/// What a filter can see of one segment.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct PacketFields {
    addresses: [IpAddr; 2],
    /// The IP header's own, and the one behind an IPv6 fragment header. tcpdump looks no further.
    protocols: [u8; 2],
    ports: Option<[u16; 2]>,
    len: u16,
}

impl PacketFields {
    /// Of a segment of `packet` that is `len` long.
    pub fn of(packet: &Packet, len: u16) -> Self {
        let (headers, bytes) = (packet.headers(), packet.bytes());
        let payload = &bytes[headers.ip_header_len..];
        let protocols = match (headers.is_ipv4(), bytes[IPV6_NEXT_HEADER_AT], payload.first()) {
            (true, ..) => [headers.flow.protocol; 2],
            (_, protocol::IPV6_FRAGMENT, Some(&inner)) => [protocol::IPV6_FRAGMENT, inner],
            (_, next, _) => [next; 2],
        };
        let has_ports = matches!(protocols[0], protocol::TCP | protocol::UDP | protocol::SCTP)
            && !headers.is_later_fragment();
        let ports = payload.as_chunks().0.first_chunk().filter(|_| has_ports);
        Self {
            addresses: [headers.flow.src, headers.flow.dst],
            protocols,
            ports: ports.map(|ports| ports.map(u16::from_be_bytes)),
            len,
        }
    }

    /// As a reply would have them.
    pub fn reversed(mut self) -> Self {
        self.addresses.reverse();
        self.ports.iter_mut().for_each(|ports| ports.reverse());
        self
    }
}

impl Filter {
    pub fn text(&self) -> &str {
        &self.text
    }

    pub fn steps(&self) -> &[Step] {
        &self.steps
    }

    /// Whether a packet matches, or a reply to it would.
    #[inline]
    pub fn takes(&self, packet: &Packet) -> bool {
        let fields = PacketFields::of(packet, packet.segment_len(0));
        self.matches(&fields) || self.matches(&fields.reversed())
    }

    #[inline]
    pub fn matches(&self, facts: &PacketFields) -> bool {
        let mut at = 0;
        while let Some(step) = self.steps.get(at) {
            at = step.next[usize::from(step.test.holds(facts))];
        }
        at != REJECT
    }
}

impl Test {
    #[inline]
    fn holds(&self, facts: &PacketFields) -> bool {
        match self {
            Self::Family { is_ipv4 } => facts.addresses[0].is_ipv4() == *is_ipv4,
            Self::Protocol(number) => facts.protocols.contains(number),
            Self::Net(side, net) => side.holds(&facts.addresses, |address| net.contains(address)),
            Self::Ports(side, range) => {
                facts.ports.is_some_and(|ports| side.holds(&ports, |port| range.contains(port)))
            }
            Self::Len(range) => range.contains(&facts.len.into()),
        }
    }
}

impl Side {
    fn holds<T>(self, [src, dst]: &[T; 2], test: impl Fn(&T) -> bool) -> bool {
        match self {
            Self::Source => test(src),
            Self::Destination => test(dst),
            Self::Either => test(src) || test(dst),
            Self::Both => test(src) && test(dst),
        }
    }
}
