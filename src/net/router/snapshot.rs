//! Reading a router's statistics in pages, so that forwarding goes on between them however large
//! the tables are. Sorting is left to the reader.

use super::stats::{Listing, PortStats, StreamStats};
use super::{Network, PortId};
use crate::net::units::Time;

/// A page ends once it has this many rows.
const FLOWS_PER_PAGE: usize = 16_384;
const STREAMS_PER_PAGE: usize = 4096;

/// The statistics read so far, and where to go on. Ports are in the order of their parameters.
pub struct Snapshot {
    listing: Listing,
    /// How many ports' streams have been read, and below which place the next one's have not.
    streams_done: usize,
    streams_below: usize,
    ports_done: usize,
    is_complete: bool,
}

/// What one call of [`Network::read_page`] found, each with its port's place in the order.
#[derive(Default)]
pub struct Page {
    streams: Vec<(usize, StreamStats)>,
    pub ports: Vec<(usize, PortStats)>,
}

impl Snapshot {
    pub fn new(listing: Listing) -> Self {
        let streams_done = if listing.streams == 0 { usize::MAX } else { 0 };
        Self { listing, streams_done, streams_below: usize::MAX, ports_done: 0, is_complete: false }
    }

    pub fn is_complete(&self) -> bool {
        self.is_complete
    }

    /// Joins the pages of every worker.
    pub fn assemble(listing: Listing, ports: usize, pages: Vec<Page>) -> Vec<PortStats> {
        let mut all = vec![PortStats::default(); ports];
        for page in pages {
            // A worker that has yet to make a change may still have a port that the others lack.
            for (place, stream) in page.streams.into_iter().filter(|(place, _)| *place < ports) {
                all[place].streams.push(stream);
            }
            for (place, port) in page.ports.into_iter().filter(|(place, _)| *place < ports) {
                all[place].merge(port);
            }
        }
        all.iter_mut().for_each(|port| port.rank(listing));
        all
    }
}

impl Network {
    pub fn read_page(&mut self, now: Time, snapshot: &mut Snapshot) -> Page {
        let mut page = Page::default();
        while let Some(&port) = self.live.get(snapshot.streams_done) {
            self.catch_up(now, port);
            // From the end, since streams move down when others go. So none is missed.
            let end = snapshot.streams_below.min(self.ports[port].stream_count());
            let start = end.saturating_sub(STREAMS_PER_PAGE - page.streams.len());
            let streams = self.ports[port].streams(now, start..end);
            page.streams.extend(streams.map(|stream| (snapshot.streams_done, stream)));
            if start > 0 {
                snapshot.streams_below = start;
                return page;
            }
            (snapshot.streams_done, snapshot.streams_below) =
                (snapshot.streams_done + 1, usize::MAX);
        }
        let mut flows = 0;
        while let Some(&port) = self.live.get(snapshot.ports_done) {
            if flows >= FLOWS_PER_PAGE {
                return page;
            }
            let mut stats = self.port_stats(now, port);
            if snapshot.listing.flows > 0 {
                stats.flows = self.ports[port].flows(now);
            }
            flows += stats.flows.len();
            page.ports.push((snapshot.ports_done, stats));
            snapshot.ports_done += 1;
        }
        snapshot.is_complete = true;
        page
    }

    /// Without the flows and the streams.
    pub fn port_stats(&mut self, now: Time, port: PortId) -> PortStats {
        self.catch_up(now, port);
        let stats = self.ports[port].stats(now);
        if self.shard.owns(port) { stats } else { stats.only_counts() }
    }

    /// With them, in one piece.
    pub fn listed_stats(&mut self, now: Time, port: PortId, listing: Listing) -> PortStats {
        let mut stats = self.port_stats(now, port);
        let port = &self.ports[port];
        stats.flows = port.flows(now);
        stats.streams = port.streams(now, 0..port.stream_count()).collect();
        stats.rank(listing);
        stats
    }

    /// Everything at once.
    #[cfg(any(test, feature = "internals"))]
    pub fn stats(&mut self, now: Time) -> indexmap::IndexMap<String, PortStats> {
        let (mut snapshot, mut pages) = (Snapshot::new(Listing::ALL), Vec::new());
        while !snapshot.is_complete() {
            pages.push(self.read_page(now, &mut snapshot));
        }
        let names = self.live.iter().map(|&port| self.ports[port].params.name.clone());
        names.zip(Snapshot::assemble(Listing::ALL, self.live.len(), pages)).collect()
    }

    fn catch_up(&mut self, now: Time, port: PortId) {
        self.ports[port].advance(now, &mut self.pool);
        self.settle(now, port);
        self.agenda.publish_router_of(port);
    }
}
