//! A source that is the user's own program. It is measured by what the routers carry for it.

use std::collections::HashMap;

use anyhow::{Result, bail};
use nix::libc::SIGTERM;

use super::load::{Load, Placement, Rows, Tools};
use crate::config::scenario::Scenario;
use crate::config::scenario::layout::Host;
use crate::drivers::launch::{CANNOT_RUN, Children, NOT_FOUND};
use crate::net::router::stats::Tally;
use crate::net::router::{Histogram, PortParams};
use crate::net::units::Time;
use crate::net::wire::Flow;
use crate::results::reading::Totals;
use crate::sys::process::{self, Exit};

pub struct Command {
    name: String,
    script: String,
    at: Placement,
    /// The client's host, and the server's.
    hosts: [Host; 2],
    /// For each of those, the last port on its way at which its packets still have its address.
    last_ports: [String; 2],
    /// While it runs.
    id: Option<u32>,
    has_failed: bool,
    /// The last that each port's row for each flow said, since a row is lost when its flow has ended.
    rows: HashMap<(String, Flow), Tally>,
    totals: Totals,
}

impl Command {
    pub fn new(
        name: &str,
        script: &str,
        at: Placement,
        hosts: [&Host; 2],
        scenario: &Scenario,
    ) -> Self {
        let hosts = hosts.map(Host::clone);
        let last_port = |from: &Host, to: &Host| {
            let mut path = scenario.topology.path(from.router, to.router);
            let nat =
                path.find(|&link| scenario.versions_of(link).any(PortParams::changes_addresses));
            nat.map_or(to.port_name(), |link| scenario.topology.links[link].port.name.clone())
        };
        Self {
            name: name.into(),
            script: script.into(),
            at,
            last_ports: [last_port(&hosts[0], &hosts[1]), last_port(&hosts[1], &hosts[0])],
            hosts,
            id: None,
            has_failed: false,
            rows: HashMap::new(),
            // Nobody can say what its window is.
            totals: Totals { window_seconds: f64::NAN, ..Totals::default() },
        }
    }
}

impl Load for Command {
    fn start(&mut self, tools: &mut Tools<'_, '_>) -> Result<()> {
        self.id = Some(tools.testbed.start_script(&self.at.places[0], &self.script)?);
        Ok(())
    }

    fn serve(&mut self, tools: &mut Tools<'_, '_>, _: &mut Histogram) -> Result<Option<Time>> {
        match self.id.and_then(|id| tools.testbed.children.exit_of(id)).map(Exit::status) {
            None => return Ok(Some(Time::NEVER)),
            Some(0) => {}
            Some(status @ (CANNOT_RUN | NOT_FOUND)) => {
                bail!("its command could not be run (status {status})")
            }
            Some(status) => {
                log::warn!("the command of source {:?} ended with status {status}", self.name);
                self.has_failed = true;
            }
        }
        Ok(None)
    }

    fn stop(&mut self, _: Time) {
        self.id.take().into_iter().for_each(|id| process::signal(-i64::from(id), SIGTERM));
    }

    /// Of whichever direction has carried more since the last call.
    fn totals(&mut self, _: Time, rows: &Rows<'_>) -> Totals {
        let mut seen = HashMap::new();
        let mut gain = |from: &Host, to: &Host, last_port: &str| {
            let mut gain = Gain::default();
            for (port, row) in from.addresses.iter().flat_map(|&address| rows.from(address)) {
                let Some(flow) = row.flow().filter(|flow| to.addresses.contains(&flow.dst)) else {
                    continue;
                };
                let (key, now) = ((port.to_owned(), flow), row.tally);
                let is_same_row = |before: &&Tally| {
                    before.tx_bytes <= now.tx_bytes
                        && before.marked <= now.marked
                        && before.dropped <= now.dropped
                };
                let before = self.rows.get(&key).filter(is_same_row).copied().unwrap_or_default();
                gain.marked += now.marked - before.marked;
                gain.dropped += now.dropped - before.dropped;
                if port == last_port {
                    gain.bytes += now.tx_bytes - before.tx_bytes;
                    gain.packets += now.tx_packets.saturating_sub(before.tx_packets);
                }
                seen.insert(key, now);
            }
            gain
        };
        let [client, server] = &self.hosts;
        let gain = std::cmp::max_by_key(
            gain(client, server, &self.last_ports[0]),
            gain(server, client, &self.last_ports[1]),
            |gain| gain.bytes,
        );
        self.rows = seen;
        self.totals.delivered_bytes += gain.bytes;
        self.totals.counters.sent += gain.packets + gain.dropped;
        self.totals.counters.losses += gain.dropped;
        self.totals.counters.marks += gain.marked;
        self.totals
    }

    fn has_ended(&self, children: &Children) -> bool {
        self.id.is_some_and(|id| children.exit_of(id).is_some())
    }

    fn has_failed(&self) -> bool {
        self.has_failed
    }
}

#[derive(Default)]
struct Gain {
    bytes: u64,
    packets: u64,
    marked: u64,
    dropped: u64,
}
