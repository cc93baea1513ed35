//! Header validation, and the facts that the rest of the router reads from a packet.

use std::net::{IpAddr, SocketAddr};

use etherparse::err::{ipv4, ipv6};
use etherparse::{Ipv4HeaderSlice, Ipv6ExtensionSlice, Ipv6ExtensionsSlice, Ipv6HeaderSlice};

use super::{DropReason, checksum, read_u16};

pub const IPV6_HEADER_LEN: usize = 40;

/// IP protocol numbers.
pub mod protocol {
    pub const ICMP: u8 = 1;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6_FRAGMENT: u8 = 44;
    pub const ICMPV6: u8 = 58;
    pub const NO_NEXT_HEADER: u8 = 59;
    pub const SCTP: u8 = 132;
}

/// The two low bits of the traffic class (RFC 3168 §5).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Ecn {
    #[default]
    NotEct = 0,
    Ect1 = 1,
    Ect0 = 2,
    Ce = 3,
}

impl Ecn {
    pub fn of(traffic_class: u8) -> Self {
        [Self::NotEct, Self::Ect1, Self::Ect0, Self::Ce][usize::from(traffic_class & 3)]
    }
}

/// A 5-tuple. Ports are zero where a packet shows none.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Flow {
    pub src: IpAddr,
    pub dst: IpAddr,
    pub protocol: u8,
    pub src_port: u16,
    pub dst_port: u16,
}

impl Flow {
    /// The flow that [`Headers::read`] would find in packets between two sockets.
    pub fn between(protocol: u8, src: SocketAddr, dst: SocketAddr) -> Self {
        let (src_port, dst_port) =
            if has_ports(protocol) { (src.port(), dst.port()) } else { (0, 0) };
        Self {
            src: src.ip().to_canonical(),
            dst: dst.ip().to_canonical(),
            protocol,
            src_port,
            dst_port,
        }
    }

    pub fn reversed(self) -> Self {
        let Self { src, dst, protocol, src_port, dst_port } = self;
        Self { src: dst, dst: src, protocol, src_port: dst_port, dst_port: src_port }
    }

