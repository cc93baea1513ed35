//! Each router's forwarding table, and what ingress needs to know of each port.

use std::collections::BTreeMap;
use std::net::IpAddr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::mesh::Pair;
use super::{Params, PortId};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Port(u16),
    Own,
    Broadcast,
}

#[derive(Clone, Default)]
struct Interface {
    router: usize,
    peer: Option<PortId>,
    bridged_to: Option<PortId>,
    addresses: Vec<IpAddr>,
    mtu: u16,
    checks_source: bool,
    namespace: Option<usize>,
}

pub struct Routes {
    tables: Vec<JointPrefixMap<IpNet, Target>>,
    interfaces: Vec<Interface>,
    /// The rest is empty unless the routers stand for nodes.
    nodes: Vec<String>,
    /// Every node's hosts, for those that have no link to it.
    direct: JointPrefixMap<IpNet, Target>,
    links: BTreeMap<Pair, PortId>,
    own_addresses: BTreeMap<IpAddr, PortId>,
}

impl Routes {
    /// `ids` has the id of each port.
    pub fn new(Params { ports, mesh, .. }: &Params, ids: &[PortId]) -> Self {
        let routers = ports.iter().map(|port| port.router + 1).max().unwrap_or(1);
        let mut tables: Vec<_> = (0..routers).map(|_| JointPrefixMap::new()).collect();
        for (port, &id) in ports.iter().zip(ids) {
            for prefix in port.prefixes() {
                tables[port.router].insert(prefix, Target::Port(id as u16));
            }
        }
        for port in ports {
            // A /31 has no broadcast address (RFC 3021).
            let has_broadcast =
                |subnet: &&IpNet| subnet.addr().is_ipv4() && subnet.prefix_len() < 31;
            for subnet in port.subnets.iter().filter(has_broadcast) {
                tables[port.router].insert(subnet.broadcast().into(), Target::Broadcast);
            }
            for &address in &port.addresses {
                tables[port.router].insert(address.into(), Target::Own);
            }
        }
        let size = ids.iter().max().map_or(0, |last| last + 1);
        let mut interfaces = vec![Interface::default(); size];
        for (port, &id) in ports.iter().zip(ids) {
            interfaces[id] = Interface {
                router: port.router,
                peer: port.peer,
                bridged_to: port.bridged_to.as_ref().and_then(|name| {
                    Some(ids[ports.iter().position(|other| other.name == *name)?])
                }),
                addresses: port.addresses.clone(),
                mtu: port.mtu,
                checks_source: port.checks_source,
                namespace: port.namespace,
            };
        }
        let (mut direct, mut links) = (JointPrefixMap::new(), BTreeMap::new());
        for (port, &id) in ports.iter().zip(ids).filter(|_| !mesh.nodes.is_empty()) {
            match port.peer {
                Some(peer) => drop(links.insert((port.router, interfaces[peer].router), id)),
                None => {
                    port.prefixes().for_each(|to| _ = direct.insert(to, Target::Port(id as u16)))
                }
            }
        }
        let own = mesh.own_addresses.iter().map(|&(address, place)| (address, ids[place]));
        let (nodes, own_addresses) = (mesh.nodes.clone(), own.collect());
        Self { tables, interfaces, nodes, direct, links, own_addresses }
    }

    /// The longest match, in the router that port `at` belongs to.
    pub fn lookup(&self, at: PortId, address: IpAddr) -> Option<Target> {
        // A port that has been removed may still have a message to send.
        let router = self.interfaces.get(at)?.router;
        let found = self.tables[router].get_lpm(&address.into());
        found.or_else(|| self.direct.get_lpm(&address.into())).map(|(_, target)| *target)
    }

    /// Whether the port has not been removed, and leads to `peer`.
    pub fn joins(&self, port: PortId, peer: PortId) -> bool {
        self.interfaces.get(port).is_some_and(|interface| interface.peer == Some(peer))
    }

    #[inline]
    pub fn has_nodes(&self) -> bool {
        !self.nodes.is_empty()
    }

    pub fn node_name(&self, router: usize) -> Option<&str> {
        self.nodes.get(router).map(String::as_str)
    }

    pub fn link_of(&self, pair: Pair) -> Option<PortId> {
        self.links.get(&pair).copied()
    }

    /// The two nodes that a packet is between, if it is.
    pub fn pair_of(&self, from: PortId, destination: IpAddr) -> Option<Pair> {
        let host = || match self.direct.get_lpm(&destination.into())? {
            (_, &Target::Port(port)) => Some(port.into()),
            _ => None,
        };
        let to = self.own_addresses.get(&destination).copied().or_else(host)?;
        let from = self.interfaces[from].peer.unwrap_or(from);
        Some((self.interfaces[from].router, self.interfaces[to].router)).filter(|(a, b)| a != b)
    }

    /// The prefix that [`Self::lookup`] matches.
    pub fn prefix_for(&self, at: PortId, address: IpAddr) -> Option<IpNet> {
        let router = self.interfaces.get(at)?.router;
        self.tables[router].get_lpm(&address.into()).map(|(prefix, _)| prefix)
    }

    pub fn port_for(&self, at: PortId, address: IpAddr) -> Option<PortId> {
        match self.lookup(at, address)? {
            Target::Port(port) => Some(port.into()),
            Target::Own | Target::Broadcast => None,
        }
    }

    /// The strict reverse-path check (RFC 3704 §2.2), where the port asks for it.
    pub fn accepts_source(&self, from: PortId, source: IpAddr) -> bool {
        let Interface { checks_source, namespace, .. } = self.interfaces[from];
        let is_same_side = |back: PortId| {
            back == from || namespace.is_some() && namespace == self.interfaces[back].namespace
        };
        !checks_source || self.port_for(from, source).is_some_and(is_same_side)
    }

    /// A packet between the own addresses of two nodes takes their link, and then goes on from the
    /// device that it came by.
    pub fn bridged_to(&self, from: PortId, src: IpAddr, dst: IpAddr) -> Option<PortId> {
        let Interface { bridged_to, peer, .. } = self.interfaces[from];
        let (Some(&onward), true) =
            (self.own_addresses.get(&src), self.own_addresses.contains_key(&dst))
        else {
            return bridged_to;
        };
        match bridged_to {
            Some(_) => self.pair_of(from, dst).and_then(|pair| self.link_of(pair)).or(bridged_to),
            None => peer.map(|_| onward),
        }
    }

    pub fn mtu(&self, port: PortId) -> u16 {
        self.interfaces[port].mtu
    }

    /// The source for a message to `peer` that leaves by `port`: that port's address, or failing
    /// that any other (RFC 1812 §4.3.2.4).
    pub fn own_address(&self, port: PortId, peer: IpAddr) -> Option<IpAddr> {
        let own = &self.interfaces[port];
        let others = self.interfaces.iter().filter(|other| other.router == own.router);
        let interfaces = std::iter::once(own).chain(others);
        let mut addresses = interfaces.flat_map(|interface| &interface.addresses);
        addresses.find(|address| address.is_ipv4() == peer.is_ipv4()).copied()
    }
}
