//! The window that a sender has been given, whose right edge never moves back.

use crate::net::wire::tcp::{Header, Serial};

/// With fewer, a receiver would delay every ACK.
pub const LEAST_SEGMENTS: f64 = 2.0;
pub const TIMESTAMPS_LEN: u16 = 12;
/// A sender's first flight (RFC 6928), and room for the window's unit.
const FIRST_SEGMENTS: u32 = 11;
/// Many servers start with more than that, up to what a SYN's window can offer.
const LARGEST_FIRST_FLIGHT: u32 = u16::MAX as u32;
/// RFC 9293 §3.7.1 for IPv6, which is the larger.
const USUAL_SEGMENT: u16 = 1220;
/// A sender may put a FIN or a probe this far beyond the window.
const PROBE_LEN: u32 = 1;

pub struct Window {
    scale: u8,
    pub has_timestamps: bool,
    /// Two of the largest segments that the ends agreed on, which may be over the port's `mtu`.
    least: u32,
    first_flight: u32,
    acked: u32,
    pub edge: Serial,
    pub highest_sent: Serial,
    /// The newest ACK as it came, and the window that it left with.
    last: Header,
    last_window: u16,
}

/// The window that a SYN should leave with, where a flow may have `bytes` on its way.
pub fn of_syn(syn: &Header, bytes: u32) -> u16 {
    first_flight(syn).max(bytes).min(syn.window.into()) as u16
}

fn first_flight(syn: &Header) -> u32 {
    FIRST_SEGMENTS * u32::from(syn.largest_segment.unwrap_or(USUAL_SEGMENT))
}

impl Window {
    /// From the two SYNs.
    pub fn agreed(sender: &Header, receiver: &Header) -> Self {
        let scale = sender.scale.and(receiver.scale).unwrap_or(0);
        let start = sender.sequence.plus(1);
        let largest_segment = sender.largest_segment.min(receiver.largest_segment);
        Self {
            scale,
            has_timestamps: sender.timestamps.and(receiver.timestamps).is_some(),
            least: 2 * u32::from(largest_segment.unwrap_or(0).saturating_sub(TIMESTAMPS_LEN)),
            first_flight: first_flight(receiver),
            acked: 0,
            // A SYN's window is not scaled.
            edge: receiver.ack.unwrap_or(start).plus(receiver.window.into()),
            highest_sent: start.plus(sender.payload_len),
            last: *receiver,
            last_window: receiver.window >> scale,
        }
    }

    pub fn bytes(&self) -> u32 {
        u32::from(self.last_window) << self.scale
    }

    pub fn unit(&self) -> u32 {
        1 << self.scale
    }

    pub fn has_had_ack(&self) -> bool {
        !self.last.is_syn
    }

    /// Whether any sender's first flight has been used up, so that it can be at the edge.
    pub fn is_past_first_flight(&self) -> bool {
        self.acked >= LARGEST_FIRST_FLIGHT
    }

    /// Says whether data that ends at `end` keeps to the window.
    pub fn note_sent(&mut self, end: Serial) -> bool {
        let is_within = end.beyond(self.edge) <= PROBE_LEN;
        if is_within {
            self.highest_sent = self.highest_sent.or_later(end);
        }
        is_within
    }

    /// The bytes that an ACK is the first to cover.
    pub fn advance_of(&self, ack: Serial) -> u32 {
        self.last.ack.map_or(0, |last| ack.beyond(last))
    }

    /// The window that an ACK leaves with, for the sender to have about `bytes` on their way.
    pub fn lower(&mut self, ack: Serial, header: &Header, bytes: u32) -> u16 {
        // Without SACK, a sender counts a duplicate only if its window is the same (RFC 5681 §2).
        let is_duplicate = self.has_had_ack()
            && (header.ack, header.window, header.sacked) == (self.last.ack, self.last.window, 0);
        if is_duplicate {
            self.last = *header;
            return self.last_window;
        }
        self.acked = self.acked.saturating_add(self.advance_of(ack));
        // What the receiver holds out of order has left the path, and should not stall the sender.
        let bytes = bytes.min(self.slow_start()).saturating_add(header.sacked);
        let units = bytes.max(self.least).max(self.edge.beyond(ack)).div_ceil(self.unit());
        let lowered = units.min(header.window.into()) as u16;
        self.give(ack, header, lowered);
        lowered
    }

    pub fn give(&mut self, ack: Serial, header: &Header, window: u16) {
        self.edge = self.edge.or_later(ack.plus(u32::from(window) << self.scale));
        if self.last.ack.is_none_or(|last| !last.is_after(ack)) {
            (self.last, self.last_window) = (*header, window);
        }
    }

    /// What slow start would allow by now. No more is offered, since it could not be taken back.
    fn slow_start(&self) -> u32 {
        match self.has_timestamps {
            true => LARGEST_FIRST_FLIGHT.saturating_add(self.acked),
            // The edge is what is timed, so a usual sender should reach it.
            false => self.first_flight.saturating_add(self.acked).max(LARGEST_FIRST_FLIGHT),
        }
    }
}
