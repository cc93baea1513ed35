//! A scenario's routers as the core takes them: ports with addresses, routes and peers.
//!
//! Router `r` is 10.r.0.1 and fd00:r::1, and its hosts have the rest of 10.r.0.0/16 and fd00:r::/32.

use std::collections::BTreeMap;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use ipnet::IpNet;
use rand::RngExt;
use rand_pcg::Pcg64Mcg;

use super::Topology;
use crate::net::router::{self, PortId, PortParams, seed_of_port};

pub struct Wiring {
    /// The links come first, in the topology's order, and then the hosts.
    pub params: router::Params,
    has_ipv6: bool,
    /// Each router's seed, and how many ports it has.
    routers: Vec<(u64, usize)>,
}

impl Wiring {
    pub fn new(topology: &Topology, has_ipv6: bool, seeds: &mut Pcg64Mcg) -> Self {
        let mut wiring = Self {
            params: router::Params { icmp_per_second: 1000, ..Default::default() },
            has_ipv6,
            routers: topology.routers.iter().map(|_| (seeds.random(), 0)).collect(),
        };
        wiring.params.mesh.nodes =
            topology.routers.iter().filter(|_| topology.has_nodes).cloned().collect();
        let ends = topology.links.iter().map(|link| (link.from, link.to));
        // Of several, the first is the way back.
        let by_ends: BTreeMap<_, _> = ends.zip(0..topology.links.len()).rev().collect();
        for (index, link) in topology.links.iter().enumerate() {
            let is_behind = |to: &usize| topology.next_hops[*to][link.from] == Some(index);
            let behind = (0..topology.routers.len()).filter(is_behind);
            let prefix = |address: IpAddr| {
                IpNet::new_assert(address, if address.is_ipv4() { 16 } else { 32 })
            };
            let mut port = link.port.clone();
            port.routes = behind.flat_map(|to| wiring.addresses(to, 0)).map(prefix).collect();
            port.peer = by_ends.get(&(link.to, link.from)).copied();
            port.line.feeds_router = true;
            wiring.add_port(link.from, port);
        }
        wiring
    }

    /// Those of one of a router's hosts, IPv4 first. The router itself is number 1.
    pub fn addresses(&self, router: usize, number: usize) -> Vec<IpAddr> {
        let ipv4 = Ipv4Addr::from_bits(10 << 24 | (router as u32) << 16 | number as u32);
        let ipv6 = Ipv6Addr::new(0xfd00, router as u16, 0, 0, 0, 0, 0, number as u16);
        [ipv4.into()].into_iter().chain(self.has_ipv6.then_some(ipv6.into())).collect()
    }

    /// Those that a node has behind its NAT. No route leads to them.
    pub fn private_addresses(&self, router: usize) -> Vec<IpAddr> {
        let ipv4 = Ipv4Addr::new(192, 168, router as u8, 2);
        let ipv6 = Ipv6Addr::new(0xfd01, router as u16, 0, 0, 0, 0, 0, 2);
        [ipv4.into()].into_iter().chain(self.has_ipv6.then_some(ipv6.into())).collect()
    }

    pub fn ports_of(&self, router: usize) -> usize {
        self.routers[router].1
    }

    pub fn add_port(&mut self, router: usize, port: PortParams) -> PortId {
        let addresses = self.addresses(router, 1);
        let (seed, ports) = &mut self.routers[router];
        let seed = Some(seed_of_port(*seed, *ports));
        *ports += 1;
        self.params.ports.push(PortParams {
            router,
            seed,
            addresses,
            checks_source: false,
            ..port
        });
        self.params.ports.len() - 1
    }

    /// Gives a link's port the line, queue and streams of `written`.
    pub fn change_link(&mut self, link: usize, written: &PortParams) {
        let old = self.params.ports[link].clone();
        let mut port = PortParams {
            router: old.router,
            peer: old.peer,
            seed: old.seed,
            addresses: old.addresses,
            routes: old.routes,
            checks_source: false,
            ..written.clone()
        };
        port.line.feeds_router = true;
        self.params.ports[link] = port;
    }
}
