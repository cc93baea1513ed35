//! Faults in a running daemon, and the nodes that they are between.

use std::sync::Arc;

use anyhow::{Result, bail};

use super::{Running, invalid, not_applied};
use crate::config::fault::{self, Fault, OWN_NODE, Verb};
use crate::config::{Compiler, Document};
use crate::drivers::daemon::protocol::Code;
use crate::net::router::Network;
use crate::net::router::stats::{EventKind, NodeStats, PairStats, Stats};
use crate::net::units::Time;

impl Running {
    /// It is in force when this returns. Returns any new warnings.
    pub fn make_unscheduled_fault(&mut self, fault: &Fault) -> Result<Vec<String>> {
        self.make_fault(fault).inspect(|_| self.list_unscheduled(fault.to_string()))
    }

    pub(super) fn make_fault(&mut self, fault: &Fault) -> Result<Vec<String>> {
        fault
            .check(&self.model.router.mesh.nodes)
            .map_err(|cause| Code::NotFound.because(cause))?;
        let healed = Vec::from_iter(self.model.faults.iter().filter(|it| fault.heals(it)));
        if let (Verb::Heal(Some(text)), []) = (&fault.verb, &healed[..]) {
            bail!(Code::NotFound.because(format!("the fault `{text}` is not in force")));
        }
        let changes_links = fault.slows() || healed.iter().any(|it| it.slows());
        self.observe_faults()?;
        let mut warnings = Vec::new();
        if changes_links {
            let mut document = self.document.clone();
            fault.add_to(&mut document).map_err(invalid)?;
            warnings = self.set_in(document, &[])?;
        } else {
            // A cut touches no port, so it need not wait for thousands of them to be read again.
            let mut document = self.document.clone();
            fault.add_to(&mut document).map_err(invalid)?;
            let before = std::mem::replace(&mut self.model.faults, Fault::in_force(&document));
            if let Err(error) = self.apply_faults() {
                self.model.faults = before;
                // A worker that is held up does both in turn.
                let _ = self.apply_faults();
                bail!(not_applied(error));
            }
            self.document = document;
        }
        self.note_fault(fault);
        if let Some(reset) = fault.disruption().filter(|_| !fault.lasts()) {
            let filter = reset.filter.clone();
            self.disrupt(move |network, now| network.disruptions.begin_reset(now, reset))?;
            self.endpoints.challenge_connections(&filter).map_err(not_applied)?;
        }
        Ok(warnings)
    }

    /// Finds out which faults have met a packet.
    pub(super) fn observe_faults(&mut self) -> Result<()> {
        self.coverage.observe_pairs(&self.pairs()?);
        if self.has_disrupted {
            let met = self.workers.ask_all(|worker| worker.network.disruptions.take_met())?;
            let of_endpoints = std::mem::take(&mut self.met_at_endpoints);
            self.coverage
                .observe_disruptions(&met.into_iter().flatten().chain(of_endpoints).collect());
        }
        Ok(())
    }

    fn disrupt(
        &mut self,
        change: impl FnOnce(&mut Network, Time) + Clone + Send + 'static,
    ) -> Result<()> {
        self.has_disrupted = true;
        self.workers.ask_all(move |worker| worker.with_gates_closed(change)).map(drop)
    }

    pub(super) fn note_fault(&mut self, fault: &Fault) {
        self.coverage.note_fault(fault);
        self.timeline.add_fault(self.workers.uptime(), fault);
    }

    /// Those in force that are no port's keys.
    pub(super) fn apply_faults(&mut self) -> Result<()> {
        let disruptions = Vec::from_iter(self.model.faults.iter().filter_map(Fault::disruption));
        if !disruptions.is_empty() || !self.disruptions.is_empty() {
            // If it fails halfway, the next call must still find something to undo.
            if self.disruptions.is_empty() {
                self.disruptions.clone_from(&disruptions);
            }
            let lasting = disruptions.clone();
            self.disrupt(|network, _| network.disruptions.set_lasting(lasting))?;
            self.met_at_endpoints.extend(self.endpoints.follow_disruptions(&disruptions)?);
            self.disruptions = disruptions;
        }
        let cuts = Arc::new(fault::cuts_of(&self.model.faults, &self.model.router.mesh.nodes));
        if cuts != self.cuts {
            self.cuts = cuts.clone();
            self.workers.ask_all(move |worker| worker.network.set_cuts(cuts))?;
        }
        Ok(())
    }

    /// Goes on with nodes that have come, gone or moved. `add` gives a document any that are new.
    pub fn follow_nodes<C: Compiler + 'static>(
        &mut self,
        add: impl Fn(&mut Document) -> Result<()>,
        compiler_for: impl FnOnce(&Document) -> C,
    ) -> Result<()> {
        let (mut first, mut document) = (self.first.clone(), self.document.clone());
        [&mut first, &mut document].into_iter().try_for_each(add)?;
        let compiler = compiler_for(&first);
        let model = compiler.compile(&document)?;
        self.apply(document, model)?;
        (self.first, self.compiler) = (first, Box::new(compiler));
        Ok(())
    }

    pub fn note_node(&mut self, text: String) {
        self.timeline.add(self.workers.uptime(), EventKind::Node, text);
    }

    /// What a recording of nodes needs between its first sample and its last.
    pub fn brief_stats(&self) -> Result<Stats> {
        let (pairs, uptime_s) = (self.pairs()?, self.workers.uptime().as_secs_f64());
        Ok(Stats { pairs, uptime_s, events: self.timeline.events(), ..Stats::default() })
    }

    pub fn has_nodes(&self) -> bool {
        !self.model.router.mesh.nodes.is_empty()
    }

    /// Nodes have one worker.
    pub(super) fn pairs(&self) -> Result<Vec<PairStats>> {
        match self.has_nodes() {
            true => Ok(self.workers.ask_all(|worker| worker.network.pair_stats())?.concat()),
            false => Ok(Vec::new()),
        }
    }

    pub(super) fn nodes(&self) -> Vec<NodeStats> {
        let (ports, mesh) = (&self.model.router.ports, &self.model.router.mesh);
        let node = |(router, name): (usize, &String)| {
            let own = mesh.own_addresses.iter().filter(|(_, place)| ports[*place].router == router);
            let hosts = ports.iter().filter(|port| port.router == router && port.peer.is_none());
            let given = hosts.flat_map(|port| port.prefixes()).map(|prefix| prefix.addr());
            let cuts = self.cuts.range((router, 0)..(router + 1, 0));
            NodeStats {
                name: name.clone(),
                addresses: own.map(|(address, _)| *address).chain(given).collect(),
                cut_from: cuts.map(|&(_, to)| mesh.nodes[to].clone()).collect(),
            }
        };
        mesh.nodes.iter().enumerate().filter(|(_, name)| *name != OWN_NODE).map(node).collect()
    }
}
