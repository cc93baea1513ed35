//! The connections whose handshakes a port has seen. It is bounded.

use super::connection::Connection;
use crate::net::streams::{FlowRows, RowId};
use crate::net::units::Time;
use crate::net::wire::Flow;

const MOST_CONNECTIONS: usize = 16_384;

/// By the flow of the data.
pub struct Table(FlowRows<(Flow, Connection), 8>);

impl Table {
    pub fn new(seed: u64) -> Self {
        Self(FlowRows::new(seed))
    }

    pub fn find(&self, flow: &Flow) -> Option<RowId> {
        self.0.find(self.0.key(flow))
    }

    pub fn get(&self, flow: &Flow) -> Option<&Connection> {
        Some(&self.0.get(self.find(flow)?)?.1)
    }

    /// A packet may outlive its row, or the whole table.
    pub fn at(&mut self, row: RowId, flow: &Flow) -> Option<&mut Connection> {
        let (owner, connection) = self.0.get_mut(row)?;
        (owner == flow).then_some(connection)
    }

    /// It takes the place of the flow's old connection. With no room, it is left out.
    pub fn insert(&mut self, now: Time, flow: Flow, connection: Connection) {
        let key = self.0.key(&flow);
        match self.0.find(key).and_then(|row| self.0.get_mut(row)) {
            Some(row) => *row = (flow, connection),
            None => {
                self.0.insert(key, (flow, connection), MOST_CONNECTIONS, |(_, old)| {
                    old.may_be_forgotten(now)
                });
            }
        }
    }
}
