//! Each router's forwarding table, and what ingress needs to know of each port.

use std::net::IpAddr;

use ipnet::IpNet;
use prefix_trie::joint::JointPrefixMap;

use super::{PortId, PortParams};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Target {
    Port(u16),
    Own,
    Broadcast,
}

#[derive(Clone, Default)]
struct Interface {
    router: usize,
    bridged_to: Option<PortId>,
    addresses: Vec<IpAddr>,
    mtu: u16,
    checks_source: bool,
    namespace: Option<usize>,
}

pub struct Routes {
    tables: Vec<JointPrefixMap<IpNet, Target>>,
    interfaces: Vec<Interface>,
}

impl Routes {
    /// `ids` has the id of each port.
    pub fn new(ports: &[PortParams], ids: &[PortId]) -> Self {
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
                bridged_to: port.bridged_to.as_ref().and_then(|name| {
                    Some(ids[ports.iter().position(|other| other.name == *name)?])
                }),
                addresses: port.addresses.clone(),
                mtu: port.mtu,
                checks_source: port.checks_source,
                namespace: port.namespace,
            };
        }
        Self { tables, interfaces }
    }

    /// The longest match, in the router that port `at` belongs to.
    pub fn lookup(&self, at: PortId, address: IpAddr) -> Option<Target> {
        // A port that has been removed may still have a message to send.
        let router = self.interfaces.get(at)?.router;
        self.tables[router].get_lpm(&address.into()).map(|(_, target)| *target)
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

    pub fn bridged_to(&self, from: PortId) -> Option<PortId> {
        self.interfaces[from].bridged_to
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
