//! Routers that stand for nodes. Each reaches every other directly, by their link if they have one.
//!
//! A pair with no link has no port, so what it carries is counted here, and so is a cut.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use super::stats::PairStats;
use super::{Network, PortId};
use crate::net::wire::{DropReason, Packet};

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
    cuts: Arc<Cuts>,
    counts: BTreeMap<Pair, Counts>,
}

#[derive(Default)]
struct Counts {
    packets: u64,
    bytes: u64,
    cut: u64,
}

impl Network {
    /// It holds for packets that are on a link, too.
    pub fn set_cuts(&mut self, cuts: Arc<Cuts>) {
        self.pairs.cuts = cuts;
    }

    /// For a packet as it comes from a node, and again as it comes off a link.
    pub(super) fn pass_between_nodes(
        &mut self,
        from: PortId,
        packet: &Packet,
    ) -> Result<(), DropReason> {
        let Some(pair) = self.routes.pair_of(from, packet.headers().flow.dst) else {
            return Ok(());
        };
        let (counts, packets) = (self.pairs.counts.entry(pair).or_default(), packet.segments());
        if self.pairs.cuts.contains(&pair) {
            counts.cut += u64::from(packets);
            return Err(DropReason::Cut);
        }
        if self.ports[from].params.peer.is_some() || self.routes.link_of(pair).is_none() {
            counts.packets += u64::from(packets);
            counts.bytes += packet.line_bytes() as u64;
        }
        Ok(())
    }

    /// Of each pair that has had a packet.
    pub fn pair_stats(&self) -> Vec<PairStats> {
        let row = |(&pair, counts): (&Pair, &Counts)| {
            let [from, to] = [pair.0, pair.1].map(|node| self.routes.node_name(node));
            let link = self.routes.link_of(pair).map(|link| &self.ports[link]);
            Some(PairStats {
                from: from?.into(),
                to: to?.into(),
                packets: counts.packets,
                bytes: counts.bytes,
                cut: counts.cut,
                dropped: link.map_or(0, |link| link.ledger.dropped_going_out()),
                delay_us: link.map_or(0, |link| link.params.line.delay.as_nanos() / 1000),
                waited_us: link.map_or(0, |link| link.ledger.waits.totals.sum_micros()),
            })
        };
        self.pairs.counts.iter().filter_map(row).collect()
    }
}
