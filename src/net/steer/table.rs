//! The connections that a port follows. It is bounded.

use super::connection::Connection;
use super::rtt::Direction;
use crate::net::streams::{FlowRows, RowId};
use crate::net::units::Time;
use crate::net::wire::Flow;
use crate::net::wire::tcp::Header;

const MOST_CONNECTIONS: usize = 16_384;

/// By the flow of the data.
pub struct Table {
    rows: FlowRows<(Flow, Connection), 8>,
}

impl Table {
    pub fn new(seed: u64) -> Self {
        Self { rows: FlowRows::new(seed) }
    }

    pub fn connections(&mut self) -> impl Iterator<Item = &mut Connection> {
        self.rows.iter_mut().map(|(_, connection)| connection)
    }

    fn find(&self, flow: &Flow) -> Option<RowId> {
        self.rows.find(self.rows.key(flow))
    }

    pub fn get(&self, flow: &Flow) -> Option<&Connection> {
        Some(&self.rows.get(self.find(flow)?)?.1)
    }

    /// A packet may outlive its row, or the whole table.
    pub fn at(&mut self, row: RowId, flow: &Flow) -> Option<&mut Connection> {
        let (owner, connection) = self.rows.get_mut(row)?;
        (owner == flow).then_some(connection)
    }

    pub fn find_mut(&mut self, flow: &Flow) -> Option<(RowId, &mut Connection)> {
        let row = self.find(flow)?;
        Some((row, self.at(row, flow)?))
    }

    pub fn find_or_add(&mut self, now: Time, flow: Flow) -> Option<(RowId, &mut Connection)> {
        if self.find(&flow).is_none() {
            self.insert(now, flow, Connection::midstream(now));
        }
        self.find_mut(&flow)
    }

    /// Follows a handshake, by the `flow` of the data that is to leave by the port.
    pub fn note_syn(&mut self, now: Time, flow: Flow, way: Direction, syn: Header) {
        let known = self.find_mut(&flow).map(|(_, connection)| connection);
        if syn.ack.is_some() {
            known.into_iter().for_each(|known| known.note_syn_ack(now, way, syn));
        } else if !known.is_some_and(|known| known.note_syn(&syn)) {
            self.insert(now, flow, Connection::open(now, way, syn));
        }
    }

    /// It takes the place of the flow's old connection. With no room, it is left out.
    fn insert(&mut self, now: Time, flow: Flow, connection: Connection) {
        let key = self.rows.key(&flow);
        match self.rows.find(key).and_then(|row| self.rows.get_mut(row)) {
            Some(row) => *row = (flow, connection),
            None => {
                self.rows.insert(key, (flow, connection), MOST_CONNECTIONS, |(_, old)| {
                    old.may_be_forgotten(now)
                });
            }
        }
    }
}
