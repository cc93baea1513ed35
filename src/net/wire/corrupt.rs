//! Flipping a bit of a packet, as a faulty line does.

use super::packet::{TCP_CHECKSUM_AT, TCP_HEADER_LEN, UDP_CHECKSUM_AT, UDP_HEADER_LEN};
use super::{Packet, icmp, protocol, readdress, translate};

impl Packet {
    /// Flips one bit of a lone packet, past the IP header so that the receiving transport sees it.
    pub fn corrupt(&mut self, choice: u32) {
        let payload = &mut self.buffer[self.headers.ip_header_len..];
        if let Some(bit) = (choice as usize).checked_rem(payload.len() * 8) {
            payload[bit / 8] ^= 1 << (bit % 8);
        }
    }

    /// Flips one bit of a lone packet's data, and keeps its checksum right. Says whether it had any.
    pub fn corrupt_unseen(&mut self, choice: u32) -> bool {
        let (start, offset) = match self.headers.flow.protocol {
            _ if self.headers.is_fragment() => return false,
            protocol::TCP => (
                self.transport()
                    .get(12)
                    .map_or(0, |at| usize::from(at >> 4) * 4)
                    .max(TCP_HEADER_LEN),
                TCP_CHECKSUM_AT,
            ),
            protocol::UDP => (UDP_HEADER_LEN, UDP_CHECKSUM_AT),
            _ if self.headers.is_icmp() => (icmp::HEADER_LEN, readdress::ICMP_CHECKSUM_AT),
            _ => return false,
        };
        let bits = self.transport().len().saturating_sub(start) * 8;
        let Some(bit) = (choice as usize).checked_rem(bits) else { return false };
        let byte = &mut self.buffer[self.headers.transport_at + start + bit / 8];
        let in_word = |byte: u8| u16::from(byte) << if (bit / 8).is_multiple_of(2) { 8 } else { 0 };
        let old = in_word(*byte);
        *byte ^= 1 << (bit % 8);
        let new = in_word(*byte);
        translate::mend_checksum(&mut self.buffer, &self.headers, offset, old, new);
        true
    }
}
