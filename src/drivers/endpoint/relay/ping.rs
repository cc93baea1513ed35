//! Ping through the relay, where the host lets this user send it.

use std::io::{self, ErrorKind};
use std::net::SocketAddr;
use std::rc::Rc;
use std::sync::Once;
use std::time::Duration;

use socket2::{Domain, Protocol, SockRef, Socket, Type};
use tokio::io::Interest;
use tokio::net::UdpSocket;
use tokio::task::spawn_local;
use tokio::time::timeout;

use super::gate::Gate;
use super::opening::SocketPair;
use crate::net::wire::{Envelope, Packet, icmp};

const MOST_PINGS: usize = 256;
/// What fits in a packet behind the longer family's headers.
const LONGEST_BODY: usize = u16::MAX as usize - 48;
const IDLE: Duration = Duration::from_secs(30);

pub fn pass(gate: &Rc<Gate>, ends: SocketPair, request: &Packet) {
    static WARNING: Once = Once::new();
    let sent =
        socket_for(gate, ends).and_then(|socket| SockRef::from(&*socket).send(request.transport()));
    match sent {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => WARNING.call_once(|| {
            log::warn!("this user may not ping from the host: net.ipv4.ping_group_range leaves out its groups")
        }),
        Err(error) if error.kind() != ErrorKind::WouldBlock => gate.report(request, &error),
        _ => {}
    }
}

fn socket_for(gate: &Rc<Gate>, ends: SocketPair) -> io::Result<Rc<UdpSocket>> {
    let mut pings = gate.pings.borrow_mut();
    if let Some(socket) = pings.get(&ends) {
        return Ok(socket.clone());
    }
    if pings.len() >= MOST_PINGS {
        return Err(ErrorKind::QuotaExceeded.into());
    }
    let socket = connect(gate.destination(ends.server))?;
    let is_raw = socket.r#type()? == Type::RAW;
    let socket = Rc::new(UdpSocket::from_std(socket.into())?);
    pings.insert(ends, socket.clone());
    let (gate, listener) = (gate.clone(), socket.clone());
    spawn_local(async move {
        let hear = || hear(&gate, &listener, is_raw, ends);
        let interest = Interest::READABLE | Interest::ERROR;
        while timeout(IDLE, listener.async_io(interest, hear)).await.is_ok() {}
        gate.pings.borrow_mut().remove(&ends);
    });
    Ok(socket)
}

fn connect(to: SocketAddr) -> io::Result<Socket> {
    let protocol = Some(if to.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 });
    let open = |kind: Type| Socket::new(Domain::for_address(to), kind.nonblocking(), protocol);
    let socket = open(Type::DGRAM).or_else(|_| open(Type::RAW))?;
    socket.connect(&to.into())?;
    Ok(socket)
}

/// A raw socket hears every message from its peer. The other kind hears only its own replies,
/// under an identifier of the kernel's choosing.
fn hear(gate: &Gate, socket: &UdpSocket, is_raw: bool, ends: SocketPair) -> io::Result<()> {
    let scratch = &mut gate.scratch.borrow_mut();
    let len = nix::unistd::read(socket, scratch)?;
    let header_len =
        if is_raw && ends.server.is_ipv4() { usize::from(scratch[0] & 15) * 4 } else { 0 };
    let (identifier, reply) =
        (ends.client.port().to_be_bytes(), icmp::echo_types(ends.server.ip()).1);
    if let Some(([kind, _, _, _, high, low], rest)) =
        scratch[..len].get(header_len..).and_then(<[u8]>::split_first_chunk)
        && *kind == reply
        && (!is_raw || [*high, *low] == identifier)
        && rest.len() <= LONGEST_BODY
    {
        let envelope = Envelope { src: ends.server.ip(), dst: ends.client.ip(), traffic_class: 0 };
        gate.answer(|pool| {
            Some(icmp::build(envelope, &[reply, 0, 0, 0, identifier[0], identifier[1]], rest, pool))
        });
    }
    Ok(())
}
