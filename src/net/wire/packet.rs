//! A validated packet, which may be a GSO packet of segments.

use std::net::IpAddr;

use etherparse::{IpNumber, Ipv4Header, Ipv6Header};

use super::buffer::Buffers;
use super::headers::{IPV6_HEADER_LEN, Part};
use super::offload::{Gso, UnfinishedChecksum};
use super::{
    Buffer, DropReason, Ecn, Flow, Headers, Offload, checksum, protocol, read_u16, write_u16,
};

pub(super) const UDP_HEADER_LEN: usize = 8;
pub(super) const UDP_CHECKSUM_AT: usize = 6;
pub(super) const TCP_HEADER_LEN: usize = 20;
pub(super) const TCP_CHECKSUM_AT: usize = 16;
const INITIAL_TTL: u8 = 64;

/// A packet whose accessors cannot panic.
///
/// A lone packet always has a finished transport checksum. A GSO packet never has: its checksum
/// field holds the sum of its pseudo-header.
#[derive(Debug)]
pub struct Packet {
    pub(super) buffer: Buffer,
    pub(super) headers: Headers,
    pub(super) layout: Layout,
    /// Whether it is a lone packet whose transport checksum the sender left to the router.
    pub(super) was_summed_here: bool,
    /// For the port that holds the packet, to find its accounts by.
    pub tag: u16,
    /// Which of that port's settings of `only` put it on the line, if any did.
    pub era: Option<u32>,
    pub steered: Option<Steered>,
}

/// What a port that follows flows knows of a packet with data.
#[derive(Clone, Copy, Debug)]
pub struct Steered {
    /// Its flow's row there.
    pub row: u16,
    /// Whether it is TCP's, and held back by its window.
    pub is_held: bool,
    /// Whether that window cannot be lowered as far as it should be.
    pub is_stuck: bool,
    /// How much of its flow's turn each byte takes, so that a host gains nothing by many flows.
    pub cost: u16,
}

impl Steered {
    pub const PLAIN_COST: u16 = 16;
}

/// How a packet divides into segments. A lone packet is one segment with no shared headers.
#[derive(Clone, Copy, Debug)]
pub(super) struct Layout {
    pub header_len: u16,
    pub segment_payload: u16,
    pub segments: u16,
}

/// The IP header of a packet to be built.
#[derive(Clone, Copy, Debug)]
pub struct Envelope {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub traffic_class: u8,
}

impl Packet {
    /// Validates a packet as it came from a device. A refused one's buffer goes to `pool`.
    pub fn parse(
        mut buffer: Buffer,
        offload: Offload,
        pool: &mut Buffers,
    ) -> Result<Self, DropReason> {
        let parsed = Headers::validate(&buffer).and_then(|headers| {
            buffer.keep(0..headers.len);
            Ok((headers, take_up_offload(&mut buffer, &headers, offload)?))
        });
        match parsed {
            Ok((headers, layout)) => {
                let is_own =
                    |sum: UnfinishedChecksum| usize::from(sum.start) == headers.transport_at;
                let was_summed_here = layout.segments == 1 && offload.checksum.is_some_and(is_own);
                Ok(Self {
                    buffer: pool.shrink(buffer),
                    headers,
                    layout,
                    was_summed_here,
                    tag: 0,
                    era: None,
                    steered: None,
                })
            }
            Err(reason) => {
                pool.give(buffer);
                Err(reason)
            }
        }
    }

