//! The model of a scenario that runs on real hosts.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::layout::{Host, Layout};
use super::{Driver, Roster, Scenario, Topology, Wiring, existing};
use crate::config::config_file::{read_control, read_tuning};
use crate::config::device::read_device;
use crate::config::fault;
use crate::config::{
    Compiler, Device, Document, Endpoint, EndpointKind, Model, Netns, Node, SMALLEST_IPV6_MTU,
};
use crate::net::keys::Section;
use crate::net::router::{MOST_FLOWS, PortParams};

/// What stays as it is while the scenario's ports change.
#[derive(Clone)]
pub struct LiveScenario {
    pub layout: Layout,
    pub roster: Roster,
    first: Document,
    topology: Topology,
    has_ipv6: bool,
    seed: u64,
}

impl LiveScenario {
    /// `scenario` is what `document` says. Its own `seed` is not used.
    pub fn new(
        document: &Document,
        scenario: &Scenario,
        seed: u64,
        allows_ipv6: bool,
        has_every_host: bool,
    ) -> Self {
        let has_ipv6 = allows_ipv6 && !scenario.ever(|port| port.mtu < SMALLEST_IPV6_MTU);
        let (first, topology) = (document.clone(), scenario.topology.clone());
        let wiring = Wiring::new(&topology, has_ipv6, &mut Pcg64Mcg::seed_from_u64(seed));
        Self {
            layout: Layout::new(scenario, &wiring, has_every_host),
            roster: Roster::new(),
            first,
            topology,
            has_ipv6,
            seed,
        }
    }

    pub fn following(&self, first: &Document, roster: &Roster) -> Self {
        Self { first: first.clone(), roster: roster.clone(), ..self.clone() }
    }

    /// A node that exists gets a device of knee's beside its own, by which the made hosts reach it.
    fn add_hosts(&self, scenario: &Scenario, wiring: &mut Wiring) -> Vec<Endpoint> {
        let mut plain = PortParams::plain("");
        plain.mtu = wiring.params.ports.iter().fold(plain.mtu, |widest, port| widest.max(port.mtu));
        let add = |host: &Host| {
            let node = scenario.nodes.get(host.router).filter(|node| node.name == host.name);
            let (netns, device) = match node.and_then(|node| node.existing.as_ref()) {
                Some(_) => (self.roster.get(&host.name)?.netns.clone(), "knee0"),
                None => (Netns::Private { asks_for_ecn: host.asks_for_ecn }, "eth0"),
            };
            let default_route = Some(matches!(netns, Netns::Private { .. }));
            let device =
                Device { default_route, ..Section::defaults(|it| read_device(device, it)).0 };
            let subnets = host.addresses.iter().map(|&address| address.into()).collect();
            let mut port = PortParams { name: host.port_name(), subnets, ..plain.clone() };
            port.line.delay = host.delay;
            if let Some(mut nat) = node.and_then(|node| node.nat.clone()) {
                let private = wiring.private_addresses(host.router);
                nat.addresses =
                    private.iter().zip(&host.addresses).map(|(a, b)| [*a, *b]).collect();
                nat.trusted = self.layout.command_host(scenario).addresses.clone();
                port.routes = std::mem::replace(
                    &mut port.subnets,
                    private.into_iter().map(Into::into).collect(),
                );
                port.host_nat = Some(nat);
            }
            wiring.add_port(host.router, port);
            let node = Node { name: host.name.clone(), netns };
            Some(Endpoint { port: host.port_name(), node, kind: EndpointKind::Device(device) })
        };
        self.layout.hosts.iter().filter_map(add).collect()
    }
}

impl Compiler for LiveScenario {
    fn seed(&self) -> Option<u64> {
        Some(self.seed)
    }

    fn compile(&self, document: &Document) -> Result<Model> {
        ensure!(
            document.differs_only_in(&self.first, &["port", "link", fault::KEY]),
            "only the keys of ports and links can change while a scenario runs"
        );
        let scenario = Scenario::read_as_it_stands(document, Driver::Live)?;
        let topology = &scenario.topology;
        ensure!(
            topology.has_nodes || topology.has_shape_of(&self.topology),
            "the topology cannot change"
        );
        let mut wiring =
            Wiring::new(topology, self.has_ipv6, &mut Pcg64Mcg::seed_from_u64(self.seed));
        let mut endpoints = self.add_hosts(&scenario, &mut wiring);
        endpoints.extend(existing::attach(&scenario.nodes, &self.roster, &mut wiring)?);
        let mut names = BTreeSet::new();
        for port in &mut wiring.params.ports {
            let name = &port.name;
            ensure!(
                names.insert(name.clone()),
                "two ports or hosts would be called {name:?}: rename one"
            );
            ensure!(
                !self.has_ipv6 || port.bridged_to.is_some() || port.mtu >= SMALLEST_IPV6_MTU,
                "port.{}.mtu: IPv6 needs at least {SMALLEST_IPV6_MTU}",
                name.escape_debug()
            );
            // The figures of a source come partly from its rows.
            port.flow_table_size =
                (port.flow_table_size + 2 * scenario.sources.len()).min(MOST_FLOWS);
        }
        Ok(Model {
            control: Section::defaults(read_control).0,
            tuning: Section::defaults(read_tuning).0,
            host_names: Some(self.layout.names(&scenario, &wiring)),
            router: wiring.params,
            endpoints,
            faults: scenario.faults,
            changes: scenario.schedule,
            warnings: scenario.warnings,
        })
    }
}
