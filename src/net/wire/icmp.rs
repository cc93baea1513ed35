//! The ICMP and ICMPv6 messages that a router sends.

use std::net::IpAddr;

use super::headers::{Part, icmp_protocol_for};
use super::tcp::Serial;
use super::{Envelope, Flow, Headers, Packet, Pool, checksum, protocol, read_u16, write_u16};

pub(super) const HEADER_LEN: usize = 8;
/// The longest errors, with their quotes: RFC 1812 §4.3.2.3 and RFC 4443 §2.4(c).
const LONGEST_IPV4_ERROR: usize = 576;
const LONGEST_IPV6_ERROR: usize = 1280;
/// RFC 1812 §4.3.2.5.
pub const INTERNETWORK_CONTROL: u8 = 6 << 5;
const SOURCE_QUENCH: u8 = 4;

/// Why a packet went no further.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Error {
    NoRoute,
    HostUnreachable,
    BeyondScope,
    ProtocolUnreachable,
    PortUnreachable,
    TooBig { mtu: u16 },
    TimeExceeded,
}

impl Error {
    /// The first 8 bytes of the message (RFC 792, RFC 1191, RFC 4443 §3).
    fn header(self, is_ipv4: bool) -> [u8; HEADER_LEN] {
        const NEXT_HEADER_AT: u16 = 6;
        let (kind, code, detail) = match (self, is_ipv4) {
            (Self::NoRoute | Self::BeyondScope, true) => (3, 0, 0),
            (Self::HostUnreachable, true) => (3, 1, 0),
            (Self::HostUnreachable, false) => (1, 3, 0),
            (Self::ProtocolUnreachable, true) => (3, 2, 0),
            (Self::PortUnreachable, true) => (3, 3, 0),
            (Self::TooBig { mtu }, true) => (3, 4, mtu),
            (Self::TimeExceeded, true) => (11, 0, 0),
            (Self::NoRoute, false) => (1, 0, 0),
            (Self::BeyondScope, false) => (1, 2, 0),
            (Self::PortUnreachable, false) => (1, 4, 0),
            (Self::TooBig { mtu }, false) => (2, 0, mtu),
            (Self::TimeExceeded, false) => (3, 0, 0),
            (Self::ProtocolUnreachable, false) => (4, 1, NEXT_HEADER_AT),
        };
        let [high, low] = u16::to_be_bytes(detail);
        [kind, code, 0, 0, 0, 0, high, low]
    }
}

/// Whether an ICMP message may be sent about this packet: never about an error or a later
/// fragment (RFC 1812 §4.3.2.7, RFC 4443 §2.4(e)). Unknown types count as errors, so that
/// messages cannot loop.
pub fn may_report(packet: &Packet) -> bool {
    let headers = packet.headers();
    if headers.part == Part::LaterFragment {
        return false;
    }
    !headers.is_icmp()
        || match packet.transport().first() {
            Some(kind) if headers.is_ipv4() => matches!(kind, 0 | 8 | 13..=18),
            Some(kind) => matches!(kind, 128 | 129),
            None => false,
        }
}

/// As [`may_report`], for errors. IPv6 makes no exception for later fragments, and its errors are
/// too short to be fragmented.
pub fn may_cause_error(packet: &Packet) -> bool {
    let headers = packet.headers();
    may_report(packet) || !headers.is_ipv4() && headers.part == Part::LaterFragment
}

/// Whether a message of this type quotes the packet that caused it.
pub fn is_error(is_ipv4: bool, kind: u8) -> bool {
    if is_ipv4 { matches!(kind, 3..=5 | 11 | 12) } else { kind < 128 }
}

/// The ICMP message in a packet, if it is whole and its checksum is right.
pub fn message_in(packet: &Packet) -> Option<&[u8]> {
    let (headers, message) = (packet.headers(), packet.transport());
    let is_sound = headers.is_icmp()
        && !headers.is_fragment()
        && message.len() >= HEADER_LEN
        && checksum_of(headers.flow.src, headers.flow.dst, message) == 0;
    is_sound.then_some(message)
}

/// A message from a raw socket, if its checksum is right. Linux verifies only ICMPv6 itself.
pub fn from_raw_socket(sender: IpAddr, message: &[u8]) -> Option<&[u8]> {
    (sender.is_ipv6() || checksum::of(&[message]) == 0).then_some(message)
}

