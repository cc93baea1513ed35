//! `localhost` across the link.
//!
//! In the command's namespace, a packet on the loopback that no socket there would take leaves by
//! the link, and the worker gives it an alias for its destination. Replies get the loopback's
//! addresses back. So what the command binds itself stays local, and no state is kept. The kernel
//! could change the addresses itself, but not in a user namespace.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv4Net, Ipv6Net};

use crate::daemon::Detour;
use crate::sys::netlink::{Link, Netlink};
use crate::sys::netns::Namespace;
use crate::sys::nftables::{self, Rule};
use crate::sys::tun::Tun;
use crate::wire::readdress::Pair;
use crate::wire::{Packet, protocol};

/// On a reply as the worker writes it. The kernel would take it for a forgery, but not a copy of
/// it that has been routed to the loopback.
const WRITTEN: u32 = 0x6b6e_6501;
/// On that copy, so that it does not go back out if its socket has closed.
const ROUTED: u32 = 0x6b6e_6502;

pub struct Mapping {
    loopback: IpNet,
    pub alias: IpNet,
}

/// IPv4's has 127.0.0.1, and the resolvers' 127.0.0.11, 127.0.0.53 and 127.0.1.1.
pub const MAPPINGS: [Mapping; 2] = [
    Mapping {
        loopback: IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(127, 0, 0, 0), 20)),
        alias: IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(198, 19, 240, 0), 20)),
    },
    Mapping {
        loopback: IpNet::V6(Ipv6Net::new_assert(Ipv6Addr::LOCALHOST, 128)),
        alias: IpNet::V6(Ipv6Net::new_assert(
            Ipv6Addr::new(0xfd6b, 0x6e65, 0xffff, 0, 0, 0, 0, 1),
            128,
        )),
    },
];

pub fn of_family(address: IpAddr) -> IpAddr {
    if address.is_ipv4() { Ipv4Addr::LOCALHOST.into() } else { Ipv6Addr::LOCALHOST.into() }
}

/// The loopback address that an alias stands for.
pub fn behind_alias(address: IpAddr) -> Option<IpAddr> {
    MAPPINGS.iter().find_map(|mapping| moved(address, mapping.alias, mapping.loopback))
}

fn alias_for(address: IpAddr) -> Option<IpAddr> {
    MAPPINGS.iter().find_map(|mapping| moved(address, mapping.loopback, mapping.alias))
}

fn moved(address: IpAddr, from: IpNet, to: IpNet) -> Option<IpAddr> {
    from.contains(&address).then(|| match (address, to) {
        (IpAddr::V4(address), IpNet::V4(to)) => (to.network() | address & to.hostmask()).into(),
        _ => to.addr(),
    })
}

/// Makes a detour for the command's port. `addresses` are those of its `device` in `namespace`.
pub fn divert(namespace: &Namespace, device: &str, addresses: &[IpAddr]) -> Result<Detour> {
    let inlet = namespace.run(|| {
        let link = Netlink::open()?.find(device)?;
        let inlet = Tun::into_loopback(WRITTEN).context("the kernel needs packet sockets")?;
        let families = MAPPINGS.iter().filter_map(|mapping| {
            let own = same_family(addresses, mapping.alias.addr())?;
            Some((own.is_ipv4(), mapping.rules(link)))
        });
        nftables::add_prerouting(families.collect())
            .context("the kernel needs nftables, with nft_socket, nft_dup_ipv4 and nft_dup_ipv6")?;
        Ok(inlet)
    })?;
    let addresses = addresses.to_vec();
    let readdress = move |(src, dst): Pair| match src.is_loopback() {
        true => Some((same_family(&addresses, src)?, alias_for(dst)?)),
        false => Some((behind_alias(src)?, of_family(dst))),
    };
    let choose = |packet: &Packet| behind_alias(packet.headers().flow.src).map(|_| 0);
    Ok(Detour {
        devices: [inlet].into_iter().collect(),
        choose: Box::new(choose),
        readdress: Some(Box::new(readdress)),
    })
}

fn same_family(addresses: &[IpAddr], other: IpAddr) -> Option<IpAddr> {
    addresses.iter().copied().find(|address| address.is_ipv4() == other.is_ipv4())
}

impl Mapping {
    fn rules(&self, link: Link) -> Vec<Rule> {
        let localhost = of_family(self.alias.addr());
        let looped = || Rule::default().if_from_device(Link::LOOPBACK);
        let out = |protocol| {
            let asked = looped().if_protocol(protocol).if_source(localhost.into());
            asked.if_destination(self.loopback).send(link, self.alias.addr())
        };
        vec![
            looped().if_marked(ROUTED).accept(),
            looped().if_marked(WRITTEN).mark(ROUTED).send(Link::LOOPBACK, localhost),
            looped().if_a_socket_waits().accept(),
            out(protocol::TCP),
            out(protocol::UDP),
        ]
    }
}
