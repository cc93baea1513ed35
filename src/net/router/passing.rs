//! Packets that need nothing of a bridged port, and that its driver may pass without the core.

use super::PortParams;
use crate::net::rules::Filter;

/// Which of the packets that are bridged from one port to another need the core.
#[derive(Clone, Debug, PartialEq)]
pub struct Selection {
    /// Those that any of these takes.
    pub wanted: Vec<Filter>,
    /// What this does not take is counted as `bypassed`.
    pub only: Option<Filter>,
}

/// Packets that the core has not seen, counted by segment.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Passed {
    pub by_codepoint: [u64; 4],
    pub bytes: u64,
    pub bypassed: u64,
    pub failed_open: u64,
}

impl Selection {
    pub fn everything() -> Self {
        Self { wanted: vec![Filter::default()], only: None }
    }

    pub fn between(from: &PortParams, to: &PortParams) -> Self {
        let busy = [(to, to.acts_on_packets()), (from, from.acts_on_replies())];
        let busy = busy.into_iter().filter(|(_, acts)| *acts);
        let mut wanted =
            Vec::from_iter(busy.map(|(port, _)| port.rules.only.clone().unwrap_or_default()));
        wanted.extend(from.to_other_nodes.clone());
        wanted.dedup();
        Self { wanted, only: to.rules.only.clone() }
    }
}