    pub fn host_pair(self) -> Self {
        Self { protocol: 0, src_port: 0, dst_port: 0, ..self }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Part {
    Whole,
    FirstFragment,
    LaterFragment,
}

/// What a packet's headers say.
#[derive(Clone, Copy, Debug)]
pub struct Headers {
    pub flow: Flow,
    pub traffic_class: u8,
    pub ttl: u8,
    pub part: Part,
    pub may_fragment: bool,
    /// The whole packet's length.
    pub len: usize,
    /// The end of the IPv4 header with its options, or of the fixed IPv6 header.
    pub ip_header_len: usize,
    /// Where the transport header starts, after any extension headers.
    pub transport_at: usize,
}

impl Headers {
    /// Applies the checks of RFC 1812 §5.2.2, and their IPv6 equivalents.
    pub fn validate(bytes: &[u8]) -> Result<Self, DropReason> {
        let headers = Self::read(bytes)?;
        if headers.is_ipv4() && checksum::of(&[&bytes[..headers.ip_header_len]]) != 0 {
            Err(DropReason::BadChecksum)
        } else if headers.len < headers.transport_at || headers.len > usize::from(u16::MAX) {
            Err(DropReason::BadLength)
        } else if headers.len > bytes.len() {
            Err(DropReason::Truncated)
        } else {
            Ok(headers)
        }
    }

    /// Reads the start of a packet, such as an ICMP message quotes.
    pub fn read(bytes: &[u8]) -> Result<Self, DropReason> {
        let mut headers = match bytes.first().map(|byte| byte >> 4) {
            Some(4) => Self::read_ipv4(bytes)?,
            Some(6) => Self::read_ipv6(bytes)?,
            Some(_) => return Err(DropReason::BadVersion),
            None => return Err(DropReason::Truncated),
        };
        // Only a first fragment has ports; ignoring them keeps a datagram's fragments in one flow.
        if headers.part == Part::Whole
            && has_ports(headers.flow.protocol)
            && headers.transport_at + 4 <= bytes.len().min(headers.len)
        {
            headers.flow.src_port = read_u16(bytes, headers.transport_at);
            headers.flow.dst_port = read_u16(bytes, headers.transport_at + 2);
        }
        Ok(headers)
    }

    fn read_ipv4(bytes: &[u8]) -> Result<Self, DropReason> {
        let ip = Ipv4HeaderSlice::from_slice(bytes).map_err(|error| match error {
            ipv4::HeaderSliceError::Len(_) => DropReason::Truncated,
            ipv4::HeaderSliceError::Content(_) => DropReason::BadLength,
        })?;
        let offset = ip.fragments_offset().byte_offset();
        if offset.checked_add(ip.total_len()).is_none() {
            return Err(DropReason::BadLength);
        }
        Ok(Self {
            flow: Flow {
                src: ip.source_addr().into(),
                dst: ip.destination_addr().into(),
                protocol: ip.protocol().0,
                src_port: 0,
                dst_port: 0,
            },
            traffic_class: bytes[1],
            ttl: ip.ttl(),
            part: Part::of(offset, ip.more_fragments()),
            may_fragment: !ip.dont_fragment(),
            len: ip.total_len().into(),
            ip_header_len: ip.slice().len(),
            transport_at: ip.slice().len(),
        })
    }

    fn read_ipv6(bytes: &[u8]) -> Result<Self, DropReason> {
        let ip = Ipv6HeaderSlice::from_slice(bytes).map_err(|error| match error {
            ipv6::HeaderSliceError::Len(_) => DropReason::Truncated,
            ipv6::HeaderSliceError::Content(_) => DropReason::BadVersion,
        })?;
        let len = IPV6_HEADER_LEN + usize::from(ip.payload_length());
        let payload = &bytes[IPV6_HEADER_LEN..len.min(bytes.len())];
        // Extension headers are the destination's business (RFC 8200 §4), so a broken chain
        // only hides the transport.
        let (extensions, mut next, ..) =
            Ipv6ExtensionsSlice::from_slice_lax(ip.next_header(), payload);
        let mut transport_at = IPV6_HEADER_LEN;
        let mut part = Part::Whole;
        for extension in extensions {
            transport_at += match &extension {
                Ipv6ExtensionSlice::HopByHop(raw)
                | Ipv6ExtensionSlice::Routing(raw)
                | Ipv6ExtensionSlice::DestinationOptions(raw) => raw.slice().len(),
                Ipv6ExtensionSlice::Fragment(fragment) => fragment.slice().len(),
                Ipv6ExtensionSlice::Authentication(authentication) => authentication.slice().len(),
            };
            if let Ipv6ExtensionSlice::Fragment(fragment) = extension {
                let offset = fragment.fragment_offset().byte_offset();
                part = Part::of(offset, fragment.more_fragments());
                if part == Part::LaterFragment {
                    next = fragment.next_header();
                    break;
                }
            }
        }
        Ok(Self {
            flow: Flow {
                src: ip.source_addr().into(),
                dst: ip.destination_addr().into(),
                protocol: next.0,
                src_port: 0,
                dst_port: 0,
            },
            traffic_class: ip.traffic_class(),
            ttl: ip.hop_limit(),
            part,
            may_fragment: false,
            len,
            ip_header_len: IPV6_HEADER_LEN,
            transport_at,
        })
    }

    pub fn is_ipv4(&self) -> bool {
        self.flow.src.is_ipv4()
    }

    pub fn is_icmp(&self) -> bool {
        self.flow.protocol == icmp_protocol_for(self.flow.src)
    }

    pub fn is_fragment(&self) -> bool {
        self.part != Part::Whole
    }

    pub fn is_later_fragment(&self) -> bool {
        self.part == Part::LaterFragment
    }

    pub fn ecn(&self) -> Ecn {
        Ecn::of(self.traffic_class)
    }

    /// The DSCP class, 0 to 7.
    pub fn priority(&self) -> usize {
        usize::from(self.traffic_class >> 5)
    }
}

impl Part {
    fn of(offset: u16, more_follow: bool) -> Self {
        match (offset, more_follow) {
            (0, false) => Self::Whole,
            (0, true) => Self::FirstFragment,
            _ => Self::LaterFragment,
        }
    }
}

fn has_ports(protocol: u8) -> bool {
    matches!(protocol, protocol::TCP | protocol::UDP)
}

pub fn icmp_protocol_for(address: IpAddr) -> u8 {
    if address.is_ipv4() { protocol::ICMP } else { protocol::ICMPV6 }
}
