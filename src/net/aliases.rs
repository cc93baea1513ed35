//! The names that the relay's kernel knows some addresses by.
//!
//! The router sees the addresses that the command used. But no kernel takes a loopback's address
//! from a link, or binds a link-local IPv6 one that it does not have. So the worker changes these
//! on their way into the relay, and changes them back on their way out.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::net::wire::readdress::Pair;

pub const LOOPBACK: [IpNet; 2] = [v4(127, 0, 8), v6([0, 0, 0, 0, 0, 0, 0, 1], 128)];
pub const LINK_LOCAL: [IpNet; 2] = [v4(169, 254, 16), v6([0xfe80, 0, 0, 0, 0, 0, 0, 0], 64)];

/// Each alias is reserved, and so is no host's (RFC 1112 §4, RFC 9780 §6.1, RFC 6666).
const ALIASES: [(IpNet, IpNet); 3] = [
    (LOOPBACK[0], v4(240, 0, 8)),
    (LOOPBACK[1], v6([0x100, 0, 0, 1, 0, 0, 0, 1], 128)),
    (LINK_LOCAL[1], v6([0x100, 0, 0, 0, 0, 0, 0, 0], 64)),
];

const fn v4(first: u8, second: u8, len: u8) -> IpNet {
    IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(first, second, 0, 0), len))
}

const fn v6([a, b, c, d, e, f, g, h]: [u16; 8], len: u8) -> IpNet {
    IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::new(a, b, c, d, e, f, g, h), len))
}

pub fn localhost(same_family_as: IpAddr) -> IpAddr {
    if same_family_as.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

pub fn alias_for(address: IpAddr) -> Option<IpAddr> {
    ALIASES.iter().find_map(|&(real, alias)| moved(address, real, alias))
}

pub fn behind_alias(address: IpAddr) -> Option<IpAddr> {
    ALIASES.iter().find_map(|&(real, alias)| moved(address, alias, real))
}

/// For the packets that go to the relay, and for those that come from it.
pub fn readdress((src, dst): Pair) -> Option<Pair> {
    alias_for(dst).map(|alias| (src, alias)).or_else(|| Some((behind_alias(src)?, dst)))
}

fn moved(address: IpAddr, from: IpNet, to: IpNet) -> Option<IpAddr> {
    from.contains(&address).then(|| match (address, to) {
        (IpAddr::V4(address), IpNet::V4(to)) => (to.network() | address & to.hostmask()).into(),
        (IpAddr::V6(address), IpNet::V6(to)) => (to.network() | address & to.hostmask()).into(),
        _ => address,
    })
}
