//! UDP through the relay, as through a NAT whose mapping and filtering do not depend on the peer
//! (RFC 4787 §4.1, §5). Each of the client's sockets has a far socket, outside, and each peer has a
//! near socket, in the relay's namespace. ECN bits cross both ways.

pub(super) mod sockets;
pub(super) mod table;

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use sockets::Mapping;
use table::Entry;

use super::gate::{Gate, HeldPacket};
use super::opening::SocketPair;
use crate::net::wire::{Envelope, Packet, Pool, icmp, protocol};
use crate::sys::socket::{self, SendError};

/// What RFC 4787 §4.3 asks of a NAT. A resolver uses a new port for each question, and needs less.
pub(super) const IDLE: Duration = Duration::from_secs(120);
const IDLE_FOR_DNS: Duration = Duration::from_secs(15);
const DNS_PORT: u16 = 53;
/// Of a datagram, in an error about it. QUIC looks for its connection ID there.
const QUOTED_LEN: usize = 512;

pub fn pass(gate: &Rc<Gate>, ends: SocketPair, datagram: &HeldPacket) {
    if gate.udp.awaited.borrow().contains(&ends.server) {
        return gate.let_in(datagram);
    }
    match far_socket(gate, ends.client).and_then(|far| Ok((far, near_socket(gate, ends.server)?))) {
        Ok((far, near)) => {
            let headers = datagram.packet.headers();
            far.state.dont_fragment.set(!headers.may_fragment && !headers.is_fragment());
            keep(&far, &near);
            gate.let_in(datagram);
            // At once, so that a burst does not overflow a socket that many clients share.
            let _ = carry_out(gate, &near);
        }
        Err(error) => gate.report(&datagram.packet, &error),
    }
}

fn keep(far: &Entry<Mapping>, near: &Entry<()>) {
    let idle = if near.address.port() == DNS_PORT { IDLE_FOR_DNS } else { IDLE };
    far.keep_for(idle);
    near.keep_for(idle);
}

/// Half of the descriptors are left for TCP.
fn has_room(gate: &Gate, len: usize) -> bool {
    gate.has_descriptors(1) && len < gate.most_descriptors / 4
}

fn far_socket(gate: &Rc<Gate>, client: SocketAddr) -> io::Result<Rc<Entry<Mapping>>> {
    let (table, gate) = (&gate.udp.far, gate.clone());
    table.get(client).map(Ok).unwrap_or_else(|| {
        let socket = Socket::new(Domain::for_address(client), Type::DGRAM.nonblocking(), None)?;
        if client.is_ipv6() {
            socket.set_only_v6(true)?;
        }
        socket::queue_errors(&socket, client.is_ipv4())?;
        table.add(client, socket, has_room(&gate, table.len()), move |far| carry_in(&gate, far))
    })
}

fn near_socket(gate: &Rc<Gate>, peer: SocketAddr) -> io::Result<Rc<Entry<()>>> {
    let (table, gate) = (&gate.udp.near, gate.clone());
    table.get(peer).map(Ok).unwrap_or_else(|| {
        let socket = gate.near.bind(peer, Type::DGRAM)?;
        table.add(peer, socket, has_room(&gate, table.len()), move |near| carry_out(&gate, near))
    })
}

/// Sends one of the client's datagrams on to its peer.
fn carry_out(gate: &Gate, near: &Entry<()>) -> io::Result<()> {
    let scratch = &mut gate.scratch.borrow_mut();
    let (len, client, ecn) = socket::receive_udp(&near.socket, scratch)?;
    let Some(far) = gate.udp.far.get(client) else {
        gate.count_lost(1);
        return Ok(());
    };
    let (datagram, to) = (&scratch[..len], gate.destination(near.address));
    far.state.note_peer(to, near.address.ip());
    let dont_fragment = far.state.dont_fragment.get();
    if far.state.forbids_fragments.replace(dont_fragment) != dont_fragment {
        socket::forbid_fragments(&far.socket, to.is_ipv4(), dont_fragment)?;
    }
    while let Err(error) = far.send(datagram, ecn, to) {
        let ends = SocketPair { client, server: near.address };
        match pass_errors_on(gate, &far) {
            // The error was about an earlier datagram.
            Some(Origin::Network) => continue,
            Some(Origin::Local { mtu }) => {
                report(gate, ends, datagram, icmp::Error::TooBig { mtu })
            }
            None if is_for_want_of_room(&error) => gate.count_lost(1),
            None => report(gate, ends, datagram, gate.explain(&error)),
        }
        break;
    }
    Ok(())
}

fn is_for_want_of_room(error: &io::Error) -> bool {
    error.kind() == ErrorKind::WouldBlock || error.raw_os_error() == Some(nix::libc::ENOBUFS)
}

/// Sends one datagram from the outside on to the client.
fn carry_in(gate: &Rc<Gate>, far: &Entry<Mapping>) -> io::Result<()> {
    let scratch = &mut gate.scratch.borrow_mut();
    let (len, peer, ecn) = socket::receive_udp(&far.socket, scratch).inspect_err(|error| {
        if error.kind() == ErrorKind::WouldBlock {
            let overflows = socket::overflows(&far.socket);
            gate.count_lost(overflows.wrapping_sub(far.state.overflows.replace(overflows)).into());
        } else {
            pass_errors_on(gate, far);
        }
    })?;
    if let Some(known_as) = far.state.known_as(peer) {
        // So that it is not the next to make room.
        gate.udp.far.get(far.address);
        let sent = near_socket(gate, known_as).and_then(|near| {
            keep(far, &near);
            near.send(&scratch[..len], ecn, far.address)
        });
        gate.count_lost(sent.is_err().into());
    }
    Ok(())
}

/// Of an error on a far socket.
enum Origin {
    Network,
    /// The datagram that was being sent is too big for a path whose MTU is known.
    Local {
        mtu: u16,
    },
}

/// Tells the client of the ICMP errors that have come. Returns the origin of the last error.
fn pass_errors_on(gate: &Gate, far: &Entry<Mapping>) -> Option<Origin> {
    let (mut quote, mut last) = ([0; QUOTED_LEN], None);
    while let Ok(SendError { to, error, mtu, is_local, quoted_len }) =
        socket::take_error(&far.socket, &mut quote)
    {
        last = Some(if is_local { Origin::Local { mtu } } else { Origin::Network });
        if let Some(server) = to.filter(|_| !is_local).and_then(|to| far.state.known_as(to)) {
            let error = if mtu > 0 { icmp::Error::TooBig { mtu } } else { gate.explain(&error) };
            report(gate, SocketPair { client: far.address, server }, &quote[..quoted_len], error);
        }
    }
    last
}

fn report(gate: &Gate, ends: SocketPair, payload: &[u8], error: icmp::Error) {
    let quote = &payload[..payload.len().min(QUOTED_LEN)];
    let about = datagram(ends, quote, &mut gate.pool.borrow_mut());
    gate.send_error(&about, error);
}

/// As the client sent it, but with no checksum, which nobody looks at in a quote.
fn datagram(SocketPair { client, server }: SocketPair, payload: &[u8], pool: &mut Pool) -> Packet {
    let len = 8 + payload.len();
    let header = [client.port(), server.port(), len as u16, 0].map(u16::to_be_bytes);
    let envelope = Envelope { src: client.ip(), dst: server.ip(), traffic_class: 0 };
    Packet::build(envelope, protocol::UDP, len, pool, |udp| {
        udp.copy_from_slice(&[header.as_flattened(), payload].concat())
    })
}
