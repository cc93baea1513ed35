//! The connections whose handshakes a port has seen. It is bounded.

use hashbrown::HashTable;

use super::connection::Connection;
use crate::streams::FlowHasher;
use crate::units::Time;
use crate::wire::Flow;

const MOST_CONNECTIONS: usize = 16_384;
/// Rows that one SYN looks through for room. The next goes on from there.
const SEARCH_LEN: usize = 8;

pub struct Table {
    hasher: FlowHasher,
    index: HashTable<u16>,
    /// By the flow of the data.
    rows: Vec<(Flow, Connection)>,
    searched: usize,
}

impl Table {
    pub fn new(seed: u64) -> Self {
        Self {
            hasher: FlowHasher::new(seed),
            index: HashTable::new(),
            rows: Vec::new(),
            searched: 0,
        }
    }

    pub fn find(&self, flow: &Flow) -> Option<u16> {
        let is_its = |&row: &u16| self.rows[usize::from(row)].0 == *flow;
        self.index.find(self.hasher.hash(flow), is_its).copied()
    }

    pub fn get(&self, flow: &Flow) -> Option<&Connection> {
        Some(&self.rows[usize::from(self.find(flow)?)].1)
    }

    /// A packet may outlive its row, or the whole table.
    pub fn at(&mut self, row: u16, flow: &Flow) -> Option<&mut Connection> {
        let (owner, connection) = self.rows.get_mut(usize::from(row))?;
        (owner == flow).then_some(connection)
    }

    /// It takes the place of the flow's old connection. With no room, it is left out.
    pub fn insert(&mut self, now: Time, flow: Flow, connection: Connection) {
        if let Some(row) = self.find(&flow) {
            self.rows[usize::from(row)].1 = connection;
            return;
        }
        let row = if self.rows.len() < MOST_CONNECTIONS {
            self.rows.push((flow, connection));
            self.rows.len() - 1
        } else if let Some(row) = self.vacate(now) {
            self.rows[row] = (flow, connection);
            row
        } else {
            return;
        };
        let hash_of = |&row: &u16| self.hasher.hash(&self.rows[usize::from(row)].0);
        self.index.insert_unique(self.hasher.hash(&flow), row as u16, hash_of);
    }

    fn vacate(&mut self, now: Time) -> Option<usize> {
        let row = (0..SEARCH_LEN).find_map(|_| {
            self.searched = (self.searched + 1) % self.rows.len();
            self.rows[self.searched].1.may_be_forgotten(now).then_some(self.searched)
        })?;
        let hash = self.hasher.hash(&self.rows[row].0);
        self.index.find_entry(hash, |&other| usize::from(other) == row).ok()?.remove();
        Some(row)
    }
}
