//! Faults in a running daemon, and the nodes that they are between.

use std::sync::Arc;

use anyhow::Result;

use super::{Running, invalid, not_applied};
use crate::config::fault::{self, Fault, OWN_NODE, Verb};
use crate::config::{Compiler, Document};
use crate::drivers::daemon::protocol::Code;
use crate::net::router::stats::{EventKind, NodeStats, PairStats, Stats};

impl Running {
    /// It is in force when this returns. Returns any new warnings.
    pub fn make_unscheduled_fault(&mut self, fault: &Fault) -> Result<Vec<String>> {
        self.make_fault(fault).inspect(|_| self.list_unscheduled(fault.to_string()))
    }

    pub(super) fn make_fault(&mut self, fault: &Fault) -> Result<Vec<String>> {
        fault
            .check(&self.model.router.mesh.nodes)
            .map_err(|cause| Code::NotFound.because(cause))?;
        let pairs = self.pairs()?;
        self.coverage.observe_pairs(&pairs);
        let changes_links = match fault.verb {
            Verb::Heal => self.model.faults.iter().any(|it| !it.cuts()),
            _ => fault.lasts() && !fault.cuts(),
        };
        let mut warnings = Vec::new();
        if changes_links {
            let mut document = self.document.clone();
            fault.add_to(&mut document).map_err(invalid)?;
            warnings = self.set_in(document, &[])?;
        } else {
            // A cut touches no port, so it need not wait for thousands of them to be read again.
            fault.add_to(&mut self.document).map_err(invalid)?;
            self.model.faults = Fault::in_force(&self.document);
            self.apply_cuts().map_err(not_applied)?;
        }
        self.note_fault(fault);
        Ok(warnings)
    }

    pub(super) fn note_fault(&mut self, fault: &Fault) {
        self.coverage.note_fault(fault);
        self.timeline.add_fault(self.workers.uptime(), fault);
    }

    pub(super) fn apply_cuts(&mut self) -> Result<()> {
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
        Ok(Stats { pairs, uptime_s, ..Stats::default() })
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
