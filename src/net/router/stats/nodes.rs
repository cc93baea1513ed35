//! Nodes, what each pair of them has carried, and what happened to them. These names are stable.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct NodeStats {
    pub name: String,
    pub addresses: Vec<IpAddr>,
    /// The nodes that it cannot send to at present.
    pub cut_from: Vec<String>,
}

/// In one direction. A count that is zero is left out, to keep recordings small.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub struct PairStats {
    pub from: String,
    pub to: String,
    /// Delivered.
    pub packets: u64,
    pub bytes: u64,
    /// Dropped by a cut, and dropped by the link.
    #[serde(skip_serializing_if = "is_zero")]
    pub cut: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub dropped: u64,
    /// Summed over the packets: the link's `delay` as each came off it, and the wait in its queue.
    #[serde(skip_serializing_if = "is_zero")]
    pub delay_us: u64,
    #[serde(skip_serializing_if = "is_zero")]
    pub waited_us: u64,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Event {
    /// On the clock of `uptime_s`.
    pub time_s: f64,
    pub kind: EventKind,
    pub text: String,
}

impl Event {
    /// A daemon that is changed for ever keeps its latest.
    pub const MOST_KEPT: usize = 4000;
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum EventKind {
    /// Its text is what `knee fault` takes.
    Fault,
    Heal,
    Note,
    /// A node has stopped, started or moved.
    Node,
}

impl PairStats {
    /// The name of its link's port, if it has one.
    pub fn name(&self) -> String {
        Self::name_of(&self.from, &self.to)
    }

    pub fn name_of(from: &str, to: &str) -> String {
        format!("{from} > {to}")
    }

    pub fn offered(&self) -> u64 {
        self.packets.saturating_add(self.lost())
    }

    pub fn lost(&self) -> u64 {
        self.cut.saturating_add(self.dropped)
    }
}

fn is_zero(count: &u64) -> bool {
    *count == 0
}
