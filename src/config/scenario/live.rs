//! The model of a scenario that runs on real hosts.

use std::collections::BTreeSet;

use anyhow::{Result, ensure};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use super::layout::Layout;
use super::{Driver, Scenario, Topology, Wiring};
use crate::config::config_file::{read_control, read_tuning};
use crate::config::device::read_device;
use crate::config::{
    Compiler, Device, Document, Endpoint, EndpointKind, Model, Netns, Node, SMALLEST_IPV6_MTU,
};
use crate::net::keys::Section;
use crate::net::router::{MOST_FLOWS, PortParams};

/// What stays as it is while the scenario's ports change.
#[derive(Clone)]
pub struct LiveScenario {
    pub layout: Layout,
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
            first,
            topology,
            has_ipv6,
            seed,
        }
    }
}

impl Compiler for LiveScenario {
    fn compile(&self, document: &Document) -> Result<Model> {
        ensure!(
            document.differs_only_in_ports(&self.first),
            "only ports' keys can change while a scenario runs"
        );
        let scenario = Scenario::read_as_it_stands(document, Driver::Live)?;
        ensure!(scenario.topology.has_shape_of(&self.topology), "the topology cannot change");
        let seeds = &mut Pcg64Mcg::seed_from_u64(self.seed);
        let (mut wiring, mut endpoints) =
            (Wiring::new(&scenario.topology, self.has_ipv6, seeds), Vec::new());
        let mut plain = PortParams::plain("");
        plain.mtu = wiring.params.ports.iter().fold(plain.mtu, |widest, port| widest.max(port.mtu));
        let device = Section::defaults(|keys| read_device("eth0", keys)).0;
        let kind = EndpointKind::Device(Device { default_route: Some(true), ..device });
        for host in &self.layout.hosts {
            let subnets = host.addresses.iter().map(|&address| address.into()).collect();
            let mut port = PortParams { name: host.port_name(), subnets, ..plain.clone() };
            port.line.delay = host.delay;
            wiring.add_port(host.router, port);
            let netns = Netns::Private { asks_for_ecn: host.asks_for_ecn };
            let node = Node { name: host.name.clone(), netns };
            endpoints.push(Endpoint { port: host.port_name(), node, kind: kind.clone() });
        }
        let mut names = BTreeSet::new();
        for port in &mut wiring.params.ports {
            let name = &port.name;
            ensure!(
                names.insert(name.clone()),
                "two ports or hosts would be called {name:?}: rename one"
            );
            ensure!(
                !self.has_ipv6 || port.mtu >= SMALLEST_IPV6_MTU,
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
            changes: scenario.schedule,
            warnings: scenario.warnings,
        })
    }
}
