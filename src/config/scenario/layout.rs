//! Which hosts a scenario needs, and where each source's ends go.
//!
//! A router's own host goes by its name. A delay and TCP's use of ECN belong to a whole host, so a
//! source that differs in those sends from a further host at the same router.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Write;
use std::net::IpAddr;

use crate::config::scenario::{Program, Scenario, Source, Wiring};
use crate::net::units::Span;
use crate::net::wire::Ecn;

/// The router itself is number 1.
const FIRST_HOST_NUMBER: usize = 2;

#[derive(Clone)]
pub struct Host {
    pub name: String,
    pub router: usize,
    /// Of each family, the first is the one that a program uses unless it asks for another.
    pub addresses: Vec<IpAddr>,
    pub delay: Span,
    pub asks_for_ecn: bool,
}

impl Host {
    pub fn port_name(&self) -> String {
        format!("host {}", self.name)
    }

    pub fn first_address(&self, is_ipv4: bool) -> Option<IpAddr> {
        self.addresses.iter().copied().find(|address| address.is_ipv4() == is_ipv4)
    }
}

/// The hosts of one source, by their places in [`Layout::hosts`].
#[derive(Clone, Copy)]
pub struct SourceHosts {
    pub sender: usize,
    /// Its own, as in a simulation, so that the routers see each source as a pair of hosts.
    pub sender_address: IpAddr,
    pub receiver: usize,
}

#[derive(Clone, Default)]
pub struct Layout {
    pub hosts: Vec<Host>,
    pub sources: Vec<SourceHosts>,
    /// The hosts that sources may share, by router, delay and ECN.
    shared: BTreeMap<(usize, Span, bool), usize>,
    /// Each router's addresses in use.
    numbers: BTreeMap<usize, usize>,
}

impl Layout {
    pub fn new(scenario: &Scenario, wiring: &Wiring, has_every_host: bool) -> Self {
        let mut layout = Self::default();
        let runs_commands =
            scenario.sources.iter().any(|source| matches!(source.program, Program::Commands(_)));
        let is_used = |router| {
            scenario
                .sources
                .iter()
                .any(|source| source.to == router || source.from == router && is_plain(source))
        };
        for (router, name) in scenario.topology.routers.iter().enumerate() {
            if has_every_host || runs_commands || scenario.topology.has_nodes || is_used(router) {
                let host = layout.add_host(wiring, name.clone(), router, Span::ZERO, true);
                layout.shared.insert((router, Span::ZERO, true), host);
            }
        }
        let mut served = BTreeSet::new();
        for source in &scenario.sources {
            let mut receiver = layout.shared[&(source.to, Span::ZERO, true)];
            let key = (source.from, source.delay, asks_for_ecn(source));
            let add_sender = |layout: &mut Self| {
                layout.add_host(wiring, format!("{} sender", source.name), key.0, key.1, key.2)
            };
            let (sender, sender_address);
            if let Program::Commands(commands) = &source.program {
                // All that crosses a command's host is then its own.
                sender = add_sender(&mut layout);
                sender_address = layout.hosts[sender].addresses[0];
                if commands.server.is_some()
                    && !served.insert((source.to, commands.wait_port.ok_or(&commands.server)))
                {
                    let name = format!("{} server", source.name);
                    receiver = layout.add_host(wiring, name, source.to, Span::ZERO, true);
                }
            } else {
                sender =
                    layout.shared.get(&key).copied().unwrap_or_else(|| add_sender(&mut layout));
                layout.shared.insert(key, sender);
                sender_address = layout.take_addresses(wiring, source.from)[0];
                layout.hosts[sender].addresses.push(sender_address);
            }
            layout.sources.push(SourceHosts { sender, sender_address, receiver });
        }
        layout
    }

    /// The first router's or, where the routers are nodes, one of its own.
    pub fn command_host(&self, scenario: &Scenario) -> &Host {
        &self.hosts[scenario.nodes.len()]
    }

    /// The sender's, and the receiver's.
    pub fn hosts_of(&self, ends: SourceHosts) -> [&Host; 2] {
        [ends.sender, ends.receiver].map(|host| &self.hosts[host])
    }

    /// The addresses that a source sends from, which no other has.
    pub fn own_addresses(&self, scenario: &Scenario, source: usize) -> Vec<IpAddr> {
        match scenario.sources[source].program {
            Program::Commands(_) => self.hosts[self.sources[source].sender].addresses.clone(),
            _ => vec![self.sources[source].sender_address],
        }
    }

    /// Lines for `/etc/hosts`: each host by its name, and each router as `NAME-router`.
    pub fn names(&self, scenario: &Scenario, wiring: &Wiring) -> String {
        let hosts = self.hosts.iter().map(|host| {
            let addresses =
                [true, false].into_iter().filter_map(|is_ipv4| host.first_address(is_ipv4));
            (host.name.clone(), addresses.collect())
        });
        let routers = scenario.topology.routers.iter().enumerate();
        let routers =
            routers.map(|(router, name)| (format!("{name}-router"), wiring.addresses(router, 1)));
        let mut lines = String::new();
        for (name, addresses) in hosts.chain(routers) {
            let name =
                name.replace(|c: char| !c.is_ascii_alphanumeric() && !"-_.".contains(c), "-");
            addresses.iter().for_each(|address| _ = writeln!(lines, "{address} {name}"));
        }
        lines
    }

    fn add_host(
        &mut self,
        wiring: &Wiring,
        name: String,
        router: usize,
        delay: Span,
        asks_for_ecn: bool,
    ) -> usize {
        let addresses = self.take_addresses(wiring, router);
        self.hosts.push(Host { name, router, addresses, delay, asks_for_ecn });
        self.hosts.len() - 1
    }

    fn take_addresses(&mut self, wiring: &Wiring, router: usize) -> Vec<IpAddr> {
        let number = self.numbers.entry(router).or_insert(FIRST_HOST_NUMBER);
        *number += 1;
        wiring.addresses(router, *number - 1)
    }
}

/// knee's own transport sets its codepoint for itself.
fn asks_for_ecn(source: &Source) -> bool {
    source.program == Program::Transport || source.sender.ecn != Ecn::NotEct
}

/// Whether it can send from its router's own host.
fn is_plain(source: &Source) -> bool {
    source.delay == Span::ZERO && asks_for_ecn(source)
}
