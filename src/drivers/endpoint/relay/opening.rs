//! What a packet at the gate asks for.

use std::net::SocketAddr;

use etherparse::UdpHeaderSlice;

use crate::net::wire::ending::ControlSegment;
use crate::net::wire::tcp::flag::{ACK, RST, SYN};
use crate::net::wire::tcp::{FLAGS_AT, Header};
use crate::net::wire::{Packet, Pool, icmp, protocol};

/// The command's socket, and the one that it believes it is talking to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct SocketPair {
    pub client: SocketAddr,
    pub server: SocketAddr,
}

#[derive(Debug, PartialEq)]
pub enum Opening {
    Tcp(SocketPair),
    /// It may call off a handshake.
    Reset(SocketPair),
    Udp(SocketPair),
    /// The client's port is the request's identifier.
    Ping(SocketPair),
    /// The relay's kernel knows what to do with it: an ICMP error, or the rest of a datagram.
    Nothing,
    /// That kernel would answer it, as if the far host had.
    Unrelayable,
}

impl Opening {
    pub fn of(packet: &Packet) -> Self {
        let (headers, transport) = (packet.headers(), packet.transport());
        let flow = headers.flow;
        let ends = |client, server| SocketPair {
            client: SocketAddr::new(flow.src, client),
            server: SocketAddr::new(flow.dst, server),
        };
        match flow.protocol {
            protocol::TCP if is_syn(packet) => Self::Tcp(ends(flow.src_port, flow.dst_port)),
            protocol::TCP if is_reset(packet) => Self::Reset(ends(flow.src_port, flow.dst_port)),
            protocol::UDP if headers.is_later_fragment() => Self::Nothing,
            protocol::UDP => UdpHeaderSlice::from_slice(transport)
                .map_or(Self::Unrelayable, |udp| {
                    Self::Udp(ends(udp.source_port(), udp.destination_port()))
                }),
            _ => match icmp::message_in(packet) {
                Some(&[kind, _, _, _, high, low, ..]) if kind == icmp::echo_types(flow.src).0 => {
                    Self::Ping(ends(u16::from_be_bytes([high, low]), 0))
                }
                Some(_) if !icmp::may_report(packet) => Self::Nothing,
                _ => Self::Unrelayable,
            },
        }
    }

    pub fn refusal(syn: &Packet, pool: &mut Pool) -> Option<Packet> {
        Some(ControlSegment::refusal(syn.headers().flow, &Header::of(syn)?).build(pool))
    }
}

/// Whether a TCP packet opens a connection.
pub fn is_syn(packet: &Packet) -> bool {
    flags(packet) & (SYN | ACK | RST) == SYN
}

pub fn is_reset(packet: &Packet) -> bool {
    flags(packet) & RST != 0
}

/// A fragment has none.
fn flags(packet: &Packet) -> u8 {
    let flags = packet.transport().get(FLAGS_AT).filter(|_| !packet.headers().is_fragment());
    flags.copied().unwrap_or(0)
}
