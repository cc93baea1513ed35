//! Changing a packet's addresses in place, as a stateless NAT does.

use std::net::IpAddr;

use super::packet::checksum_offset;
use super::{Headers, checksum, icmp, protocol, read_u16, write_u16};

/// [`apply`] changes nothing beyond this many bytes of a packet with ordinary headers.
pub const REACH: usize = 256;
pub(super) const ICMP_CHECKSUM_AT: usize = 2;

/// A source and a destination.
pub type Pair = (IpAddr, IpAddr);
/// The pair that takes another's place, if any does. It is of the same family.
pub type Map = dyn Fn(Pair) -> Option<Pair> + Send;

/// `bytes` may be only the start of the packet. An unfinished checksum is its pseudo-header's sum.
pub fn apply(map: &Map, bytes: &mut [u8], is_checksum_unfinished: bool) {
    let Some((headers, change)) = replace_addresses(map, bytes) else { return };
    let Some(transport) = bytes.get_mut(headers.transport_at..) else { return };
    match headers.flow.protocol {
        _ if headers.is_later_fragment() => {}
        protocol @ (protocol::TCP | protocol::UDP) => {
            let at = checksum_offset(protocol);
            match transport.get(at..at + 2) {
                None => {}
                Some(_) if is_checksum_unfinished => {
                    write_u16(transport, at, change.to_sum(read_u16(transport, at)))
                }
                Some([0, 0]) if protocol == protocol::UDP => {}
                Some(_) => {
                    change.mend(transport, at);
                    write_u16(transport, at, checksum::for_udp(read_u16(transport, at)));
                }
            }
        }
        _ if headers.is_icmp() && transport.len() >= icmp::HEADER_LEN => {
            if !headers.is_ipv4() {
                change.mend(transport, ICMP_CHECKSUM_AT);
            }
            if icmp::is_error(headers.is_ipv4(), transport[0]) {
                readdress_quote(map, transport);
            }
        }
        _ => {}
    }
}

/// What an error quotes went the other way.
fn readdress_quote(map: &Map, message: &mut [u8]) {
    let swap = |(src, dst): Pair| (dst, src);
    let reverse = |pair| map(swap(pair)).map(swap);
    // A quoted IPv4 header has its own checksum mended, and so sums to what it did.
    if let Some((quoted, change)) = replace_addresses(reverse, &mut message[icmp::HEADER_LEN..])
        && !quoted.is_ipv4()
    {
        change.mend(message, ICMP_CHECKSUM_AT);
    }
}

fn replace_addresses(
    map: impl Fn(Pair) -> Option<Pair>,
    bytes: &mut [u8],
) -> Option<(Headers, Change)> {
    let headers = Headers::read(bytes).ok()?;
    let new = map((headers.flow.src, headers.flow.dst))?;
    let field = &mut bytes[if headers.is_ipv4() { 12..20 } else { 8..40 }];
    let old_sum = !checksum::of(&[field]);
    let (src, dst) = field.split_at_mut(field.len() / 2);
    for (field, address) in [(src, new.0), (dst, new.1)] {
        match address {
            IpAddr::V4(address) => field.copy_from_slice(&address.octets()),
            IpAddr::V6(address) => field.copy_from_slice(&address.octets()),
        }
    }
    let change = Change { old_sum, new_sum: !checksum::of(&[field]) };
    if headers.is_ipv4() {
        change.mend(bytes, checksum::IPV4_CHECKSUM_AT);
    }
    Some((headers, change))
}

/// Of the two addresses. Mending a checksum by it leaves a wrong one wrong.
#[derive(Clone, Copy)]
struct Change {
    old_sum: u16,
    new_sum: u16,
}

impl Change {
    fn to_sum(self, sum: u16) -> u16 {
        checksum::replace_in_sum(sum, self.old_sum, self.new_sum)
    }

    fn mend(self, bytes: &mut [u8], checksum_at: usize) {
        write_u16(bytes, checksum_at, !self.to_sum(!read_u16(bytes, checksum_at)));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::net::wire::testing::{Sample, ip};
    use crate::net::wire::{Offload, Packet, Pool};

    fn samples() -> [(Sample, Sample); 2] {
        [
            (Sample::v4(), Sample::new("127.0.0.53", "127.0.0.1")),
            (Sample::v6(), Sample::new("::1", "::2")),
        ]
    }

    fn changed(old: Sample, new: Sample, mut bytes: Vec<u8>, is_unfinished: bool) -> Vec<u8> {
        let map = move |pair| (pair == (old.src, old.dst)).then_some((new.src, new.dst));
        let reach = bytes.len().min(REACH);
        apply(&map, &mut bytes[..reach], is_unfinished);
        bytes
    }

    #[test]
    fn a_readdressed_packet_is_the_one_that_would_have_been_sent() {
        let makers: [fn(&Sample) -> Vec<u8>; 3] =
            [|it| it.udp(900), |it| it.tcp_with(7, false, true, b"odd"), Sample::ping];
        for (old, new) in samples() {
            for make in makers {
                assert_eq!(changed(old, new, make(&old), false), make(&new));
            }
            let gso = |sample: Sample| sample.gso(true, 5000, 1400).0;
            assert_eq!(changed(old, new, gso(old), true), gso(new));
            let other = Sample { src: old.dst, ..old }.udp(100);
            assert_eq!(changed(old, new, other.clone(), false), other);
        }
    }

    #[test]
    fn an_error_quotes_the_addresses_that_its_receiver_used() {
        let error_from = |sample: Sample| {
            let pool = &mut Pool::default();
            let mut asked = Sample { src: sample.dst, dst: sample.src, ..sample }.udp(100);
            // No receiver looks at the quoted checksum.
            let at = Headers::read(&asked).unwrap().transport_at + checksum_offset(protocol::UDP);
            write_u16(&mut asked, at, 1);
            let asked = Packet::parse(pool.concat(&[&asked]), Offload::default(), pool).unwrap();
            icmp::error(icmp::Error::PortUnreachable, sample.src, &asked, 576, pool)
                .bytes()
                .to_vec()
        };
        for (old, new) in samples() {
            assert_eq!(changed(old, new, error_from(old), false), error_from(new));
        }
    }

    #[test]
    fn no_start_of_a_packet_is_too_short() {
        let whole = Sample::v4().udp(100);
        for len in 0..whole.len() {
            let mut start = whole[..len].to_vec();
            apply(&|(src, _)| Some((src, ip("127.0.0.1"))), &mut start, false);
            assert_eq!(start == whole[..len], len < 20);
        }
    }
}
