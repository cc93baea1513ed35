//! Routers that stand for nodes. Each reaches every other directly, by their link if they have one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

/// The routers of a source and of a destination.
pub type Pair = (usize, usize);
pub type Cuts = BTreeSet<Pair>;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Mesh {
    /// By router. With none, the routers are ordinary ones.
    pub nodes: Vec<String>,
    /// Those that nodes which exist have of their own, each with the place of the attached port by
    /// which its packets go on their way.
    pub own_addresses: Vec<(IpAddr, usize)>,
}

#[derive(Default)]
pub struct Pairs {
    pub cuts: Arc<Cuts>,
    pub counts: BTreeMap<Pair, Counts>,
}

#[derive(Default)]
pub struct Counts {
    pub packets: u64,
    pub bytes: u64,
    pub cut: u64,
    pub delay_us: u64,
}
