//! The virtio-net header that precedes each packet on an offload port.

use super::{DropReason, protocol};

pub const VIRTIO_HEADER_LEN: usize = 10;

const NEEDS_CHECKSUM: u8 = 1;
const GSO_NONE: u8 = 0;
const GSO_TCPV4: u8 = 1;
const GSO_TCPV6: u8 = 4;
const GSO_UDP_L4: u8 = 5;
/// Says that the first segment of a TCP GSO packet carries CWR.
const GSO_ECN: u8 = 0x80;

/// Work that the sender left undone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Offload {
    pub checksum: Option<UnfinishedChecksum>,
    pub gso: Option<Gso>,
}

/// The field at `start + offset` holds only the pseudo-header's sum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct UnfinishedChecksum {
    pub start: u16,
    pub offset: u16,
}

/// Many segments behind one set of headers.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Gso {
    pub protocol: u8,
    /// Payload bytes in each segment but the last.
    pub segment_payload: u16,
}

impl Offload {
    /// Reads a virtio header. Its `hdr_len` is only a hint, and is ignored.
    pub fn decode(header: &[u8; VIRTIO_HEADER_LEN]) -> Result<Self, DropReason> {
        let field = |at: usize| u16::from_ne_bytes([header[at], header[at + 1]]);
        let protocol = match header[1] & !GSO_ECN {
            GSO_NONE => None,
            GSO_TCPV4 | GSO_TCPV6 => Some(protocol::TCP),
            GSO_UDP_L4 => Some(protocol::UDP),
            _ => return Err(DropReason::BadOffload),
        };
        Ok(Self {
            checksum: (header[0] & NEEDS_CHECKSUM != 0)
                .then(|| UnfinishedChecksum { start: field(6), offset: field(8) }),
            gso: protocol.map(|protocol| Gso { protocol, segment_payload: field(4) }),
        })
    }

    /// The virtio header for a packet with `header_len` bytes of headers.
    pub fn encode(self, is_ipv4: bool, header_len: u16, has_cwr: bool) -> [u8; VIRTIO_HEADER_LEN] {
        let mut header = [0; VIRTIO_HEADER_LEN];
        if let Some(checksum) = self.checksum {
            header[0] = NEEDS_CHECKSUM;
            header[6..8].copy_from_slice(&checksum.start.to_ne_bytes());
            header[8..10].copy_from_slice(&checksum.offset.to_ne_bytes());
        }
        if let Some(gso) = self.gso {
            let kind = match (gso.protocol, is_ipv4) {
                (protocol::TCP, true) => GSO_TCPV4,
                (protocol::TCP, false) => GSO_TCPV6,
                _ => GSO_UDP_L4,
            };
            header[1] = if has_cwr { kind | GSO_ECN } else { kind };
            header[2..4].copy_from_slice(&header_len.to_ne_bytes());
            header[4..6].copy_from_slice(&gso.segment_payload.to_ne_bytes());
        }
        header
    }
}
