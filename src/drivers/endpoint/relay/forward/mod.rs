//! A port of the caller's that leads across the link: a proxy, or a published server.
//!
//! What comes to it is sent on from a socket at one end of the link, and so crosses the line as any
//! other traffic does. Its own handshake is with the caller's kernel, and takes no time.

mod carry;

use std::io::{self, ErrorKind};
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs};
use std::sync::Arc;

use anyhow::{Context, Result, ensure};
pub(super) use carry::serve;
use socket2::{Domain, Socket, Type};

use super::handle::{Origin, RelayHandle, Route, Served};
use super::near::NearSockets;
use crate::config::Endpoint;
use crate::config::forward::Forward;
use crate::drivers::endpoint::device::HostDevice;
use crate::drivers::endpoint::opened::{OpenContext, Opened, Service};
use crate::net::aliases;
use crate::net::router::{Disruption, DisruptionKind};
use crate::net::wire::ending::ControlSegment;
use crate::net::wire::{Flow, Pool, protocol};

const LOOPBACKS: [IpAddr; 2] = [IpAddr::V4(Ipv4Addr::LOCALHOST), IpAddr::V6(Ipv6Addr::LOCALHOST)];
/// A port that is free for one protocol and family may be taken for another.
const TRIES: usize = 50;

struct Listening {
    relay: RelayHandle,
    route: Arc<Route>,
    /// Each with a TCP socket that keeps the port while nothing listens on it.
    addresses: Vec<(SocketAddr, Socket)>,
    tcp: Vec<Served>,
    _udp: Vec<Served>,
}

pub fn open(endpoint: &Endpoint, forward: &Forward, network: OpenContext<'_>) -> Result<Opened> {
    let relay = network.relay.context("it needs the relay")?.clone();
    let route = Arc::new(route_of(forward, network.device_of(&endpoint.port)?)?);
    let mut attempts = (0..if forward.port == 0 { TRIES } else { 1 }).map(|_| reserve(forward));
    let first = attempts.next().context("it has no port")?;
    let reserved = first.or_else(|error| attempts.find_map(Result::ok).ok_or(error));
    let reserved = reserved.with_context(|| format!("cannot listen on port {}", forward.port))?;
    let (addresses, udp): (_, Vec<_>) = reserved.into_iter().unzip();
    let _udp = udp.into_iter().map(|socket| relay.serve(socket, &route)).collect::<Result<_>>()?;
    let mut listening = Listening { relay, route, addresses, tcp: Vec::new(), _udp };
    let is_own = |(own, _): &(SocketAddr, _)| {
        let takes = |target: IpAddr| {
            let is_covered = target.is_loopback() && target.is_ipv4() == own.is_ipv4();
            target == own.ip() || own.ip().is_unspecified() && is_covered
        };
        listening.route.targets.iter().any(|it| it.port() == own.port() && takes(it.ip()))
    };
    ensure!(!listening.addresses.iter().any(is_own), "it would lead to itself");
    listening.listen()?;
    Ok(Opened { service: Some(Box::new(listening)), ..Opened::default() })
}

fn route_of(forward: &Forward, client: &HostDevice) -> Result<Route> {
    let port = forward.target_port;
    let Some(host) = &forward.target_host else {
        // From the far end's loopback, a packet comes to the command's.
        let targets = client.subnets.iter().map(|it| SocketAddr::new(it.addr(), port)).collect();
        let origin = Origin::FarEnd(LOOPBACKS.map(|it| aliases::alias_for(it).unwrap_or(it)));
        return Ok(Route { targets, origin });
    };
    let mut targets = match &**host {
        "localhost" => LOOPBACKS.map(|address| SocketAddr::new(address, port)).into(),
        host => Vec::from_iter(
            (host, port).to_socket_addrs().with_context(|| format!("cannot look up {host:?}"))?,
        ),
    };
    targets.sort_by_key(SocketAddr::is_ipv6);
    Ok(Route { targets, origin: Origin::Client(NearSockets::start(&client.handle.namespace, 0)?) })
}

/// For each address, a TCP socket and a UDP one, all with one port.
fn reserve(forward: &Forward) -> io::Result<Vec<((SocketAddr, Socket), Socket)>> {
    let (mut port, mut reserved) = (forward.port, Vec::new());
    for address in forward.address.map_or(LOOPBACKS.into(), |address| vec![address]) {
        let tcp = match bind(SocketAddr::new(address, port), Type::STREAM) {
            // This machine has no IPv6.
            Err(error) if !reserved.is_empty() && error.kind() != ErrorKind::AddrInUse => continue,
            tcp => tcp?,
        };
        let bound = tcp.local_addr()?.as_socket().ok_or(ErrorKind::AddrNotAvailable)?;
        port = bound.port();
        reserved.push(((bound, tcp), bind(bound, Type::DGRAM)?));
    }
    Ok(reserved)
}

fn bind(address: SocketAddr, kind: Type) -> io::Result<Socket> {
    let socket = Socket::new(Domain::for_address(address), kind.nonblocking(), None)?;
    socket.set_reuse_address(kind == Type::STREAM)?;
    if address.is_ipv6() {
        socket.set_only_v6(true)?;
    }
    socket.bind(&address.into()).map(|()| socket)
}

impl Listening {
    fn listen(&mut self) -> Result<()> {
        let listen = |(address, _): &(SocketAddr, Socket)| {
            let socket =
                bind(*address, Type::STREAM).and_then(|it| it.listen(i32::MAX).map(|()| it));
            self.relay
                .serve(socket.with_context(|| format!("cannot listen on {address}"))?, &self.route)
        };
        self.tcp = self.addresses.iter().map(listen).collect::<Result<_>>()?;
        Ok(())
    }
}

impl Service for Listening {
    /// A connection that had been accepted could only be reset, so it stops listening.
    fn follow_disruptions(&mut self, all: &[Disruption]) -> Result<Option<String>> {
        let is_refused = |disruption: &Disruption, target: &SocketAddr| {
            let origin = SocketAddr::new(aliases::localhost(target.ip()), 0);
            let syn = ControlSegment::challenge(Flow::between(protocol::TCP, origin, *target));
            disruption.filter.takes(&syn.build(&mut Pool::default()))
        };
        let refusal = (all.iter().filter(|disruption| disruption.kind == DisruptionKind::Refuse))
            .find(|disruption| self.route.targets.iter().any(|it| is_refused(disruption, it)));
        match refusal {
            Some(_) => self.tcp.clear(),
            None if self.tcp.is_empty() => self.listen()?,
            None => {}
        }
        Ok(refusal.map(|disruption| disruption.name.clone()))
    }

    fn port(&self) -> Option<u16> {
        self.addresses.first().map(|(address, _)| address.port())
    }
}
