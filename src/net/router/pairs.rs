//! What each pair of nodes carries. A pair with no link has no port, so it is counted here, and so is a cut.

use std::sync::Arc;

use super::mesh::{Counts, Cuts, Pair};
use super::stats::PairStats;
use super::{Network, PortId};
use crate::net::wire::{DropReason, Packet};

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
        let link = self.ports[from].params.peer;
        if link.is_some() || self.routes.link_of(pair).is_none() {
            counts.packets += u64::from(packets);
            counts.bytes += packet.line_bytes() as u64;
            let delay = link.map_or(0, |link| self.ports[link].params.line.delay.as_nanos() / 1000);
            counts.delay_us = counts.delay_us.saturating_add(delay * u64::from(packets));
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
                delay_us: counts.delay_us,
                waited_us: link.map_or(0, |link| link.ledger.waits.totals.sum_micros()),
            })
        };
        self.pairs.counts.iter().filter_map(row).collect()
    }
}
