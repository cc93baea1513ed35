//! A scenario's network, set up: its hosts, and a daemon that has all its routers.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use rand::SeedableRng;
use rand_pcg::Pcg64Mcg;

use crate::config::scenario::layout::Layout;
use crate::config::scenario::{Driver, Scenario, Wiring};
use crate::config::{Config, ControlSocket, Device, Document, SMALLEST_IPV6_MTU, Tuning};
use crate::drivers::daemon::{Daemon, Role};
use crate::drivers::launch::{Janitor, Place, peer_variables};
use crate::net::router::{MOST_FLOWS, PortParams};
use crate::sys::netns::Namespace;

/// Dropping it takes the network down.
pub struct Testbed {
    pub daemon: Daemon,
    pub layout: Layout,
    /// One for each of the layout's hosts.
    pub namespaces: Vec<Namespace>,
    pub janitor: Janitor,
    hosts_file: PathBuf,
    socket: PathBuf,
}

/// What stays as it is while the scenario's ports change.
struct Frame {
    layout: Layout,
    namespaces: Vec<PathBuf>,
    has_ipv6: bool,
    seed: u64,
    hosts_file: PathBuf,
    socket: PathBuf,
}

impl Testbed {
    /// The run's time stands at zero until the daemon is told to begin.
    pub fn set_up(
        document: Document,
        scenario: &Scenario,
        seed: u64,
        has_every_host: bool,
        socket: Option<&Path>,
    ) -> Result<Self> {
        let mut namespaces = vec![Namespace::anonymous()?];
        let has_ipv6 =
            namespaces[0].has_ipv6()? && !scenario.ever(|port| port.mtu < SMALLEST_IPV6_MTU);
        let wiring = Wiring::new(&scenario.topology, has_ipv6, &mut Pcg64Mcg::seed_from_u64(seed));
        let layout = Layout::new(scenario, &wiring, has_every_host);
        for (index, host) in layout.hosts.iter().enumerate() {
            if index > 0 {
                namespaces.push(Namespace::anonymous()?);
            }
            if host.asks_for_ecn {
                namespaces[index].ask_for_ecn();
            } else {
                // Where it cannot be set, the kernel's default does not ask either.
                let _ = namespaces[index].set_sysctl("ipv4/tcp_ecn", "0");
            }
        }

        let janitor = Janitor::start("knee-live-")?;
        let hosts_file = janitor.folder().join("hosts");
        let usual_names = fs::read_to_string("/etc/hosts").unwrap_or_default();
        fs::write(&hosts_file, layout.names(scenario, &wiring) + &usual_names)
            .with_context(|| format!("cannot write {}", hosts_file.display()))?;
        let socket = socket.map_or(Ok(janitor.folder().join("knee.sock")), std::path::absolute)?;
        let frame = Frame {
            layout: layout.clone(),
            namespaces: namespaces.iter().map(Namespace::path).collect(),
            has_ipv6,
            seed,
            hosts_file: hosts_file.clone(),
            socket: socket.clone(),
        };
        let config = frame.config(scenario)?;
        let (first, topology) = (document.clone(), scenario.topology.clone());
        let read = move |changed: &Document| {
            ensure!(
                changed.differs_only_in_ports(&first),
                "only ports' keys can change while a scenario runs"
            );
            let changed = Scenario::read_as_it_stands(changed, Driver::Live)?;
            ensure!(changed.topology.has_shape_of(&topology), "the topology cannot change");
            frame.config(&changed)
        };
        let daemon = Daemon::serve(document, config, Box::new(read), &socket, Role::Tool)?;
        Ok(Self { daemon, layout, namespaces, janitor, hosts_file, socket })
    }

    /// For a command on one host, with the host that it is to talk to if it has one.
    pub fn place(&self, host: usize, peer: Option<usize>) -> Place<'_> {
        let mut environment = vec![
            ("KNEE_SOCKET", self.socket.display().to_string()),
            ("KNEE_HOST", self.layout.hosts[host].name.clone()),
        ];
        let peers = peer.map_or(&[][..], |peer| &self.layout.hosts[peer].addresses);
        environment.extend(peer_variables(peers));
        Place {
            namespace: &self.namespaces[host],
            environment,
            overlays: vec![(self.hosts_file.clone(), "/etc/hosts")],
            drops_capabilities: false,
        }
    }
}

impl Frame {
    fn config(&self, scenario: &Scenario) -> Result<Config> {
        let mut wiring =
            Wiring::new(&scenario.topology, self.has_ipv6, &mut Pcg64Mcg::seed_from_u64(self.seed));
        let mut devices = vec![None; wiring.params.ports.len()];
        let mut plain = PortParams::plain("");
        plain.mtu = wiring.params.ports.iter().fold(plain.mtu, |widest, port| widest.max(port.mtu));
        for (host, namespace) in self.layout.hosts.iter().zip(&self.namespaces) {
            let subnets = host.addresses.iter().map(|&address| address.into()).collect();
            let mut port = PortParams { name: host.port_name(), subnets, ..plain.clone() };
            port.line.delay = host.delay;
            wiring.add_port(host.router, port);
            devices.push(Some(Device::of_host(namespace.clone())));
        }
        let mut names = BTreeSet::new();
        for port in &mut wiring.params.ports {
            if !names.insert(port.name.clone()) {
                bail!("two ports or hosts would be called {:?}: rename one", port.name);
            }
            ensure!(
                !self.has_ipv6 || port.mtu >= SMALLEST_IPV6_MTU,
                "port.{}.mtu: IPv6 needs at least {SMALLEST_IPV6_MTU}",
                port.name.escape_debug()
            );
            // The figures of a source come partly from its rows.
            port.flow_table_size =
                (port.flow_table_size + 2 * scenario.sources.len()).min(MOST_FLOWS);
        }
        Ok(Config {
            control: ControlSocket { socket: self.socket.clone(), group: None },
            tuning: Tuning::default(),
            router: wiring.params,
            devices,
            attachments: Vec::new(),
            hosts_file: Some(self.hosts_file.clone()),
            changes: scenario.schedule.clone(),
            warnings: scenario.warnings.clone(),
        })
    }
}
