//! `localhost` across the link.
//!
//! In the command's namespace, a packet on the loopback that no socket there would take leaves by
//! the link, and the worker gives it the link's address for its source. Replies get the loopback's
//! address back. So what the command binds itself stays local, and no state is kept. The kernel
//! could change the addresses itself, but not in a user namespace.

use std::net::IpAddr;

use anyhow::{Context, Result};
use ipnet::IpNet;

use super::aliases::{LOOPBACK, alias_for, localhost};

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

/// No datagram is fragmented on a loopback with this MTU. A fragment would have no port to tell by.
const WHOLE_MTU: u32 = u16::MAX as u32 + 40;

/// Makes a detour for the command's port. `addresses` are those of its `device` in `namespace`.
pub fn divert(namespace: &Namespace, device: &str, addresses: &[IpAddr]) -> Result<Detour> {
    let inlet = namespace.run(|| {
        let netlink = Netlink::open()?;
        let link = netlink.find(device)?;
        netlink.set_mtu(Link::LOOPBACK, WHOLE_MTU)?;
        let inlet = Tun::into_loopback(WRITTEN).context("the kernel needs packet sockets")?;
        let families = LOOPBACK.iter().filter_map(|&loopback| {
            Some((same_family(addresses, loopback.addr())?.is_ipv4(), rules(loopback, link)))
        });
        nftables::add_prerouting(families.collect())
            .context("the kernel needs nftables, with nft_socket, nft_dup_ipv4 and nft_dup_ipv6")?;
        Ok(inlet)
    })?;
    let addresses = addresses.to_vec();
    let readdress = move |(src, dst): Pair| match (src.is_loopback(), dst.is_loopback()) {
        (true, true) => Some((same_family(&addresses, src)?, dst)),
        (true, false) => Some((src, localhost(dst))),
        (false, _) => None,
    };
    let choose = |packet: &Packet| packet.headers().flow.src.is_loopback().then_some(0);
    Ok(Detour {
        devices: [inlet].into_iter().collect(),
        choose: Box::new(choose),
        readdress: Some(Box::new(readdress)),
        lost: Default::default(),
    })
}

fn same_family(addresses: &[IpAddr], other: IpAddr) -> Option<IpAddr> {
    addresses.iter().copied().find(|address| address.is_ipv4() == other.is_ipv4())
}

fn rules(loopback: IpNet, link: Link) -> Vec<Rule> {
    let localhost = localhost(loopback.addr());
    // Any address will do that the kernel routes by the link.
    let next_hop = alias_for(localhost).unwrap_or(localhost);
    let looped = || Rule::default().if_from_device(Link::LOOPBACK);
    let out = |protocol| {
        let asked = looped().if_protocol(protocol).if_source(localhost.into());
        asked.if_destination(loopback).send(link, next_hop)
    };
    vec![
        looped().if_marked(ROUTED).accept(),
        looped().if_marked(WRITTEN).mark(ROUTED).send(Link::LOOPBACK, localhost),
        looped().if_a_socket_waits().accept(),
        out(protocol::TCP),
        out(protocol::UDP),
    ]
}
