//! A source that is the user's own program. It is measured by what the routers carry for it.

use anyhow::{Result, bail};
use nix::libc::SIGTERM;

use super::load::{FlowIntervals, Load, LoadContext, Placement};
use crate::config::scenario::Scenario;
use crate::config::scenario::layout::Host;
use crate::drivers::launch::{CANNOT_RUN, Children, NOT_FOUND};
use crate::net::router::{Histogram, PortParams};
use crate::net::units::Time;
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
            // Nobody can say what its window is.
            totals: Totals { window_seconds: f64::NAN, ..Totals::default() },
        }
    }
}

impl Load for Command {
    fn start(&mut self, context: &mut LoadContext<'_, '_>) -> Result<()> {
        self.id = Some(context.testbed.start_script(&self.at.places[0], &self.script)?);
        Ok(())
    }

    fn serve(
        &mut self,
        context: &mut LoadContext<'_, '_>,
        _: &mut Histogram,
    ) -> Result<Option<Time>> {
        match self.id.and_then(|id| context.testbed.children.exit_of(id)).map(Exit::status) {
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
    fn totals(&mut self, _: Time, rows: &FlowIntervals<'_>) -> Totals {
        let [there, back] = [0, 1].map(|way| {
            let (mut totals, to) = (self.totals, &self.hosts[1 - way].addresses);
            let own = self.hosts[way].addresses.iter().flat_map(|&address| rows.from(address));
            for (port, _, tally) in own.filter(|(_, flow, _)| to.contains(&flow.dst)) {
                totals.counters.marks += tally.count(|it| it.marked);
                totals.counters.losses += tally.count(|it| it.dropped);
                totals.counters.sent += tally.count(|it| it.dropped);
                if *port == self.last_ports[way] {
                    totals.delivered_bytes += tally.count(|it| it.tx_bytes);
                    totals.counters.sent += tally.count(|it| it.tx_packets);
                }
            }
            totals
        });
        self.totals = std::cmp::max_by_key(there, back, |totals| totals.delivered_bytes);
        self.totals
    }

    fn has_ended(&self, children: &Children) -> bool {
        self.id.is_some_and(|id| children.exit_of(id).is_some())
    }

    fn has_failed(&self) -> bool {
        self.has_failed
    }
}
