//! The TCP segments with which a third party ends a connection, or cuts it short.

use etherparse::TcpHeader;

use super::headers::IPV6_HEADER_LEN;
use super::packet::TCP_CHECKSUM_AT;
use super::tcp::{FLAGS_AT, Header, Serial, flag};
use super::{Envelope, Flow, Packet, Pool, checksum, protocol, write_u16};

/// Any will do that is not zero.
const WINDOW: u16 = 1024;

/// A segment with no options and no data.
#[derive(Clone, Copy)]
pub struct ControlSegment {
    pub flow: Flow,
    pub sequence: Serial,
    pub ack: Option<Serial>,
    pub flags: u8,
}

impl ControlSegment {
    /// What a closed port answers to a segment (RFC 9293 §3.10.7.1).
    pub fn refusal(flow: Flow, refused: &Header) -> Self {
        let end = refused.sequence.plus(refused.payload_len + u32::from(refused.is_syn));
        Self {
            flow: flow.reversed(),
            sequence: refused.ack.unwrap_or_default(),
            ack: refused.ack.is_none().then_some(end),
            flags: flag::RST,
        }
    }

    /// What the segment's sender would have sent, had it aborted in its place.
    pub fn abort(flow: Flow, instead_of: &Header) -> Self {
        Self { flow, sequence: instead_of.sequence, ack: instead_of.ack, flags: flag::RST }
    }

    /// An open connection answers it with an ACK, which shows its numbers (RFC 5961 §4.2).
    pub fn challenge(flow: Flow) -> Self {
        Self { flow, sequence: Serial(0), ack: None, flags: flag::SYN }
    }

    pub fn build(self, pool: &mut Pool) -> Packet {
        let Flow { src, dst, src_port, dst_port, .. } = self.flow;
        let mut header = TcpHeader::new(src_port, dst_port, self.sequence.0, WINDOW);
        header.acknowledgment_number = self.ack.unwrap_or_default().0;
        let mut bytes = header.to_bytes();
        bytes[FLAGS_AT] = self.flags | self.ack.map_or(0, |_| flag::ACK);
        let sum = checksum::of_transport(src, dst, protocol::TCP, &bytes);
        write_u16(&mut bytes, TCP_CHECKSUM_AT, sum);
        let envelope = Envelope { src, dst, traffic_class: 0 };
        let mut packet = Packet::build(envelope, protocol::TCP, bytes.len(), pool, |tcp| {
            tcp.copy_from_slice(&bytes)
        });
        packet.read_headers_again();
        packet
    }

    /// With the link header that it needs, to go the way of `other` or back against it.
    pub fn build_beside(self, other: &Packet, pool: &mut Pool) -> Packet {
        let (mut packet, prefix) = (self.build(pool), other.buffer.ethernet);
        let is_reply = self.flow != other.headers().flow;
        packet.buffer.ethernet = if is_reply { prefix.reversed() } else { prefix };
        packet
    }
}

/// Leaves a lone segment what it has before `end`. If that is nothing, it becomes a keepalive, to
/// which its receiver answers with an ACK.
pub fn cut_short(packet: &mut Packet, end: Serial) {
    let Some(header) = Header::of(packet) else { return };
    let (headers, kept) = (*packet.headers(), end.beyond(header.sequence).min(header.payload_len));
    let len = headers.len - (header.payload_len - kept) as usize;
    let mut buffer = std::mem::take(&mut packet.buffer);
    buffer.keep(0..len);
    match headers.is_ipv4() {
        true => checksum::set_ipv4_word(&mut buffer, 2, len as u16),
        false => write_u16(&mut buffer, 4, (len - IPV6_HEADER_LEN) as u16),
    }
    let tcp = &mut buffer[headers.transport_at..];
    if kept == 0 {
        tcp[4..8].copy_from_slice(&end.plus(u32::MAX).0.to_be_bytes());
    }
    tcp[FLAGS_AT] &= !flag::FIN;
    write_u16(tcp, TCP_CHECKSUM_AT, 0);
    let sum = checksum::of_transport(headers.flow.src, headers.flow.dst, protocol::TCP, tcp);
    write_u16(tcp, TCP_CHECKSUM_AT, sum);
    *packet = Packet { steered: packet.steered, era: packet.era, ..Packet::lone(buffer, headers) };
}
