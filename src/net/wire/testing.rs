//! Packets for tests and benchmarks, made by `etherparse` rather than by the code under test.

use std::net::IpAddr;
use std::rc::Rc;

use etherparse::{IpHeaders, Ipv4Header, Ipv6Header, PacketBuilder, PacketBuilderStep};

use super::offload::{Gso, UnfinishedChecksum};
use super::packet::checksum_offset;
use super::{Ecn, Headers, Offload, Packet, Pool, Segment, checksum, protocol, write_u16};
use crate::net::units::Time;

/// A description of a packet. Change its fields, then ask for a transport.
#[derive(Clone, Copy, Debug)]
pub struct Sample {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub src_port: u16,
    pub traffic_class: u8,
    pub ttl: u8,
    pub id: u16,
    pub dont_fragment: bool,
}

pub fn ip(text: &str) -> IpAddr {
    text.parse().expect("a literal address")
}

impl Sample {
    pub fn new(src: &str, dst: &str) -> Self {
        Self {
            src: ip(src),
            dst: ip(dst),
            src_port: 4000,
            traffic_class: 0,
            ttl: 64,
            id: 0,
            dont_fragment: true,
        }
    }

    pub fn v4() -> Self {
        Self::new("10.0.1.2", "10.0.2.2")
    }

    pub fn v6() -> Self {
        Self::new("fd00:1::2", "fd00:2::2")
    }

    pub fn ecn(self, ecn: Ecn) -> Self {
        Self { traffic_class: self.traffic_class & !3 | ecn as u8, ..self }
    }

    pub fn priority(self, class: u8) -> Self {
        Self { traffic_class: self.traffic_class & 3 | class << 5, ..self }
    }

    /// A UDP packet whose IP length is `len`.
    pub fn udp(&self, len: usize) -> Vec<u8> {
        self.udp_with(&pattern(len - if self.src.is_ipv4() { 28 } else { 48 }))
    }

    pub fn udp_with(&self, payload: &[u8]) -> Vec<u8> {
        let mut bytes = Vec::new();
        let builder = self.builder().udp(self.src_port, 5000);
        builder.write(&mut bytes, payload).expect("a payload that fits");
        bytes
    }

    /// A TCP segment, with CWR if it `opens` a GSO packet, and FIN and PSH if it `closes` one.
    pub fn tcp_with(&self, sequence: u32, opens: bool, closes: bool, payload: &[u8]) -> Vec<u8> {
        let mut builder = self.builder().tcp(self.src_port, 5000, sequence, 1000).ack(1);
        if opens {
            builder = builder.cwr();
        }
        if closes {
            builder = builder.fin().psh();
        }
        let mut bytes = Vec::new();
        builder.write(&mut bytes, payload).expect("a payload that fits");
        bytes
    }

    pub fn ping(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let written = match self.src {
            IpAddr::V4(_) => self.builder().icmpv4_echo_request(7, 9).write(&mut bytes, b"knock"),
            IpAddr::V6(_) => self.builder().icmpv6_echo_request(7, 9).write(&mut bytes, b"knock"),
        };
        written.expect("a payload that fits");
        bytes
    }

    /// A GSO packet as the kernel hands it over, and the segments that it stands for.
    pub fn gso(&self, tcp: bool, payload: usize, step: u16) -> (Vec<u8>, Offload, Vec<Vec<u8>>) {
        let payload = pattern(payload);
        let make = |offset: usize, piece: &[u8]| {
            let id = self.id.wrapping_add((offset / usize::from(step)) as u16);
            let sample = Self { id, ..*self };
            let sequence = 0xffff_f000_u32.wrapping_add(offset as u32);
            match tcp {
                true => sample.tcp_with(
                    sequence,
                    offset == 0,
                    offset + piece.len() == payload.len(),
                    piece,
                ),
                false => sample.udp_with(piece),
            }
        };
        let pieces = payload.chunks(step.into()).enumerate();
        let segments = pieces.map(|(n, piece)| make(n * usize::from(step), piece)).collect();

        let mut bytes = make(0, &payload);
        let start = Headers::validate(&bytes).expect("a sound packet").transport_at;
        let protocol = if tcp { protocol::TCP } else { protocol::UDP };
        let offset = checksum_offset(protocol);
        let sum =
            checksum::pseudo_header(self.src, self.dst, protocol, (bytes.len() - start) as u16);
        write_u16(&mut bytes, start + offset, sum);
        let offload = Offload {
            checksum: Some(UnfinishedChecksum { start: start as u16, offset: offset as u16 }),
            gso: Some(Gso { protocol, segment_payload: step }),
        };
        (bytes, offload, segments)
    }

    fn builder(&self) -> PacketBuilderStep<IpHeaders> {
        PacketBuilder::ip(match (self.src, self.dst) {
            (IpAddr::V4(src), IpAddr::V4(dst)) => {
                let header = Ipv4Header {
                    dscp: (self.traffic_class >> 2).try_into().expect("six bits"),
                    ecn: (self.traffic_class & 3).try_into().expect("two bits"),
                    identification: self.id,
                    dont_fragment: self.dont_fragment,
                    time_to_live: self.ttl,
                    source: src.octets(),
                    destination: dst.octets(),
                    ..Ipv4Header::default()
                };
                IpHeaders::Ipv4(header, Default::default())
            }
            (IpAddr::V6(src), IpAddr::V6(dst)) => {
                let header = Ipv6Header {
                    traffic_class: self.traffic_class,
                    hop_limit: self.ttl,
                    source: src.octets(),
                    destination: dst.octets(),
                    ..Ipv6Header::default()
                };
                IpHeaders::Ipv6(header, Default::default())
            }
            _ => panic!("addresses of two families"),
        })
    }
}

/// Parses a lone packet that is known to be sound.
pub fn parse(bytes: &[u8]) -> Packet {
    let mut pool = Pool::default();
    Packet::parse(pool.concat(&[bytes]), Offload::default(), &mut pool).expect("a sound packet")
}

/// The segments that a write stands for.
pub fn split(bytes: &[u8], offload: Offload) -> Vec<Vec<u8>> {
    let mut pool = Pool::default();
    let packet = Packet::parse(pool.concat(&[bytes]), offload, &mut pool).expect("a sound packet");
    let packet = Rc::new(packet);
    let segment = |index| Segment::new(packet.clone(), index, Time::ZERO);
    (0..packet.segments()).map(|index| segment(index).detach(&mut pool).bytes().to_vec()).collect()
}

/// Mends the checksum of an IPv4 header that a test has edited.
pub fn reseal(bytes: &mut [u8]) {
    let header_len = usize::from(bytes[0] & 15) * 4;
    checksum::seal_ipv4(&mut bytes[..header_len]);
}

fn pattern(len: usize) -> Vec<u8> {
    (0..len).map(|n| (n % 251) as u8).collect()
}
