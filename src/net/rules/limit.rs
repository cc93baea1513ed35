//! A limit on the bytes that each TCP connection may send through a port.
//!
//! What lies past it never leaves the port. A connection is reset or closed only when its receiver
//! has acknowledged all that lies before, so the count is exact whatever the line loses.

use lru::LruCache;
use rand_pcg::Pcg64Mcg;

use super::pick::{Pick, Picker};
use crate::net::wire::tcp::{Header, Serial};
use crate::net::wire::{Flow, Segment};

/// Sequence numbers can be compared across twice this.
pub const MOST_BYTES: usize = 1 << 30;
/// The longest idle makes room, and is counted afresh if it sends again.
const MOST_CONNECTIONS: usize = 16_384;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Ending {
    Stall,
    Reset,
    Close,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    pub ending: Ending,
    pub bytes: u32,
    pub connections: Pick,
}

pub enum Outcome {
    Within,
    CutAt(Serial),
    Past,
}

pub struct Limit {
    params: Params,
    connections: LruCache<Flow, Connection>,
    count: u64,
    /// Whether any connection has come to it.
    pub was_reached: bool,
}

struct Connection {
    start: Serial,
    /// One that was not picked has none.
    limit: Option<Serial>,
}

impl Limit {
    pub fn new(params: &Params) -> Self {
        let connections = LruCache::unbounded();
        Self { params: params.clone(), connections, count: 0, was_reached: false }
    }

    /// A connection that was open already is counted from its next byte.
    pub fn judge(&mut self, segment: &Segment, random: &mut Pcg64Mcg) -> Outcome {
        let (flow, Some(header)) = (segment.headers().flow, Header::of(&segment.packet)) else {
            return Outcome::Within;
        };
        let (end, len) = (segment.tcp_end(), segment.tcp_payload_len());
        let start = Serial(end.0.wrapping_sub(len)).plus(header.is_syn.into());
        let known = self.connections.get(&flow).filter(|it| !header.is_syn || it.start == start);
        let limit = match known {
            Some(connection) => connection.limit,
            None if header.is_syn || len > 0 => self.add(flow, start, random),
            None => None,
        };
        let Some(limit) = limit.filter(|_| !header.is_syn && !header.is_reset) else {
            return Outcome::Within;
        };
        let has_fin = header.is_last && segment.followers() == 0;
        if len == 0 && !has_fin || !end.plus(has_fin.into()).is_after(limit) {
            return Outcome::Within;
        }
        self.was_reached = true;
        // The first that lies wholly past it asks for an ACK, in case none is coming.
        match limit.is_after(start) || start == limit && self.params.ending != Ending::Stall {
            true => Outcome::CutAt(limit),
            false => Outcome::Past,
        }
    }

    /// What a packet from the receiver calls for, and at which byte.
    pub fn ending_for(&mut self, reply: Flow, header: &Header) -> Option<(Ending, Serial)> {
        let limit = self.connections.peek(&reply.reversed())?.limit?;
        let is_due = !limit.is_after(header.ack?) && !header.is_syn && !header.is_reset;
        let ending = Some(self.params.ending).filter(|it| is_due && *it != Ending::Stall)?;
        self.was_reached = true;
        Some((ending, limit))
    }

    fn add(&mut self, flow: Flow, start: Serial, random: &mut Pcg64Mcg) -> Option<Serial> {
        self.count += 1;
        let is_picked =
            Picker::default().picks(&self.params.connections, self.count, u32::MAX, random);
        let limit = is_picked.then(|| start.plus(self.params.bytes));
        if self.connections.len() >= MOST_CONNECTIONS {
            self.connections.pop_lru();
        }
        self.connections.put(flow, Connection { start, limit });
        limit
    }
}
