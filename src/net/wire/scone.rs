//! The rate signal of a SCONE packet, as in draft-ietf-scone-protocol-07.

use super::packet::{UDP_CHECKSUM_AT, UDP_HEADER_LEN};
use super::{Headers, Packet, checksum, protocol, read_u16, write_u16};
use crate::net::units::Rate;

/// Less its top bit, which is the signal's lowest.
const VERSION: u32 = 0x6f7d_c0fd;
const LONG_HEADER: u8 = 0x80;
/// The one after it means that no rate is known.
const HIGHEST_SIGNAL: f64 = 126.0;
const LOWEST_BITS_PER_SECOND: f64 = 100e3;

/// The highest that advises no more than `rate`, or failing that the lowest.
pub fn signal_for(rate: Rate) -> u8 {
    let steps = 20.0 * (rate.as_bits_per_second() as f64 / LOWEST_BITS_PER_SECOND).log10();
    (steps + 1e-9).clamp(0.0, HIGHEST_SIGNAL) as u8
}

/// What follows the UDP header, if there is one.
pub fn datagram_in<'a>(headers: &Headers, transport: &'a [u8]) -> Option<&'a [u8]> {
    let has_header = headers.flow.protocol == protocol::UDP && !headers.is_later_fragment();
    transport.get(UDP_HEADER_LEN..).filter(|_| has_header)
}

pub fn signal_of(datagram: &[u8]) -> Option<u8> {
    let &[first, version @ ..] = datagram.first_chunk::<5>()?;
    let is_scone = first & LONG_HEADER != 0 && u32::from_be_bytes(version) << 1 == VERSION << 1;
    is_scone.then_some((first & 0x3f) << 1 | version[0] >> 7)
}

/// For a lone packet that has a signal. A wrong checksum stays wrong, and one of zero stays zero.
pub fn set_signal(packet: &mut Packet, signal: u8) {
    let start = packet.headers().transport_at;
    let udp = &mut packet.buffer[start..];
    let (old, sum) = (read_u16(udp, UDP_HEADER_LEN), read_u16(udp, UDP_CHECKSUM_AT));
    let new = old & !(0x7f << 7) | u16::from(signal) << 7;
    write_u16(udp, UDP_HEADER_LEN, new);
    if sum != 0 {
        write_u16(
            udp,
            UDP_CHECKSUM_AT,
            checksum::for_udp(!checksum::replace_in_sum(!sum, old, new)),
        );
    }
}
