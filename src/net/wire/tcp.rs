//! What a TCP header says, and changing its window.

use etherparse::TcpHeaderSlice;

use super::packet::checksum_offset;
use super::{Packet, checksum, protocol, read_u16, read_u32, write_u16};

pub const FLAGS_AT: usize = 13;
const WINDOW_AT: usize = 14;
/// RFC 7323 §2.3.
const LARGEST_SCALE: u8 = 14;

pub mod flag {
    pub const FIN: u8 = 0x01;
    pub const SYN: u8 = 0x02;
    pub const RST: u8 = 0x04;
    pub const PSH: u8 = 0x08;
    pub const ACK: u8 = 0x10;
    pub const CWR: u8 = 0x80;
}

mod option {
    pub const END: u8 = 0;
    pub const NOTHING: u8 = 1;
    pub const LARGEST_SEGMENT: u8 = 2;
    pub const SCALE: u8 = 3;
    pub const SACK: u8 = 5;
    pub const TIMESTAMPS: u8 = 8;
    pub const MD5: u8 = 19;
    pub const AUTHENTICATION: u8 = 29;
    pub const MULTIPATH: u8 = 30;
}

/// A sequence number or a timestamp, which wraps.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Serial(pub u32);

impl Serial {
    pub fn plus(self, count: u32) -> Self {
        Self(self.0.wrapping_add(count))
    }

    pub fn is_after(self, other: Self) -> bool {
        self.beyond(other) > 0
    }

    /// Zero if it is not after `other`.
    pub fn beyond(self, other: Self) -> u32 {
        (self.0.wrapping_sub(other.0) as i32).max(0) as u32
    }

    pub fn or_later(self, other: Self) -> Self {
        if other.is_after(self) { other } else { self }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct Header {
    pub sequence: Serial,
    pub ack: Option<Serial>,
    pub window: u16,
    pub is_syn: bool,
    /// FIN or RST.
    pub is_last: bool,
    pub is_reset: bool,
    /// Of a whole GSO packet.
    pub payload_len: u32,
    pub largest_segment: Option<u16>,
    pub scale: Option<u8>,
    /// Its own, and the one that it echoes.
    pub timestamps: Option<(Serial, Serial)>,
    /// The bytes beyond `ack` that its SACK blocks cover.
    pub sacked: u32,
    /// By TCP-MD5, TCP-AO or, as far as is known here, any IPv6 extension header.
    pub is_signed: bool,
    pub is_multipath: bool,
}

impl Header {
    pub fn of(packet: &Packet) -> Option<Self> {
        let headers = packet.headers();
        if headers.flow.protocol != protocol::TCP || headers.is_fragment() {
            return None;
        }
        let tcp = TcpHeaderSlice::from_slice(packet.transport()).ok()?;
        let mut header = Self {
            sequence: Serial(tcp.sequence_number()),
            ack: tcp.ack().then_some(Serial(tcp.acknowledgment_number())),
            window: tcp.window_size(),
            is_syn: tcp.syn(),
            is_last: tcp.fin() || tcp.rst(),
            is_reset: tcp.rst(),
            payload_len: (packet.transport().len() - tcp.slice().len()) as u32,
            is_signed: headers.transport_at != headers.ip_header_len,
            ..Self::default()
        };
        // etherparse's reader stops at the first option that it does not know.
        let mut options = tcp.options();
        loop {
            options = match *options {
                [] | [option::END, ..] => return Some(header),
                [option::NOTHING, ..] => &options[1..],
                [kind, len, ..] => {
                    header.note_option(kind, options.get(2..len.into())?);
                    &options[len.into()..]
                }
                [_] => return None,
            };
        }
    }

    fn note_option(&mut self, kind: u8, value: &[u8]) {
        let pair = |bytes| (Serial(read_u32(bytes, 0)), Serial(read_u32(bytes, 4)));
        match (kind, value.len(), self.ack) {
            (option::LARGEST_SEGMENT, 2, _) => self.largest_segment = Some(read_u16(value, 0)),
            (option::SCALE, 1, _) => self.scale = Some(value[0].min(LARGEST_SCALE)),
            (option::TIMESTAMPS, 8, _) => self.timestamps = Some(pair(value)),
            (option::SACK, _, Some(ack)) => {
                let blocks = value.chunks_exact(8).map(pair);
                let lens = blocks.map(|(start, end)| end.beyond(start.or_later(ack)));
                self.sacked = lens.fold(0, u32::saturating_add);
            }
            (option::MD5 | option::AUTHENTICATION, ..) => self.is_signed = true,
            (option::MULTIPATH, ..) => self.is_multipath = true,
            _ => {}
        }
    }
}

/// For a packet that has a [`Header`]. A wrong checksum stays wrong.
pub fn set_window(packet: &mut Packet, window: u16) {
    let (start, is_gso) = (packet.headers().transport_at, packet.segments() > 1);
    let (tcp, at) = (&mut packet.buffer[start..], checksum_offset(protocol::TCP));
    // A GSO packet's checksum covers only its pseudo-header so far.
    if !is_gso {
        let sum = checksum::replace_in_sum(!read_u16(tcp, at), read_u16(tcp, WINDOW_AT), window);
        write_u16(tcp, at, !sum);
    }
    write_u16(tcp, WINDOW_AT, window);
}
