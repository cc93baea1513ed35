//! Steering TCP by the window in its acknowledgements. `docs/steer.md` gives the reasoning.
//!
//! The acknowledgements for what leaves by a port come in by the same port, so one worker sees both.

mod connection;
mod round_trip;
mod share;
mod table;

pub use connection::Exemption;
use connection::{Connection, Way};
pub use share::LineUse;
use share::Share;
use table::Table;

use crate::units::{Rate, Span, Time};
use crate::wire::tcp::{self, Header};
use crate::wire::{Flow, Packet, Segment};

/// With fewer, a receiver would delay every acknowledgement.
const LEAST_SEGMENTS: f64 = 2.0;
/// Until the true one is known. By then a sender has not used up the window of the handshake.
const FIRST_ROUND_TRIP: Span = Span::millis(100);
/// Steps of the golden ratio spread evenly over any number of them.
const GOLDEN_STEP: u32 = 0x9e37_79b9;
/// Each change of a window is a small burst, so the turns go round slowly.
const ROUNDS_PER_TURN: u32 = 32;
const TCP_HEADER_WITH_TIMESTAMPS: u32 = 32;

pub struct Steering {
    table: Table,
    share: Share,
    mtu: u32,
    /// Whether a share is less than the least window.
    pub is_crowded: bool,
}

impl Steering {
    pub fn new(line: Rate, mtu: u32, seed: u64) -> Self {
        Self { table: Table::new(seed), share: Share::new(line, mtu), mtu, is_crowded: false }
    }

    pub fn set_line(&mut self, line: Rate, mtu: u32) {
        self.share.set_line(line, mtu);
        self.mtu = mtu;
    }

    /// Looks at a packet that is to leave by the port. For steered data it returns the row.
    pub fn note_outgoing(&mut self, now: Time, packet: &Packet) -> Option<u16> {
        let (flow, header) = (packet.headers().flow, Header::of(packet)?);
        let (row, connection) = follow(&mut self.table, now, flow, Way::Out, header)?;
        connection.note_data(now, &header).then_some(row)
    }

    /// Counts a segment that the line has just sent.
    pub fn note_sent(
        &mut self,
        now: Time,
        waited: Span,
        segment: &Segment,
        line: impl FnOnce() -> LineUse,
    ) {
        let flow = &segment.headers().flow;
        let Some(connection) = segment.packet.steered.and_then(|row| self.table.at(row, flow))
        else {
            return;
        };
        connection.downstream.note_asked(now, || tcp::end_of(segment));
        if self.share.is_round_over(now) {
            self.share.end_round(now, line());
        }
        let round_trip = connection.round_trip();
        self.share.note_sent(&mut connection.part, segment.len, waited, round_trip);
        let due = self.share.bytes_due(round_trip.unwrap_or(FIRST_ROUND_TRIP), waited);
        self.is_crowded = due < LEAST_SEGMENTS * f64::from(self.mtu);
    }

    /// Lowers the window of a packet that came in by the port, if it should be.
    pub fn steer(&mut self, now: Time, packet: &mut Packet) -> Option<()> {
        let (flow, header) = (packet.headers().flow.reversed(), Header::of(packet)?);
        let (row, connection) = follow(&mut self.table, now, flow, Way::In, header)?;
        let headers_len = packet.headers().ip_header_len as u32 + TCP_HEADER_WITH_TIMESTAMPS;
        // A sender uses only whole segments. Flows round up by turns, so that their sum is smooth.
        let drift = self.share.round.number.wrapping_mul(u32::MAX / ROUNDS_PER_TURN);
        let turn = u32::from(row).wrapping_mul(GOLDEN_STEP).wrapping_add(drift);
        let bytes_for = |round_trip: Option<Span>| {
            let bytes = self.share.bytes_for(round_trip.unwrap_or(FIRST_ROUND_TRIP));
            let segments = bytes / f64::from(self.mtu) + f64::from(turn) / f64::from(u32::MAX);
            let segment_len = self.mtu.saturating_sub(headers_len).max(1);
            (segments.max(LEAST_SEGMENTS) as u32).saturating_mul(segment_len)
        };
        let window = connection.lower(now, &header, bytes_for)?;
        (window != header.window).then(|| tcp::set_window(packet, window))
    }

    /// The window in bytes that a TCP flow's sender was last given.
    pub fn window_of(&self, flow: &Flow) -> Result<u32, Exemption> {
        self.table.get(flow).ok_or(Exemption::NoHandshake)?.window()
    }
}

/// Follows handshakes. For any other segment it finds the connection, by the `flow` of its data.
fn follow(
    table: &mut Table,
    now: Time,
    flow: Flow,
    way: Way,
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
