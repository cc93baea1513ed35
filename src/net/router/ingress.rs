//! What to do with a valid packet. This needs only the routes, so any thread may decide it.

use std::net::IpAddr;

use super::PortId;
use super::routes::{Routes, Target};
use crate::net::latest::Latest;
use crate::net::wire::{DropReason, Packet, icmp};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Decision {
    /// Unrouted and unchanged.
    Bridge(PortId),
    Forward(PortId),
    Fragment(PortId),
    Local,
    Drop(DropReason, Option<icmp::Error>),
}

/// What the addresses of a port's last packet called for. It lapses when the routes change.
pub type LatestRoute = Latest<(IpAddr, IpAddr), Decision>;

pub fn decide(routes: &Routes, from: PortId, latest: &LatestRoute, packet: &Packet) -> Decision {
    let headers = packet.headers();
    let (src, dst) = (headers.flow.src, headers.flow.dst);
    let to = match latest.get(&(src, dst), || decide_by_addresses(routes, from, src, dst)) {
        Decision::Forward(to) => to,
        other => return other,
    };
    let mtu = routes.mtu(to);
    if headers.ttl <= 1 {
        // RFC 1812 §5.3.1.
        Decision::Drop(DropReason::TtlExpired, Some(icmp::Error::TimeExceeded))
    } else if packet.segment_len(0) <= mtu {
        Decision::Forward(to)
    } else if headers.may_fragment {
        Decision::Fragment(to)
    } else {
        Decision::Drop(DropReason::TooBig, Some(icmp::Error::TooBig { mtu }))
    }
}

fn decide_by_addresses(routes: &Routes, from: PortId, src: IpAddr, dst: IpAddr) -> Decision {
    use Decision::Drop;

    if let Some(to) = routes.bridged_to(from, src, dst) {
        return Decision::Bridge(to);
    }
    let scope = |address| match scope_of(address) {
        Scope::Link | Scope::Host if has_own_route(routes, from, address) => Scope::Routable,
        scope => scope,
    };
    match (scope(src), scope(dst)) {
        (Scope::Routable, Scope::Routable) => {}
        (_, Scope::Many) => return Drop(DropReason::Multicast, None),
        (Scope::Invalid | Scope::Host | Scope::Many, _) | (_, Scope::Invalid | Scope::Host) => {
            return Drop(DropReason::Martian, None);
        }
        // RFC 4443 §3.1.
        (Scope::Link, Scope::Routable) if src.is_ipv6() => {
            return Drop(DropReason::LinkLocal, Some(icmp::Error::BeyondScope));
        }
        (Scope::Link, _) | (_, Scope::Link) => return Drop(DropReason::LinkLocal, None),
    }
    if !routes.accepts_source(from, src) {
        return Drop(DropReason::WrongSource, None);
    }

    match routes.lookup(from, dst) {
        Some(Target::Port(to)) => Decision::Forward(to.into()),
        Some(Target::Own) => Decision::Local,
        // RFC 2644.
        Some(Target::Broadcast) => Drop(DropReason::Multicast, None),
        None => Drop(DropReason::NoRoute, Some(icmp::Error::NoRoute)),
    }
}

/// Whether a route names nothing but addresses of this one's scope, and so is meant for them.
fn has_own_route(routes: &Routes, at: PortId, address: IpAddr) -> bool {
    routes.prefix_for(at, address).is_some_and(|prefix| {
        [prefix.network(), prefix.broadcast()].map(scope_of) == [scope_of(address); 2]
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Scope {
    Routable,
    Host,
    Link,
    Many,
    Invalid,
}

/// RFC 1812 §5.3.7, RFC 3927 §7 and RFC 4291 §2.5.
fn scope_of(address: IpAddr) -> Scope {
    match address {
        IpAddr::V4(address) => match address.octets() {
            [224..=239, ..] | [255, 255, 255, 255] => Scope::Many,
            [127, ..] => Scope::Host,
            [0 | 240..=255, ..] => Scope::Invalid,
            [169, 254, ..] => Scope::Link,
            _ => Scope::Routable,
        },
        IpAddr::V6(address) => match address.segments() {
            [0xff00..=0xffff, ..] => Scope::Many,
            [0, 0, 0, 0, 0, 0, 0, 1] => Scope::Host,
            [0, 0, 0, 0, 0, 0, 0, 0] | [0, 0, 0, 0, 0, 0xffff, ..] => Scope::Invalid,
            [0xfe80..=0xfebf, ..] => Scope::Link,
            _ => Scope::Routable,
        },
    }
}

/// Whether the router forwards to and from this address by any route that covers it.
pub fn is_routable(address: IpAddr) -> bool {
    scope_of(address) == Scope::Routable
}
