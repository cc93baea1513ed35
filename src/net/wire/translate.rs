//! Changing the address and port at one end of a TCP or UDP packet, or of an ICMP error about one.

use std::net::{IpAddr, SocketAddr};

use super::packet::checksum_offset;
use super::readdress::{self, ICMP_CHECKSUM_AT};
use super::{Flow, Headers, Packet, checksum, icmp, protocol, read_u16, write_u16};

/// An error's ends are those of a reply to what it quotes.
#[derive(Clone, Copy, PartialEq)]
pub enum End {
    Source,
    Destination,
}

/// The protocol, address and port at that end, if the packet shows any.
pub fn socket_of(packet: &Packet, end: End) -> Option<(u8, SocketAddr)> {
    let (flow, _) = ports_in(packet)?;
    let flow = if end == End::Source { flow } else { flow.reversed() };
    Some((flow.protocol, SocketAddr::new(flow.src, flow.src_port)))
}

/// The new address is of the same family. A wrong checksum stays wrong.
pub fn set_socket(packet: &mut Packet, end: End, new: SocketAddr) {
    let Some(((flow, ports_at), (_, old))) = ports_in(packet).zip(socket_of(packet, end)) else {
        return;
    };
    let (headers, is_gso) = (*packet.headers(), packet.segments() > 1);
    let bytes = &mut packet.buffer[..];
    let is_second = (end == End::Destination) != headers.is_icmp();
    write_u16(bytes, ports_at + 2 * usize::from(is_second), new.port());
    let offset = if headers.is_icmp() { ICMP_CHECKSUM_AT } else { checksum_offset(flow.protocol) };
    // A GSO packet's checksum covers only its pseudo-header so far.
    if !is_gso {
        mend_checksum(bytes, &headers, offset, old.port(), new.port());
    }
    set_address(packet, end, old.ip(), new.ip());
}

/// As [`set_socket`], for the address alone.
pub fn set_address(packet: &mut Packet, end: End, old: IpAddr, new: IpAddr) {
    let is_gso = packet.segments() > 1;
    let swap = move |address| if address == old { new } else { address };
    let map = move |(src, dst)| {
        Some(if end == End::Source { (swap(src), dst) } else { (src, swap(dst)) })
    };
    readdress::apply(&map, &mut packet.buffer[..], is_gso);
    packet.read_headers_again();
}

/// After a word that the transport's checksum covers has changed. UDP may have none.
pub(super) fn mend_checksum(
    bytes: &mut [u8],
    headers: &Headers,
    offset: usize,
    old: u16,
    new: u16,
) {
    let (at, is_udp) = (headers.transport_at + offset, headers.flow.protocol == protocol::UDP);
    if at + 2 <= bytes.len() && !(is_udp && read_u16(bytes, at) == 0) {
        let sum = !checksum::replace_in_sum(!read_u16(bytes, at), old, new);
        write_u16(bytes, at, if is_udp { checksum::for_udp(sum) } else { sum });
    }
}

/// The flow, and where its two ports are.
fn ports_in(packet: &Packet) -> Option<(Flow, usize)> {
    let (headers, transport) = (packet.headers(), packet.transport());
    let mut found = (headers.flow, headers.transport_at);
    if headers.is_icmp()
        && !headers.is_fragment()
        && icmp::is_error(headers.is_ipv4(), *transport.first()?)
    {
        let quoted = Headers::read(transport.get(icmp::HEADER_LEN..)?).ok()?;
        if quoted.is_ipv4() != headers.is_ipv4() {
            return None;
        }
        found =
            (quoted.flow.reversed(), headers.transport_at + icmp::HEADER_LEN + quoted.transport_at);
    }
    (found.0.src_port != 0 && found.0.dst_port != 0).then_some(found)
}