/// The flow that a message is about, if it is a source quench.
pub fn quenched_flow(sender: IpAddr, message: &[u8]) -> Option<Flow> {
    let (header, quote) = message.split_at_checked(HEADER_LEN)?;
    Some(Headers::read(quote).ok()?.flow).filter(|_| sender.is_ipv4() && header[0] == SOURCE_QUENCH)
}

/// An error about `packet`, quoting as much of it as fits in the standard's limit and `mtu`.
pub fn error(error: Error, from: IpAddr, packet: &Packet, mtu: u16, pool: &mut Pool) -> Packet {
    let envelope = to_source(from, packet, INTERNETWORK_CONTROL);
    let longest = if from.is_ipv4() { LONGEST_IPV4_ERROR } else { LONGEST_IPV6_ERROR };
    let room = longest.min(mtu.into()) - envelope.header_len() - HEADER_LEN;
    let quote = &packet.bytes()[..room.min(packet.bytes().len())];
    build(envelope, &error.header(from.is_ipv4()), quote, pool)
}

/// A source quench, with the precedence of its trigger (RFC 1812 §4.3.2.5). IPv4 only.
pub fn source_quench(src: IpAddr, dst: IpAddr, quote: &[u8], pool: &mut Pool) -> Packet {
    let traffic_class = quote.get(1).map_or(0, |tos| tos & 0xe0);
    build(Envelope { src, dst, traffic_class }, &[SOURCE_QUENCH, 0, 0, 0, 0, 0, 0, 0], quote, pool)
}

/// The types of an echo request and of its reply, in the family of `address`.
pub fn echo_types(address: IpAddr) -> (u8, u8) {
    if address.is_ipv4() { (8, 0) } else { (128, 129) }
}

/// The answer to `packet`, if it is an echo request.
pub fn echo_reply(packet: &Packet, pool: &mut Pool) -> Option<Packet> {
    let headers = packet.headers();
    let (request, reply) = echo_types(headers.flow.src);
    let message = message_in(packet).filter(|message| message[0] == request)?;
    let envelope = to_source(headers.flow.dst, packet, headers.traffic_class & !3);
    Some(build(envelope, &[reply, 0, 0, 0], &message[4..], pool))
}

/// A message of `header`, whose checksum field is zero, followed by `body`.
pub fn build(envelope: Envelope, header: &[u8], body: &[u8], pool: &mut Pool) -> Packet {
    let len = header.len() + body.len();
    Packet::build(envelope, icmp_protocol_for(envelope.src), len, pool, |message| {
        message[..header.len()].copy_from_slice(header);
        message[header.len()..].copy_from_slice(body);
        seal(envelope.src, envelope.dst, message);
    })
}

/// Fills in the zeroed checksum field of a message.
pub fn seal(src: IpAddr, dst: IpAddr, message: &mut [u8]) {
    write_u16(message, 2, checksum_of(src, dst, message));
}

fn to_source(from: IpAddr, packet: &Packet, traffic_class: u8) -> Envelope {
    Envelope { src: from, dst: packet.headers().flow.src, traffic_class }
}

fn checksum_of(src: IpAddr, dst: IpAddr, message: &[u8]) -> u16 {
    match src {
        IpAddr::V4(_) => checksum::of(&[message]),
        IpAddr::V6(_) => checksum::of_transport(src, dst, protocol::ICMPV6, message),
    }
}

/// An echo request or its reply.
#[derive(Clone, Copy)]
pub struct Ping {
    pub id: u16,
    /// In the high bits, so that it wraps as a [`Serial`] does.
    pub number: Serial,
    pub is_reply: bool,
}

impl Ping {
    pub fn of(packet: &Packet) -> Option<Self> {
        let headers = packet.headers();
        let is_whole = headers.is_icmp() && !headers.is_fragment();
        let header = packet.transport().first_chunk::<HEADER_LEN>().filter(|_| is_whole)?;
        let is_reply = match (header[0], headers.is_ipv4()) {
            (8, true) | (128, false) => false,
            (0, true) | (129, false) => true,
            _ => return None,
        };
        let number = Serial(u32::from(read_u16(header, 6)) << 16);
        Some(Self { id: read_u16(header, 4), number, is_reply })
    }
}

/// For a raw socket, which fills in ICMPv6's checksum.
pub fn echo_request(is_ipv4: bool, id: u16, number: u16) -> [u8; HEADER_LEN] {
    let mut request = [if is_ipv4 { 8 } else { 128 }, 0, 0, 0, 0, 0, 0, 0];
    write_u16(&mut request, 4, id);
    write_u16(&mut request, 6, number);
    let sum = checksum::of(&[&request]);
    write_u16(&mut request, 2, sum);
    request
}