    /// Builds a packet with `payload_len` bytes after its IP header, which `fill` must write.
    /// The addresses must be of one family, and the packet under 64 KiB.
    pub fn build(
        envelope: Envelope,
        protocol: u8,
        payload_len: usize,
        pool: &mut Buffers,
        fill: impl FnOnce(&mut [u8]),
    ) -> Self {
        let Envelope { src, dst, traffic_class } = envelope;
        let ip_header_len = envelope.header_len();
        let len = ip_header_len + payload_len;
        let mut buffer = pool.take(len);
        let (header, payload) = buffer.split_at_mut(ip_header_len);
        if let (IpAddr::V4(src), IpAddr::V4(dst)) = (src, dst) {
            // DF makes the packet atomic, so it needs no identification (RFC 6864).
            let ip = Ipv4Header {
                total_len: len as u16,
                dont_fragment: true,
                time_to_live: INITIAL_TTL,
                protocol: IpNumber(protocol),
                source: src.octets(),
                destination: dst.octets(),
                ..Ipv4Header::default()
            };
            header.copy_from_slice(&ip.to_bytes());
            header[1] = traffic_class;
            checksum::seal_ipv4(header);
        } else if let (IpAddr::V6(src), IpAddr::V6(dst)) = (src, dst) {
            let ip = Ipv6Header {
                traffic_class,
                payload_length: payload_len as u16,
                next_header: IpNumber(protocol),
                hop_limit: INITIAL_TTL,
                source: src.octets(),
                destination: dst.octets(),
                ..Ipv6Header::default()
            };
            header.copy_from_slice(&ip.to_bytes());
        }
        fill(payload);
        let port = |at| match protocol {
            protocol::UDP => read_u16(payload, at),
            _ => 0,
        };
        let headers = Headers {
            flow: Flow { src, dst, protocol, src_port: port(0), dst_port: port(2) },
            traffic_class,
            ttl: INITIAL_TTL,
            part: Part::Whole,
            may_fragment: false,
            len,
            ip_header_len,
            transport_at: ip_header_len,
        };
        Self::lone(buffer, headers)
    }

    /// Wraps bytes that this module made, and so need no validation.
    pub(super) fn lone(buffer: Buffer, headers: Headers) -> Self {
        let len = buffer.len();
        Self {
            buffer,
            headers: Headers { len, ..headers },
            layout: Layout::lone(len),
            was_summed_here: false,
            tag: 0,
            era: None,
            steered: None,
        }
    }

    pub fn headers(&self) -> &Headers {
        &self.headers
    }

    pub fn bytes(&self) -> &[u8] {
        &self.buffer
    }

    /// The transport header and everything after it.
    pub fn transport(&self) -> &[u8] {
        &self.buffer[self.headers.transport_at..]
    }

    pub fn segments(&self) -> u16 {
        self.layout.segments
    }

    /// The IP length that segment `index` has on the line. The first is the longest.
    pub fn segment_len(&self, index: u16) -> u16 {
        self.layout.header_len + self.payload_of(index, 1).len() as u16
    }

    /// The summed IP length of the segments.
    pub fn line_bytes(&self) -> usize {
        self.buffer.len()
            + usize::from(self.layout.segments - 1) * usize::from(self.layout.header_len)
    }

    /// The memory that this packet holds.
    pub fn footprint(&self) -> usize {
        self.buffer.capacity()
    }

    pub fn decrement_ttl(&mut self) {
        self.headers.ttl = self.headers.ttl.saturating_sub(1);
        if self.headers.is_ipv4() {
            let word = u16::from_be_bytes([self.headers.ttl, self.headers.flow.protocol]);
            checksum::set_ipv4_word(&mut self.buffer, 8, word);
        } else {
            self.buffer[7] = self.headers.ttl;
        }
    }

    pub fn set_traffic_class(&mut self, class: u8) {
        let (word, wide) = (read_u16(&self.buffer, 0), u16::from(class));
        match self.headers.is_ipv4() {
            true => checksum::set_ipv4_word(&mut self.buffer, 0, word & 0xff00 | wide),
            false => write_u16(&mut self.buffer, 0, word & 0xf00f | wide << 4),
        }
        self.headers.traffic_class = class;
    }

    pub(super) fn read_headers_again(&mut self) {
        self.headers = Headers::read(&self.buffer).unwrap_or(self.headers);
    }

    pub fn into_buffer(self) -> Buffer {
        self.buffer
    }

