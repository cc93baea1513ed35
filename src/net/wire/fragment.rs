//! IPv4 fragmentation (RFC 791 §3.2, RFC 1812 §4.2.2.7).

use etherparse::Ipv4Header;

use super::headers::Part;
use super::{Headers, Packet, Pool, checksum, read_u16, write_u16};

const FRAGMENT_WORD_AT: usize = 6;
const MORE_FRAGMENTS: u16 = 0x2000;
const OPTION_END: u8 = 0;
const OPTION_NOP: u8 = 1;
const OPTION_IS_COPIED: u8 = 0x80;

/// Cuts a lone IPv4 packet into fragments, in order.
pub struct Fragmenter<'a> {
    packet: &'a Packet,
    payload_per_fragment: usize,
    sent: usize,
}

impl<'a> Fragmenter<'a> {
    /// `mtu` is at least 68, which leaves 8 bytes behind the longest header.
    pub fn new(packet: &'a Packet, mtu: u16) -> Self {
        Self {
            packet,
            payload_per_fragment: (usize::from(mtu) - packet.headers().ip_header_len) & !7,
            sent: 0,
        }
    }

    pub fn next(&mut self, pool: &mut Pool) -> Option<Packet> {
        let original = self.packet.headers();
        let (header, payload) = self.packet.bytes().split_at(original.ip_header_len);
        let piece = payload[self.sent..].chunks(self.payload_per_fragment).next()?;
        let is_first = self.sent == 0;

        let mut word = read_u16(header, FRAGMENT_WORD_AT) + (self.sent / 8) as u16;
        self.sent += piece.len();
        if self.sent < payload.len() {
            word |= MORE_FRAGMENTS;
        }

        let mut buffer = pool.concat(&[header, piece]);
        let len = buffer.len() as u16;
        let header = &mut buffer[..header.len()];
        write_u16(header, 2, len);
        write_u16(header, FRAGMENT_WORD_AT, word);
        if !is_first {
            blank_uncopied_options(&mut header[Ipv4Header::MIN_LEN..]);
        }
        checksum::seal_ipv4(header);

        let part = match is_first && original.part != Part::LaterFragment {
            true => Part::FirstFragment,
            false => Part::LaterFragment,
        };
        Some(Packet::lone(buffer, Headers { part, ..*original }))
    }
}

/// Overwrites with no-ops, as Linux does, so that every fragment has the same header length.
fn blank_uncopied_options(mut options: &mut [u8]) {
    loop {
        let len = match *options {
            [] | [OPTION_END, ..] => return,
            [OPTION_NOP, ..] => 1,
            [_, len, ..] if (2..=options.len()).contains(&len.into()) => len.into(),
            _ => return,
        };
        let (option, rest) = options.split_at_mut(len);
        if option[0] & OPTION_IS_COPIED == 0 {
            option.fill(OPTION_NOP);
        }
        options = rest;
    }
}
