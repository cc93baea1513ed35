//! The Internet checksum (RFC 1071).

use std::net::IpAddr;

use etherparse::checksum::Sum16BitWords;

use super::{read_u16, write_u16};

pub(super) const IPV4_CHECKSUM_AT: usize = 10;

/// The checksum of the parts laid end to end. Only the last may have an odd length.
pub fn of(parts: &[&[u8]]) -> u16 {
    let sum = (parts.iter()).fold(Sum16BitWords::new(), |sum, part| sum.add_slice(part));
    sum.ones_complement().to_be()
}

/// The uncomplemented sum of a transport's pseudo-header.
pub fn pseudo_header(src: IpAddr, dst: IpAddr, protocol: u8, len: u16) -> u16 {
    let sum_of = |address| match address {
        IpAddr::V4(address) => !of(&[&address.octets()]),
        IpAddr::V6(address) => !of(&[&address.octets()]),
    };
    add(add(sum_of(src), sum_of(dst)), add(protocol.into(), len))
}

/// The checksum of a transport's header and payload. It is zero if they hold a right one.
pub fn of_transport(src: IpAddr, dst: IpAddr, protocol: u8, bytes: &[u8]) -> u16 {
    of(&[&pseudo_header(src, dst, protocol, bytes.len() as u16).to_be_bytes(), bytes])
}

/// An uncomplemented sum, after one of its words changed.
pub fn replace_in_sum(sum: u16, old: u16, new: u16) -> u16 {
    add(add(sum, !old), new)
}

/// Writes a word of an IPv4 header and mends the checksum to match (RFC 1624, equation 3).
pub fn set_ipv4_word(header: &mut [u8], at: usize, new: u16) {
    let sum = !read_u16(header, IPV4_CHECKSUM_AT);
    let sum = replace_in_sum(sum, read_u16(header, at), new);
    write_u16(header, at, new);
    write_u16(header, IPV4_CHECKSUM_AT, !sum);
}

/// Computes an IPv4 header's checksum afresh.
pub fn seal_ipv4(header: &mut [u8]) {
    write_u16(header, IPV4_CHECKSUM_AT, 0);
    write_u16(header, IPV4_CHECKSUM_AT, of(&[header]));
}

/// UDP sends a computed zero as all ones, because zero means "no checksum" (RFC 768).
pub fn for_udp(checksum: u16) -> u16 {
    if checksum == 0 { 0xffff } else { checksum }
}

fn add(a: u16, b: u16) -> u16 {
    let (sum, carry) = a.overflowing_add(b);
    sum + u16::from(carry)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn naive(bytes: &[u8]) -> u16 {
        let word = |pair: &[u8]| u32::from(pair[0]) << 8 | u32::from(*pair.get(1).unwrap_or(&0));
        let mut sum: u32 = bytes.chunks(2).map(word).sum();
        while sum > 0xffff {
            sum = (sum & 0xffff) + (sum >> 16);
        }
        !(sum as u16)
    }

    #[test]
    fn matches_the_naive_sum_at_every_length() {
        let bytes: Vec<u8> = (0..2000u32).map(|n| (n * 151 + 89) as u8).collect();
        for len in 0..bytes.len() {
            let (head, tail) = bytes[..len].split_at(len / 4 * 2);
            assert_eq!(of(&[head, tail]), naive(&bytes[..len]), "length {len}");
        }
    }

    proptest! {
        #[test]
        fn a_mended_checksum_equals_a_fresh_one(mut header: [u8; 20], word in 1..5usize, new: u16) {
            header[0] = 0x45;
            seal_ipv4(&mut header);
            set_ipv4_word(&mut header, word * 2, new);
            let mended = header;
            seal_ipv4(&mut header);
            prop_assert_eq!(mended, header);
        }
    }
}
