//! The BP-BL message, as `docs/algorithms.md` defines it.

use std::net::IpAddr;

use super::{Envelope, Headers, Packet, Pool, Quote, icmp, read_u32};
use crate::net::units::Span;

/// Experimental types (RFC 4727).
const ICMP_TYPE: u8 = 253;
const ICMPV6_TYPE: u8 = 200;
const MAGIC: [u8; 4] = *b"BPBL";
const HEADER_LEN: usize = 20;
const NO_LIMIT: u32 = u32::MAX;
/// With IPv6 headers on both the message and its quote, or a quote full of IPv4 options.
pub const LONGEST_PACKET: usize = 108;

/// "Send at most `burst_length` packets in each `burst_period`."
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Limit {
    pub burst_period: Span,
    pub burst_length: u32,
}

impl Limit {
    pub fn packets_per_second(self) -> f64 {
        f64::from(self.burst_length) / self.burst_period.as_secs_f64()
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Body {
    /// A gateway sets a limit, or lifts it with `None`.
    Advice { limit: Option<Limit>, lifetime: Span },
    /// A host asks for fresh advice.
    Request,
}

/// A message that was received.
#[derive(Clone, Copy, Debug)]
pub struct Message {
    pub body: Body,
    /// A packet of the stream that the message is about.
    pub quote: Quote,
}

impl Message {
    pub fn in_packet(packet: &Packet) -> Option<Self> {
        let headers = packet.headers();
        // The type comes first, so that other traffic is never summed.
        if !headers.is_icmp() || packet.transport().first() != Some(&type_for(headers.flow.src)) {
            return None;
        }
        Self::decode(icmp::message_in(packet)?, headers.flow.src)
    }

    /// Reads an ICMP message that came from `sender`. The checksum is the caller's to verify.
    pub fn decode(message: &[u8], sender: IpAddr) -> Option<Self> {
        let (header, quote) = message.split_at_checked(HEADER_LEN)?;
        if header[0] != type_for(sender) || header[4..8] != MAGIC {
            return None;
        }
        let limit = Limit {
            burst_period: Span::micros(read_u32(header, 8).into()),
            burst_length: read_u32(header, 12),
        };
        let lifetime = Span::millis(read_u32(header, 16).into());
        let body = match header[1] {
            0 if limit.burst_length == NO_LIMIT => Body::Advice { limit: None, lifetime },
            0 if limit.burst_period > Span::ZERO => Body::Advice { limit: Some(limit), lifetime },
            1 => Body::Request,
            _ => return None,
        };
        let quoted = Headers::read(quote).ok()?;
        (quoted.is_ipv4() == sender.is_ipv4())
            .then_some(Self { body, quote: Quote::new(quote, &quoted) })
    }
}

impl Body {
    /// The message up to its quote, with a zero checksum.
    fn header(self, sender: IpAddr) -> [u8; HEADER_LEN] {
        let clamp = |value: u64| u32::try_from(value).unwrap_or(u32::MAX);
        let (code, fields) = match self {
            Self::Request => (1, [0; 3]),
            Self::Advice { limit, lifetime } => {
                let (period, length) = limit.map_or((0, NO_LIMIT), |limit| {
                    (clamp(limit.burst_period.as_nanos().div_ceil(1000)), limit.burst_length)
                });
                (0, [period, length, clamp(lifetime.as_nanos() / 1_000_000)])
            }
        };
        let mut header = [0; HEADER_LEN];
        header[..2].copy_from_slice(&[type_for(sender), code]);
        header[4..8].copy_from_slice(&MAGIC);
        for (bytes, field) in header[8..].chunks_exact_mut(4).zip(fields) {
            bytes.copy_from_slice(&field.to_be_bytes());
        }
        header
    }

    /// The ICMP message, for a raw socket.
    pub fn message(self, src: IpAddr, dst: IpAddr, quote: &[u8]) -> Vec<u8> {
        let mut message = [&self.header(src), quote].concat();
        icmp::seal(src, dst, &mut message);
        message
    }

    pub fn packet(self, src: IpAddr, dst: IpAddr, quote: &[u8], pool: &mut Pool) -> Packet {
        let envelope = Envelope { src, dst, traffic_class: icmp::INTERNETWORK_CONTROL };
        icmp::build(envelope, &self.header(src), quote, pool)
    }
}

fn type_for(address: IpAddr) -> u8 {
    if address.is_ipv4() { ICMP_TYPE } else { ICMPV6_TYPE }
}
