//! A scenario's routers, with their addresses and routes, and what each port leads to.

use std::net::{IpAddr, Ipv4Addr};

use ipnet::{IpNet, Ipv4Net};

use crate::config::scenario::Scenario;
use crate::router::{self, PortId, PortParams};

/// A port of a router.
#[derive(Clone, Copy, Debug)]
pub struct Place {
    pub router: usize,
    pub port: PortId,
}

#[derive(Clone, Copy, Debug)]
pub enum Peer {
    Router(Place),
    Sender(usize),
    Receiver(usize),
}

/// Where a host is attached.
#[derive(Clone, Copy, Debug)]
pub struct Host {
    pub place: Place,
    pub address: IpAddr,
}

pub struct Network {
    pub routers: Vec<router::Params>,
    /// By router, and then by port.
    pub peers: Vec<Vec<Peer>>,
    /// The port of each link.
    pub links: Vec<Place>,
    /// The sender and the receiver of each source.
    pub hosts: Vec<[Host; 2]>,
}

impl Network {
    /// Router `r` is 10.r.0.1, and its hosts are the rest of 10.r.0.0/16.
    pub fn new(scenario: &Scenario) -> Self {
        let topology = &scenario.topology;
        let count = topology.routers.len();
        let mut network = Self {
            routers: vec![router::Params { ports: Vec::new(), icmp_per_second: 1000 }; count],
            peers: vec![Vec::new(); count],
            links: Vec::new(),
            hosts: Vec::new(),
        };
        for (index, link) in topology.links.iter().enumerate() {
            let behind = (0..count).filter(|&to| topology.next_hops[to][link.from] == Some(index));
            let routes = behind.map(|to| Ipv4Net::new_assert(address(to, 0), 16).into()).collect();
            let place = network.add_port(link.from, link.port.clone(), routes);
            network.links.push(place);
        }
        for link in &topology.links {
            let back =
                topology.links.iter().position(|back| (back.from, back.to) == (link.to, link.from));
            let far_end = network.links[back.expect("every link has a way back")];
            network.peers[link.from].push(Peer::Router(far_end));
        }
        for (index, source) in scenario.sources.iter().enumerate() {
            let mut to_sender = PortParams::plain(&format!("sender {index}"));
            to_sender.line.delay = source.delay;
            let to_receiver = PortParams::plain(&format!("receiver {index}"));
            let sender = network.add_host(source.from, to_sender, Peer::Sender(index));
            let receiver = network.add_host(source.to, to_receiver, Peer::Receiver(index));
            network.hosts.push([sender, receiver]);
        }
        network
    }

    /// Gives a link's port new parameters. Returns its router.
    pub fn change_link(&mut self, link: usize, params: &PortParams) -> usize {
        let Place { router, port } = self.links[link];
        let port = &mut self.routers[router].ports[port];
        *port = addressed(router, params.clone(), std::mem::take(&mut port.routes));
        router
    }

    fn add_host(&mut self, router: usize, mut port: PortParams, peer: Peer) -> Host {
        let address = IpAddr::from(address(router, 2 + self.peers[router].len()));
        port.mtu = u16::MAX;
        self.peers[router].push(peer);
        Host { place: self.add_port(router, port, vec![address.into()]), address }
    }

    fn add_port(&mut self, router: usize, params: PortParams, routes: Vec<IpNet>) -> Place {
        let ports = &mut self.routers[router].ports;
        ports.push(addressed(router, params, routes));
        Place { router, port: ports.len() - 1 }
    }
}

fn addressed(router: usize, params: PortParams, routes: Vec<IpNet>) -> PortParams {
    PortParams {
        addresses: vec![address(router, 1).into()],
        routes,
        checks_source: false,
        ..params
    }
}

fn address(router: usize, host: usize) -> Ipv4Addr {
    Ipv4Addr::from_bits(10 << 24 | (router as u32) << 16 | host as u32)
}
