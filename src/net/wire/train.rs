//! Segments of a packet, singly and in runs, and their form on the wire.
//!
//! Segments share their packet's bytes and never change them. Lengths, sequence numbers and CE
//! are written into a copy of the headers when a run leaves.

use std::rc::Rc;

use super::headers::IPV6_HEADER_LEN;
use super::offload::{Gso, UnfinishedChecksum};
use super::packet::{checksum_offset, set_ce};
use super::tcp::{FLAGS_AT, Serial, flag};
use super::{
    Ecn, Headers, Offload, Packet, Pool, Quote, VIRTIO_HEADER_LEN, checksum, protocol, read_u16,
    read_u32, scone, write_u16,
};
use crate::net::units::Time;

/// Something that a port has done to a segment, for a capture to show.
#[derive(Clone, Copy, strum::EnumIter, strum::IntoStaticStr)]
#[strum(serialize_all = "snake_case")]
pub enum RuleAction {
    Bypassed,
    Rewritten,
    Corrupted,
    Delayed,
    Translated,
    Advised,
}

#[derive(Clone, Copy, Debug, Default)]
pub struct RuleActions(u8);

impl RuleActions {
    pub fn add(&mut self, touch: RuleAction) {
        self.0 |= 1 << touch as u8;
    }

    pub fn iter(self) -> impl Iterator<Item = RuleAction> {
        <RuleAction as strum::IntoEnumIterator>::iter()
            .filter(move |touch| self.0 & 1 << *touch as u8 != 0)
    }
}

/// One packet as the line sees it: the unit that is counted, timed, marked and dropped.
#[derive(Clone, Debug)]
pub struct Segment {
    pub packet: Rc<Packet>,
    pub arrived: Time,
    pub index: u16,
    /// IP length.
    pub len: u16,
    pub touches: RuleActions,
    /// Before the port changed it.
    pub came_with: Ecn,
    marked: bool,
}

impl Segment {
    /// The sequence number after it. Its packet must have a whole TCP header.
    pub fn tcp_end(&self) -> Serial {
        let (packet, tcp) = (&self.packet, self.packet.transport());
        let len = match packet.segments() {
            1 => tcp.len().saturating_sub(usize::from(tcp[12] >> 4) * 4),
            _ => packet.payload_of(0, self.index + 1).len(),
        };
        Serial(read_u32(tcp, 4)).plus(len as u32)
    }

    /// Its packet must have a whole TCP header.
    pub fn tcp_payload_len(&self) -> u32 {
        let tcp_header_len = usize::from(self.packet.transport()[12] >> 4) * 4;
        usize::from(self.len).saturating_sub(self.headers().transport_at + tcp_header_len) as u32
    }

    pub fn new(packet: Rc<Packet>, index: u16, arrived: Time) -> Self {
        Self {
            len: packet.segment_len(index),
            came_with: packet.headers().ecn(),
            packet,
            arrived,
            index,
            touches: RuleActions::default(),
            marked: false,
        }
    }

    pub fn headers(&self) -> &Headers {
        self.packet.headers()
    }

    /// Sets CE, and says whether the segment now carries it (RFC 3168 §5).
    pub fn mark(&mut self) -> bool {
        let ecn = self.headers().ecn();
        self.marked = matches!(ecn, Ecn::Ect0 | Ecn::Ect1);
        ecn != Ecn::NotEct
    }

    /// Whether CE was set here, rather than upstream.
    pub fn is_marked(&self) -> bool {
        self.marked
    }

    /// The data of a UDP datagram, or as much of it as a first fragment has.
    pub fn datagram(&self) -> Option<&[u8]> {
        let first = scone::datagram_in(self.headers(), self.packet.transport())?;
        Some(if self.packet.segments() == 1 {
            first
        } else {
            self.packet.payload_of(self.index, 1)
        })
    }

    /// How many segments follow this one in its GSO packet.
    pub fn followers(&self) -> u16 {
        self.packet.segments() - self.index - 1
    }
}

/// Neighbouring segments that share a fate, and can leave in one write.
#[derive(Debug)]
pub struct Train {
    pub packet: Rc<Packet>,
    first: u16,
    count: u16,
    marked: bool,
}

impl From<Segment> for Train {
    fn from(segment: Segment) -> Self {
        Self { packet: segment.packet, first: segment.index, count: 1, marked: segment.marked }
    }
}

impl Train {
    pub fn segments(&self) -> u16 {
        self.count
    }

    pub fn each_segment(&self, arrived: Time) -> impl Iterator<Item = Segment> {
        let segment = move |index| Segment::new(self.packet.clone(), index, arrived);
        (self.first..self.first + self.count).map(segment)
    }

    pub(super) fn is_marked(&self) -> bool {
        self.marked
    }

    /// Whether its packet's buffer is its wire form as it stands, and has no other user.
    pub fn is_all_of_its_buffer(&self) -> bool {
        self.packet.segments() == 1 && !self.marked && Rc::strong_count(&self.packet) == 1
    }

    /// The summed IP length of the segments.
    pub fn line_bytes(&self) -> usize {
        usize::from(self.count) * usize::from(self.packet.layout.header_len) + self.payload().len()
    }

    pub fn is_continued_by(&self, segment: &Segment) -> bool {
        Rc::ptr_eq(&self.packet, &segment.packet)
            && self.first + self.count == segment.index
            && self.marked == segment.marked
    }

    /// Takes in a segment for which [`Self::is_continued_by`] holds.
    pub fn extend(&mut self, segment: Segment) {
        debug_assert!(self.is_continued_by(&segment));
        self.count += 1;
    }