    /// The payload of `count` segments, starting at segment `first`.
    pub(super) fn payload_of(&self, first: u16, count: u16) -> &[u8] {
        let step = usize::from(self.layout.segment_payload);
        let start = usize::from(self.layout.header_len) + usize::from(first) * step;
        let end = self.buffer.len().min(start + usize::from(count) * step);
        self.buffer.get(start..end).unwrap_or_default()
    }
}

impl Envelope {
    pub fn header_len(&self) -> usize {
        match self.src {
            IpAddr::V4(_) => Ipv4Header::MIN_LEN,
            IpAddr::V6(_) => IPV6_HEADER_LEN,
        }
    }
}

impl Layout {
    fn lone(len: usize) -> Self {
        Self { header_len: 0, segment_payload: len as u16, segments: 1 }
    }
}

/// Sets CE in the IP header at the start of `bytes`.
pub(super) fn set_ce(bytes: &mut [u8], is_ipv4: bool) {
    if is_ipv4 {
        checksum::set_ipv4_word(bytes, 0, read_u16(bytes, 0) | Ecn::Ce as u16);
    } else {
        bytes[1] |= (Ecn::Ce as u8) << 4;
    }
}

/// The offset of the checksum in a TCP or UDP header.
pub(super) fn checksum_offset(protocol: u8) -> usize {
    match protocol {
        protocol::TCP => TCP_CHECKSUM_AT,
        _ => UDP_CHECKSUM_AT,
    }
}

/// Checks the virtio header against the packet, and establishes [`Packet`]'s checksum invariant.
fn take_up_offload(
    bytes: &mut [u8],
    headers: &Headers,
    offload: Offload,
) -> Result<Layout, DropReason> {
    if let Some(gso) = offload.gso {
        let layout = gso_layout(bytes, headers, gso).ok_or(DropReason::BadOffload)?;
        if layout.segments > 1 {
            let offset = checksum_offset(gso.protocol);
            match offload.checksum {
                Some(sum)
                    if (sum.start.into(), sum.offset.into()) == (headers.transport_at, offset) => {}
                Some(_) => return Err(DropReason::BadOffload),
                None => {
                    let Flow { src, dst, protocol, .. } = headers.flow;
                    let len = (headers.len - headers.transport_at) as u16;
                    let sum = checksum::pseudo_header(src, dst, protocol, len);
                    write_u16(bytes, headers.transport_at + offset, sum);
                }
            }
            return Ok(layout);
        }
    }
    if let Some(unfinished) = offload.checksum {
        finish_checksum(bytes, headers, unfinished)?;
    }
    Ok(Layout::lone(headers.len))
}

fn gso_layout(bytes: &[u8], headers: &Headers, gso: Gso) -> Option<Layout> {
    if headers.is_fragment() || headers.flow.protocol != gso.protocol {
        return None;
    }
    let transport_len = match gso.protocol {
        protocol::TCP => Some(usize::from(bytes.get(headers.transport_at + 12)? >> 4) * 4)
            .filter(|&len| len >= TCP_HEADER_LEN)?,
        _ => UDP_HEADER_LEN,
    };
    let header_len = headers.transport_at + transport_len;
    let payload = bytes.len().checked_sub(header_len)? as u16;
    (gso.segment_payload > 0).then(|| Layout {
        header_len: header_len as u16,
        segment_payload: gso.segment_payload,
        segments: payload.div_ceil(gso.segment_payload),
    })
}

fn finish_checksum(
    bytes: &mut [u8],
    headers: &Headers,
    unfinished: UnfinishedChecksum,
) -> Result<(), DropReason> {
    let (start, offset) = (usize::from(unfinished.start), usize::from(unfinished.offset));
    if start < headers.transport_at || start + offset + 2 > bytes.len() {
        return Err(DropReason::BadOffload);
    }
    let sum = checksum::of(&[&bytes[start..]]);
    // The offset, unlike the protocol number, also tells UDP from TCP inside a tunnel.
    let sum = if offset == UDP_CHECKSUM_AT { checksum::for_udp(sum) } else { sum };
    write_u16(bytes, start + offset, sum);
    Ok(())
}
