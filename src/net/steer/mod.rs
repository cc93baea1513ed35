//! Steering TCP by the window in its ACKs. `docs/steer.md` gives the reasoning.
//!
//! The ACKs for what leaves by a port come in by the same port, so one worker sees both.

mod advised;
mod connection;
mod rtt;
mod share;
mod table;

use advised::Senders;
pub use connection::Exemption;
use connection::{Connection, Direction};
pub use share::LineUse;
use share::Share;
use table::Table;

use crate::net::host::table::Allowance;
use crate::net::units::{Rate, Span, Time};
use crate::net::wire::tcp::{self, Header};
use crate::net::wire::{Flow, Packet, Segment, protocol};

/// With fewer, a receiver would delay every ACK.
const LEAST_SEGMENTS: f64 = 2.0;
/// Until the true one is known. By then a sender has not used up the window of the handshake.
const FIRST_RTT: Span = Span::millis(100);
/// Steps of the golden ratio spread evenly over any number of them.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
/// Each change of a window is a small burst, so the turns go round slowly.
const ROUNDS_PER_TURN: u32 = 32;
const TCP_HEADER_WITH_TIMESTAMPS: u32 = 32;

#[derive(Clone, Copy)]
pub struct Params {
    /// The line to share out, if the port's own queue is steered.
    pub line: Option<Rate>,
    /// Whether the port holds its sources to advice from gateways beyond it.
    pub obeys: bool,
    pub mtu: u32,
}

pub struct Steering {
    table: Table,
    share: Option<Share>,
    senders: Option<Senders>,
    mtu: u32,
}

impl Steering {
    /// `None` if there is nothing to steer by. It keeps what `old` knows.
    pub fn reconfigured_from(
        old: Option<Box<Self>>,
        params: Params,
        seed: u64,
    ) -> Option<Box<Self>> {
        let Params { line, obeys, mtu } = params;
        if line.is_none() && !obeys {
            return None;
        }
        let (table, share, senders) = match old {
            Some(old) => (old.table, old.share, old.senders),
            None => (Table::new(seed), None, None),
        };
        let share = line.map(|line| share.unwrap_or_else(|| Share::new(line, mtu)).on(line, mtu));
        let senders = obeys.then(|| senders.unwrap_or_default());
        Some(Box::new(Self { table, share, senders, mtu }))
    }

    /// Looks at a packet that is to leave by the port. For data that is steered to its share of the
    /// line, it returns the row.
    pub fn note_outgoing(&mut self, now: Time, packet: &Packet) -> Option<u16> {
        let (flow, header) = (packet.headers().flow, Header::of(packet)?);
        let (row, connection) = follow(&mut self.table, now, flow, Direction::Out, header)?;
        if !connection.note_data(now, &header) {
            return None;
        }
        if let Some(senders) = self.senders.as_mut().filter(|_| header.payload_len > self.mtu / 2) {
            senders.note_data(now, flow, &mut connection.counted_in);
        }
        if self.share.is_none() {
            connection.downstream.note_asked(now, || header.sequence.plus(header.payload_len));
        }
        self.share.as_ref().map(|_| row)
    }

    /// Whether windows are what holds the flow's host pair to its advice.
    pub fn holds_to_advice(&self, now: Time, flow: Flow) -> bool {
        self.senders.as_ref().is_some_and(|senders| senders.count(now, flow) > 0)
    }

    /// Counts a segment that the line has just sent. For a steered one it says whether a share is
    /// less than the least window.
    pub fn note_sent(
        &mut self,
        now: Time,
        waited: Span,
        segment: &Segment,
        line: impl FnOnce() -> LineUse,
    ) -> Option<bool> {
        let connection = self.table.at(segment.packet.steered?, &segment.headers().flow)?;
        let share = self.share.as_mut()?;
        connection.downstream.note_asked(now, || segment.tcp_end());
        if share.is_round_over(now) {
            share.end_round(now, line());
        }
        let rtt = connection.rtt();
        share.note_sent(&mut connection.part, segment.len, waited, rtt);
        let due = share.bytes_due(rtt.unwrap_or(FIRST_RTT), waited);
        Some(due < LEAST_SEGMENTS * f64::from(self.mtu))
    }

    /// Lowers the window of a packet that came in by the port, if it should be. `advice` is given
    /// the flow of the data.
    pub fn steer(
        &mut self,
        now: Time,
        packet: &mut Packet,
        advice: impl FnOnce(Flow) -> Option<Allowance>,
    ) -> Option<()> {
        let (flow, mut header) = (packet.headers().flow.reversed(), Header::of(packet)?);
        if header.is_syn && (header.ack.is_none() || self.table.find(&flow).is_some()) {
            header.window = connection::first_window(&header);
            tcp::set_window(packet, header.window);
        }
        let (row, connection) = follow(&mut self.table, now, flow, Direction::In, header)?;
        let headers_len = packet.headers().ip_header_len as u32 + TCP_HEADER_WITH_TIMESTAMPS;
        let bytes_for = |rtt: Option<Span>| {
            let rtt = rtt.unwrap_or(FIRST_RTT);
            let of_line = self.share.as_ref().map_or(f64::INFINITY, |share| {
                share.bytes_for(rtt) / f64::from(self.mtu) + rounding(share, row)
            });
            let advised = self.senders.as_ref().zip(advice(flow));
            let of_advice = advised.map_or(f64::INFINITY, |(senders, allowance)| {
                advised::segments(allowance, rtt, senders.count(now, flow))
            });
            let segment_len = self.mtu.saturating_sub(headers_len).max(1);
            (of_line.min(of_advice).max(LEAST_SEGMENTS) as u32).saturating_mul(segment_len)
        };
        let window = connection.lower(now, &header, bytes_for)?;
        (window != header.window).then(|| tcp::set_window(packet, window))
    }

    /// The window in bytes that a flow's sender was last given, if it is TCP.
    pub fn window_of(&self, flow: &Flow) -> Option<Result<u32, Exemption>> {
        let window = || self.table.get(flow).ok_or(Exemption::NoHandshake)?.window();
        (flow.protocol == protocol::TCP).then(window)
    }
}

/// A sender uses only whole segments. Flows round up by turns, so that their sum is smooth.
fn rounding(share: &Share, row: u16) -> f64 {
    let drift = share.round.number.wrapping_mul(u32::MAX / ROUNDS_PER_TURN);
    f64::from(u32::from(row).wrapping_mul(GOLDEN_STEP).wrapping_add(drift)) / f64::from(u32::MAX)
}

/// Follows handshakes. For any other segment it finds the connection, by the `flow` of its data.
fn follow(
    table: &mut Table,
    now: Time,
    flow: Flow,
    way: Direction,
    header: Header,
) -> Option<(u16, &mut Connection)> {
    if header.is_syn && header.ack.is_none() {
        table.insert(now, flow, Connection::open(now, way, header));
        return None;
    }
    let row = table.find(&flow)?;
    let connection = table.at(row, &flow)?;
    if header.is_syn {
        connection.note_syn_ack(way, header);
        return None;
    }
    Some((row, connection))
}
