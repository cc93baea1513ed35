//! `localhost` across the link.
//!
//! In the command's namespace, a packet on the loopback that no socket there would take leaves by
//! the link, and the worker gives it the link's address for its source. Replies get the loopback's
//! address back. So what the command binds itself stays local, and no state is kept. The kernel
//! could change the addresses itself, but not in a user namespace.

mod sorter;

use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use anyhow::{Context, Result, ensure};
use ipnet::IpNet;

use crate::config::{Endpoint, SMALLEST_IPV6_MTU};
use crate::drivers::endpoint::device::HostDevice;
use crate::drivers::endpoint::opened::{Detour, OpenContext, Opened, PortIo};
use crate::net::aliases::{LOOPBACK, alias_for, localhost};
use crate::net::wire::readdress::Pair;
use crate::net::wire::{Packet, protocol};
use crate::sys::netlink::IfIndex;
use crate::sys::nftables::{self, Rule};
use crate::sys::packet_socket::into_loopback;

/// On a reply as the worker writes it. The kernel would take it for a forgery, but not a copy of
/// it that has been routed to the loopback.
const WRITTEN: u32 = 0x6b6e_6501;
/// On that copy, so that it does not go back out if its socket has closed. Also on what the relay
/// sends to the command's own servers.
pub(super) const ROUTED: u32 = 0x6b6e_6502;

/// No datagram is fragmented on a loopback with this MTU. A fragment would have no port to tell by.
const WHOLE_MTU: u32 = u16::MAX as u32 + 40;

pub fn open(
    endpoint: &Endpoint,
    is_wanted: bool,
    own_ports: &[u16],
    network: OpenContext<'_>,
) -> Result<Opened> {
    let (device, lost) = (network.device_of(&endpoint.port)?, Arc::<AtomicU64>::default());
    let detour = match divert(device, own_ports, &lost) {
        Err(error) if !own_ports.is_empty() => return Err(error.context("--own-port")),
        Err(error) if is_wanted => {
            log::warn!(
                "localhost, and a resolver on it, cannot be reached across the link: {error:#}"
            );
            None
        }
        detour => detour.ok(),
    };
    Ok(Opened {
        io: Vec::from_iter(detour.map(|detour| (device.id, PortIo::Detour(detour)))),
        drop_counters: vec![(device.id, Arc::new(move || lost.load(Relaxed)))],
        ..Opened::default()
    })
}

fn divert(device: &HostDevice, own_ports: &[u16], lost: &Arc<AtomicU64>) -> Result<Detour> {
    let (namespace, netlink, link) =
        (&device.handle.namespace, &device.handle.netlink, device.link);
    let addresses = Vec::from_iter(device.subnets.iter().map(IpNet::addr));
    let devices = namespace.run(|| {
        let inlet = into_loopback(WRITTEN).context("the kernel needs packet sockets")?;
        let add = |rules: &dyn Fn(IpNet) -> Vec<Rule>| {
            let used =
                LOOPBACK.into_iter().filter(|it| same_family(&addresses, it.addr()).is_some());
            nftables::add_prerouting(used.map(|it| (it.addr().is_ipv4(), rules(it))).collect())
        };
        if add(&|loopback| rules(loopback, link, own_ports)).is_ok() {
            netlink.set_mtu(IfIndex::LOOPBACK, WHOLE_MTU)?;
            return Ok([inlet].into_iter().collect());
        }
        ensure!(own_ports.is_empty(), "the kernel needs nft_socket and nft_dup");
        let sort = || {
            // Nothing fragments a packet on its way from the loopback to the link.
            let mtu = netlink.describe(link)?.mtu.max(SMALLEST_IPV6_MTU.into());
            namespace.set_sysctl("ipv4/conf/lo/route_localnet", "1")?;
            namespace.set_sysctl("ipv4/conf/lo/accept_local", "1")?;
            let sorted = sorter::start(&inlet, WRITTEN, lost)?;
            add(&rules_for_sorter).context("it has no nftables")?;
            anyhow::Ok(netlink.set_mtu(IfIndex::LOOPBACK, mtu).map(|()| sorted)?)
        };
        let sorted =
            sort().context("the kernel has no nft_socket or nft_dup, and cannot do without")?;
        Ok([inlet, sorted].into())
    })?;
    let readdress = move |(src, dst): Pair| match (src.is_loopback(), dst.is_loopback()) {
        (true, true) => Some((same_family(&addresses, src)?, dst)),
        (true, false) => Some((src, localhost(dst))),
        (false, _) => None,
    };
    let choose = |packet: &Packet| packet.headers().flow.src.is_loopback().then_some(0);
    Ok(Detour { devices, choose: Box::new(choose), readdress: Box::new(readdress) })
}

fn same_family(addresses: &[IpAddr], other: IpAddr) -> Option<IpAddr> {
    addresses.iter().copied().find(|address| address.is_ipv4() == other.is_ipv4())
}

fn rules(loopback: IpNet, link: IfIndex, own_ports: &[u16]) -> Vec<Rule> {
    let localhost = localhost(loopback.addr());
    // Any address will do that the kernel routes by the link.
    let next_hop = alias_for(localhost).unwrap_or(localhost);
    let mut rules = vec![
        looped().if_marked(ROUTED).accept(),
        looped().if_marked(WRITTEN).mark(ROUTED).send(IfIndex::LOOPBACK, localhost),
    ];
    let [tcp, _] = may_be_for_link(loopback);
    rules.extend(
        own_ports.iter().map(|&port| tcp.clone().if_destination_port(port).send(link, next_hop)),
    );
    rules.push(looped().if_a_socket_waits().accept());
    rules.extend(may_be_for_link(loopback).map(|rule| rule.send(link, next_hop)));
    rules
}

fn rules_for_sorter(loopback: IpNet) -> Vec<Rule> {
    let written = looped().if_marked(WRITTEN).accept();
    [written].into_iter().chain(may_be_for_link(loopback).map(Rule::drop)).collect()
}

fn may_be_for_link(loopback: IpNet) -> [Rule; 2] {
    [protocol::TCP, protocol::UDP].map(|protocol| {
        let source = localhost(loopback.addr()).into();
        looped().if_protocol(protocol).if_source(source).if_destination(loopback)
    })
}

fn looped() -> Rule {
    Rule::default().if_from_device(IfIndex::LOOPBACK)
}
