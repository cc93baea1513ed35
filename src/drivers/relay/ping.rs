//! Ping through the relay, where the host lets this user send it.

use std::cell::RefCell;
use std::collections::HashMap;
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
use super::opening::Ends;
use crate::net::wire::{Envelope, Packet, icmp};

const MOST_PINGS: usize = 256;
/// What fits in a packet behind the longer family's headers.
const LONGEST_BODY: usize = u16::MAX as usize - 48;
const IDLE: Duration = Duration::from_secs(30);

#[derive(Default)]
pub struct Pings(RefCell<HashMap<Ends, Rc<Pinger>>>);

impl Pings {
    pub fn descriptors(&self) -> usize {
        self.0.borrow().len()
    }
}

struct Pinger {
    socket: UdpSocket,
    /// A raw socket hears every message from its peer. The other kind hears only its own replies,
    /// under an identifier of the kernel's choosing.
    is_raw: bool,
}

pub fn pass(gate: &Rc<Gate>, ends: Ends, request: &Packet) {
    static WARNING: Once = Once::new();
    let sent = pinger_for(gate, ends)
        .and_then(|pinger| SockRef::from(&pinger.socket).send(request.transport()));
    match sent {
        Err(error) if error.kind() == ErrorKind::PermissionDenied => WARNING.call_once(|| {
            log::warn!("this user may not ping from the host: net.ipv4.ping_group_range leaves out its groups")
        }),
        Err(error) if error.kind() != ErrorKind::WouldBlock => gate.report(request, &error),
        _ => {}
    }
}

fn pinger_for(gate: &Rc<Gate>, ends: Ends) -> io::Result<Rc<Pinger>> {
    let mut pings = gate.pings.0.borrow_mut();
    if let Some(pinger) = pings.get(&ends) {
        return Ok(pinger.clone());
    }
    if pings.len() >= MOST_PINGS {
        return Err(ErrorKind::QuotaExceeded.into());
    }
    let pinger = Rc::new(Pinger::connect(gate.destination(ends.server))?);
    pings.insert(ends, pinger.clone());
    let (gate, listener) = (gate.clone(), pinger.clone());
    spawn_local(async move {
        let hear = || {
            listener
                .socket
                .async_io(Interest::READABLE | Interest::ERROR, || listener.hear(&gate, ends))
        };
        while timeout(IDLE, hear()).await.is_ok() {}
        gate.pings.0.borrow_mut().remove(&ends);
    });
    Ok(pinger)
}

impl Pinger {
    fn connect(to: SocketAddr) -> io::Result<Self> {
        let protocol = Some(if to.is_ipv4() { Protocol::ICMPV4 } else { Protocol::ICMPV6 });
        let open = |kind: Type| Socket::new(Domain::for_address(to), kind.nonblocking(), protocol);
        let socket = open(Type::DGRAM).or_else(|_| open(Type::RAW))?;
        socket.connect(&to.into())?;
        Ok(Self {
            is_raw: socket.r#type()? == Type::RAW,
            socket: UdpSocket::from_std(socket.into())?,
        })
    }

    fn hear(&self, gate: &Gate, ends: Ends) -> io::Result<()> {
        let scratch = &mut gate.scratch.borrow_mut();
        let len = nix::unistd::read(&self.socket, scratch)?;
        let header_len =
            if self.is_raw && ends.server.is_ipv4() { usize::from(scratch[0] & 15) * 4 } else { 0 };
        let (identifier, reply) =
            (ends.client.port().to_be_bytes(), icmp::echo_types(ends.server.ip()).1);
        if let Some(([kind, _, _, _, high, low], rest)) =
            scratch[..len].get(header_len..).and_then(<[u8]>::split_first_chunk)
            && *kind == reply
            && (!self.is_raw || [*high, *low] == identifier)
            && rest.len() <= LONGEST_BODY
        {
            let envelope =
                Envelope { src: ends.server.ip(), dst: ends.client.ip(), traffic_class: 0 };
            gate.answer(|pool| {
                Some(icmp::build(
                    envelope,
                    &[reply, 0, 0, 0, identifier[0], identifier[1]],
                    rest,
                    pool,
                ))
            });
        }
        Ok(())
    }
}
