//! What became of each flow's packets at one port.
//!
//! The table is bounded. What has no row of its own is counted in the overflow row, so the rows
//! always add up to the port's totals. A row stays a flow's for as long as it has a packet in the port.

use super::stats::ENDED_AFTER;
use super::stats::{FlowStats, Tally};
use crate::net::streams::{FlowKey, FlowRows, RowId};
use crate::net::units::Time;
use crate::net::wire::Flow;

pub const OVERFLOW: RowId = RowId::MAX;

#[derive(Default)]
struct Row {
    last_arrival: Time,
    /// Buffers of the flow that the port holds.
    held: u32,
    tally: Tally,
}

pub struct FlowTable {
    size: usize,
    rows: FlowRows<Row, 4>,
    overflow: Row,
    /// Each row's flow, first arrival and id, apart from what every packet touches.
    owners: Vec<(Flow, Time, u64)>,
    rows_made: u64,
}

impl FlowTable {
    pub fn new(size: usize, seed: u64) -> Self {
        Self {
            size,
            rows: FlowRows::new(seed),
            overflow: Row::default(),
            owners: Vec::new(),
            rows_made: 0,
        }
    }

    /// Keeps the rows, even if there are more than the new size allows.
    pub fn resize(&mut self, size: usize) {
        self.size = size;
    }

    /// The row for a packet that has just come.
    #[inline]
    pub fn row_for(&mut self, now: Time, flow: &Flow) -> RowId {
        let key = self.rows.key(flow);
        let id = self.rows.find(key).or_else(|| self.insert(now, flow, key)).unwrap_or(OVERFLOW);
        self.row(id).last_arrival = now;
        id
    }

    pub fn tally(&mut self, id: RowId) -> &mut Tally {
        &mut self.row(id).tally
    }

    pub fn hold(&mut self, id: RowId) {
        self.row(id).held += 1;
    }

    pub fn release(&mut self, id: RowId) {
        self.row(id).held -= 1;
    }

    /// The overflow row is among them once it has counted anything.
    pub fn stats(&self, now: Time) -> Vec<FlowStats> {
        let overflow = Some(self.overflow.tally).filter(|tally| *tally != Tally::default());
        let owned = self.rows.iter().zip(&self.owners).map(|(row, &(flow, first, id))| {
            FlowStats::new(id, flow, now - first, now - row.last_arrival, row.tally)
        });
        overflow.map(FlowStats::overflow).into_iter().chain(owned).collect()
    }

    fn row(&mut self, id: RowId) -> &mut Row {
        self.rows.get_mut(id).unwrap_or(&mut self.overflow)
    }

    fn insert(&mut self, now: Time, flow: &Flow, key: FlowKey) -> Option<RowId> {
        let has_ended = |row: &Row| row.held == 0 && now - row.last_arrival >= ENDED_AFTER;
        let (id, evicted) = self.rows.insert(key, Row::default(), self.size, has_ended)?;
        self.rows_made += 1;
        let owner = (*flow, now, self.rows_made);
        match evicted {
            Some(ended) => {
                self.overflow.tally += ended.tally;
                self.owners[usize::from(id)] = owner;
            }
            None => self.owners.push(owner),
        }
        Some(id)
    }
}
