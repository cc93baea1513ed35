//! What became of each flow's packets at one port.
//!
//! The table is bounded. What has no row of its own is counted in the overflow row, so the rows
//! always add up to the port's totals.

use hashbrown::HashTable;

use super::stats::{FlowStats, Tally};
use crate::streams::FlowHasher;
use crate::units::{Span, Time};
use crate::wire::Flow;

/// A row's place in the table. It stays good for as long as the row has a packet in the port.
pub type RowId = u16;
pub const OVERFLOW: RowId = 0;
/// A flow that has been silent for this long has ended, and may lose its row to another.
pub const ENDED_AFTER: Span = Span::secs(1);
/// Rows that one packet looks through for an ended flow. The next packet goes on from there.
const SEARCH_LEN: usize = 4;

#[derive(Default)]
struct Row {
    hash: u64,
    last_arrival: Time,
    /// Buffers of the flow that the port holds.
    held: u32,
    tally: Tally,
}

pub struct FlowTable {
    size: usize,
    hasher: FlowHasher,
    /// By the flows' 64-bit keyed hashes, which two flows do not share.
    index: HashTable<RowId>,
    rows: Vec<Row>,
    /// Each row's flow and first arrival, apart from what every packet touches.
    owners: Vec<Option<(Flow, Time)>>,
    searched: usize,
}

impl FlowTable {
    pub fn new(size: usize, seed: u64) -> Self {
        Self {
            size,
            hasher: FlowHasher::new(seed),
            index: HashTable::new(),
            rows: vec![Row::default()],
            owners: vec![None],
            searched: 0,
        }
    }

    /// Keeps the rows, even if there are more than the new size allows.
    pub fn resize(&mut self, size: usize) {
        self.size = size;
    }

    /// The row for a packet that has just come.
    #[inline]
    pub fn row_for(&mut self, now: Time, flow: &Flow) -> RowId {
        let hash = self.hasher.hash(flow);
        let known = self.index.find(hash, |&row| self.rows[usize::from(row)].hash == hash).copied();
        let row = known.or_else(|| self.insert(now, flow, hash)).unwrap_or(OVERFLOW);
        self.rows[usize::from(row)].last_arrival = now;
        row
    }

    pub fn tally(&mut self, row: RowId) -> &mut Tally {
        &mut self.rows[usize::from(row)].tally
    }

    pub fn hold(&mut self, row: RowId) {
        self.rows[usize::from(row)].held += 1;
    }

    pub fn release(&mut self, row: RowId) {
        self.rows[usize::from(row)].held -= 1;
    }

    /// The overflow row is among them once it has counted anything.
    pub fn stats(&self, now: Time) -> Vec<FlowStats> {
        let rows = self.rows.iter().zip(&self.owners);
        let rows = rows.filter(|(row, owner)| owner.is_some() || row.tally != Tally::default());
        rows.map(|(row, owner)| match *owner {
            Some((flow, first)) => {
                FlowStats::new(flow, now - first, now - row.last_arrival, row.tally)
            }
            None => FlowStats::overflow(row.tally),
        })
        .collect()
    }

    fn insert(&mut self, now: Time, flow: &Flow, hash: u64) -> Option<RowId> {
        let place = if self.rows.len() <= self.size {
            self.rows.push(Row::default());
            self.owners.push(None);
            self.rows.len() - 1
        } else {
            self.evict_ended(now)?
        };
        self.rows[place] = Row { hash, ..Row::default() };
        self.owners[place] = Some((*flow, now));
        self.index.insert_unique(hash, place as RowId, |&row| self.rows[usize::from(row)].hash);
        Some(place as RowId)
    }

    /// Goes round the table, so the flows that began first are the first to go.
    fn evict_ended(&mut self, now: Time) -> Option<usize> {
        let flows = self.rows.len() - 1;
        let place = (0..SEARCH_LEN.min(flows)).find_map(|_| {
            self.searched = self.searched % flows + 1;
            let row = &self.rows[self.searched];
            (row.held == 0 && now - row.last_arrival >= ENDED_AFTER).then_some(self.searched)
        })?;
        let Row { hash, tally, .. } = self.rows[place];
        self.index.find_entry(hash, |&row| usize::from(row) == place).ok()?.remove();
        *self.tally(OVERFLOW) += tally;
        Some(place)
    }
}