    /// The bytes that follow what [`Self::write_head`] writes.
    pub fn tail(&self) -> &[u8] {
        &self.payload()[self.copied_from_payload()..]
    }

    /// Appends the start of the train's wire form to `out`, behind a virtio header if asked.
    /// Without one, only a train of one segment is a valid packet.
    pub fn write_head(&self, out: &mut Vec<u8>, with_virtio_header: bool) {
        let headers = self.packet.headers();
        let header_len = self.packet.layout.header_len;
        if with_virtio_header {
            out.extend_from_slice(&self.virtio_header(0));
        }
        let start = out.len();
        let head_len = usize::from(header_len) + self.copied_from_payload();
        out.extend_from_slice(&self.packet.bytes()[..head_len]);
        let head = &mut out[start..];
        if self.packet.segments() > 1 {
            self.fit_headers(head);
        }
        if self.marked {
            set_ce(head, headers.is_ipv4());
        }
    }

    /// For a wire form that has `prefix_len` bytes before its IP header.
    pub(super) fn virtio_header(&self, prefix_len: u16) -> [u8; VIRTIO_HEADER_LEN] {
        let mut offload = self.offload();
        offload
            .checksum
            .iter_mut()
            .for_each(|checksum| checksum.start = checksum.start.saturating_add(prefix_len));
        let has_cwr = offload.gso.is_some_and(|gso| gso.protocol == protocol::TCP)
            && self.tcp_flags() & flag::CWR != 0;
        let header_len = self.packet.layout.header_len.saturating_add(prefix_len);
        offload.encode(self.packet.headers().is_ipv4(), header_len, has_cwr)
    }

    fn payload(&self) -> &[u8] {
        self.packet.payload_of(self.first, self.count)
    }

    /// A lone packet has no shared headers, so marking it copies its IP header instead.
    fn copied_from_payload(&self) -> usize {
        match self.marked && self.packet.segments() == 1 {
            true => self.packet.headers().ip_header_len,
            false => 0,
        }
    }

    /// What whoever takes the train's wire form has left to do.
    pub fn offload(&self) -> Offload {
        if self.count == 1 {
            return Offload::default();
        }
        let headers = self.packet.headers();
        Offload {
            checksum: Some(UnfinishedChecksum {
                start: headers.transport_at as u16,
                offset: checksum_offset(headers.flow.protocol) as u16,
            }),
            gso: Some(Gso {
                protocol: headers.flow.protocol,
                segment_payload: self.packet.layout.segment_payload,
            }),
        }
    }

    fn tcp_flags(&self) -> u8 {
        let mut flags = self.packet.transport()[FLAGS_AT];
        if self.first > 0 {
            flags &= !flag::CWR;
        }
        if self.first + self.count < self.packet.segments() {
            flags &= !(flag::FIN | flag::PSH);
        }
        flags
    }

    /// Turns a copy of the GSO packet's headers into those of this run of its segments.
    fn fit_headers(&self, head: &mut [u8]) {
        let headers = self.packet.headers();
        let payload = self.payload();
        let len = head.len() + payload.len();
        if headers.is_ipv4() {
            checksum::set_ipv4_word(head, 2, len as u16);
            checksum::set_ipv4_word(head, 4, read_u16(head, 4).wrapping_add(self.first));
        } else {
            write_u16(head, 4, (len - IPV6_HEADER_LEN) as u16);
        }

        let transport = &mut head[headers.transport_at..];
        let transport_len = (len - headers.transport_at) as u16;
        let is_tcp = headers.flow.protocol == protocol::TCP;
        if is_tcp {
            let skipped = u32::from(self.first) * u32::from(self.packet.layout.segment_payload);
            let sequence = read_u32(transport, 4).wrapping_add(skipped);
            transport[4..8].copy_from_slice(&sequence.to_be_bytes());
            transport[FLAGS_AT] = self.tcp_flags();
        } else {
            write_u16(transport, 4, transport_len);
        }

        // Mending the sender's sum keeps it right behind an IPv6 routing header, where the
        // pseudo-header's destination is not the IP header's.
        let at = checksum_offset(headers.flow.protocol);
        let gso_len = (headers.len - headers.transport_at) as u16;
        let pseudo = checksum::replace_in_sum(read_u16(transport, at), gso_len, transport_len);
        write_u16(transport, at, pseudo);
        if self.count == 1 {
            let sum = checksum::of(&[transport, payload]);
            write_u16(transport, at, if is_tcp { sum } else { checksum::for_udp(sum) });
        }
    }
}

impl Segment {
    pub fn quote(&self, pool: &mut Pool) -> Quote {
        let packet = self.detach(pool);
        let quote = Quote::new(packet.bytes(), packet.headers());
        pool.give(packet.into_buffer());
        quote
    }

    /// Copies the segment out, as a whole packet in a buffer of its own size.
    pub fn detach(&self, pool: &mut Pool) -> Packet {
        let train = Train::from(self.clone());
        let shared = &self.packet.bytes()[..usize::from(self.packet.layout.header_len)];
        let mut buffer = pool.concat(&[shared, train.payload()]);
        buffer.ethernet = self.packet.buffer.ethernet;
        if self.packet.segments() > 1 {
            train.fit_headers(&mut buffer[..shared.len()]);
        }
        let mut headers = *self.headers();
        if self.marked {
            set_ce(&mut buffer, headers.is_ipv4());
            headers.traffic_class |= Ecn::Ce as u8;
        }
        Packet::lone(buffer, headers)
    }
}
