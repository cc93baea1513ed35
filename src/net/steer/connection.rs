//! One direction of a TCP connection: data leaves by the port, and ACKs come in by it.

use serde::{Deserialize, Serialize};

use super::rtt::RttSampler;
use super::share::Part;
use crate::net::units::{Span, Time};
use crate::net::wire::tcp::{Header, Serial};

/// A window can fall only by what is acknowledged, rounded down to its unit. So a unit of over two
/// segments might never let it fall.
const COARSEST_SCALE: u8 = 11;
const TIMESTAMPS_LEN: u16 = 12;
/// A sender's first flight (RFC 6928), and room for the window's unit.
const FIRST_SEGMENTS: u32 = 11;
/// RFC 9293 §3.7.1 for IPv6, which is the larger.
const USUAL_SEGMENT: u16 = 1220;
/// A sender may put a FIN or a probe this far beyond the window.
const PROBE_LEN: u32 = 1;
/// One that has been silent for this long may lose its row.
const FORGOTTEN_AFTER: Span = Span::secs(60);

/// Why a TCP flow is left alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Exemption {
    NoHandshake,
    Signed,
    Multipath,
    NoTimestamps,
    CoarseScale,
    BeyondWindow,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Out,
    In,
}

enum Phase {
    /// A SYN has gone this way.
    Opening(Direction, Header),
    Open(Window),
    Exempt(Exemption),
}

pub struct Connection {
    phase: Phase,
    last_seen: Time,
    has_ended: bool,
    /// From the line to the receiver and back.
    pub downstream: RttSampler,
    /// From an ACK to the data that echoes its timestamp.
    upstream: RttSampler,
    pub part: Part,
    /// The period in which it last counted among its host pair's senders.
    pub counted_in: u64,
}

/// What the sender has been told.
struct Window {
    scale: u8,
    /// Two of the largest segments that the ends agreed on, which may be over the port's `mtu`.
    least: u32,
    /// What slow start would allow by now. No more is offered, since it could not be taken back.
    most: u32,
    edge: Serial,
    highest_sent: Serial,
    /// The newest ACK as it came, and the window that it left with.
    last: Header,
    last_window: u16,
}

/// The window that a SYN should leave with.
pub fn first_window(syn: &Header) -> u16 {
    match Exemption::of(syn, syn.scale.unwrap_or(0)) {
        Some(_) => syn.window,
        None => first_flight(syn).min(syn.window.into()) as u16,
    }
}

fn first_flight(syn: &Header) -> u32 {
    FIRST_SEGMENTS * u32::from(syn.largest_segment.unwrap_or(USUAL_SEGMENT))
}

impl Exemption {
    fn of(syn: &Header, scale: u8) -> Option<Self> {
        let causes = [
            (syn.is_signed, Self::Signed),
            (syn.is_multipath, Self::Multipath),
            (syn.timestamps.is_none(), Self::NoTimestamps),
            (scale > COARSEST_SCALE, Self::CoarseScale),
        ];
        causes.into_iter().find_map(|(holds, exemption)| holds.then_some(exemption))
    }
}

impl Connection {
    pub fn open(now: Time, way: Direction, syn: Header) -> Self {
        Self {
            phase: Phase::Opening(way, syn),
            last_seen: now,
            has_ended: false,
            downstream: RttSampler::default(),
            upstream: RttSampler::default(),
            part: Part::default(),
            counted_in: 0,
        }
    }

    pub fn note_syn_ack(&mut self, way: Direction, answer: Header) {
        let Phase::Opening(first, syn) = self.phase else { return };
        let taken = answer.ack.map_or(0, |ack| ack.beyond(syn.sequence));
        if way == first || !(1..=1 + syn.payload_len).contains(&taken) {
            return;
        }
        let (sender, receiver) = if way == Direction::In { (syn, answer) } else { (answer, syn) };
        let scale = sender.scale.and(receiver.scale).unwrap_or(0);
        let start = sender.sequence.plus(1);
        let agreed = Header { is_signed: syn.is_signed || answer.is_signed, ..answer };
        self.phase = if let Some(exemption) = Exemption::of(&agreed, scale) {
            Phase::Exempt(exemption)
        } else {
            let largest_segment = sender.largest_segment.min(receiver.largest_segment);
            Phase::Open(Window {
                scale,
                least: 2 * u32::from(largest_segment.unwrap_or(0).saturating_sub(TIMESTAMPS_LEN)),
                most: first_flight(&receiver),
                // A SYN's window is not scaled.
                edge: receiver.ack.unwrap_or(start).plus(receiver.window.into()),
                highest_sent: start.plus(sender.payload_len),
                last: receiver,
                last_window: receiver.window >> scale,
            })
        };
    }

    /// Says whether the data keeps to the window that its sender was given.
    pub fn note_data(&mut self, now: Time, data: &Header) -> bool {
        (self.last_seen, self.has_ended) = (now, self.has_ended || data.is_last);
        let Phase::Open(window) = &mut self.phase else { return false };
        let end = data.sequence.plus(data.payload_len + u32::from(data.is_last));
        if end.beyond(window.edge) > PROBE_LEN {
            return false;
        }
        window.highest_sent = window.highest_sent.or_later(end);
        if let Some((_, echo)) = data.timestamps {
            self.upstream.note_answered(now, echo);
        }
        data.payload_len > 0
    }

    /// The window that an ACK should leave with. `bytes_for` is given the RTT.
    pub fn lower(
        &mut self,
        now: Time,
        header: &Header,
        bytes_for: impl FnOnce(Option<Span>) -> u32,
    ) -> Option<u16> {
        self.last_seen = now;
        let rtt = self.rtt();
        let Phase::Open(window) = &mut self.phase else { return None };
        let ack = header.ack?;
        // The sender will hear this window as it is, so a lower one later would move its edge back.
        if header.is_signed || ack.is_after(window.highest_sent) {
            let why = if header.is_signed { Exemption::Signed } else { Exemption::BeyondWindow };
            self.phase = Phase::Exempt(why);
            return None;
        }
        self.downstream.note_answered(now, ack);
        // Only the first to carry a timestamp can be told from the others by its echo.
        if let Some(((stamp, _), (last, _))) = header.timestamps.zip(window.last.timestamps)
            && stamp.is_after(last)
        {
            self.upstream.note_asked(now, || stamp);
        }
        let advance = window.last.ack.map_or(0, |last| ack.beyond(last));
        window.most = window.most.saturating_add(advance);
        // What the receiver holds out of order has left the path, and should not stall the sender.
        let bytes = bytes_for(rtt).min(window.most).saturating_add(header.sacked);
        Some(window.lower(ack, header, bytes))
    }

    pub fn rtt(&self) -> Option<Span> {
        Some(self.downstream.time()? + self.upstream.time()?)
    }

    /// The window in bytes that its sender last heard.
    pub fn window(&self) -> Result<u32, Exemption> {
        match &self.phase {
            Phase::Opening(..) => Err(Exemption::NoHandshake),
            Phase::Exempt(exemption) => Err(*exemption),
            Phase::Open(window) => Ok(u32::from(window.last_window) << window.scale),
        }
    }

    /// One that has had nothing but its handshake may be part of a flood.
    pub fn may_be_forgotten(&self, now: Time) -> bool {
        let is_in_use = matches!(&self.phase, Phase::Open(window) if !window.last.is_syn);
        !is_in_use || self.has_ended || now - self.last_seen > FORGOTTEN_AFTER
    }
}

impl Window {
    fn lower(&mut self, ack: Serial, header: &Header, bytes: u32) -> u16 {
        // Without SACK, a sender counts a duplicate only if its window is the same (RFC 5681 §2).
        let is_duplicate = !self.last.is_syn
            && (header.ack, header.window, header.sacked) == (self.last.ack, self.last.window, 0);
        if is_duplicate {
            self.last = *header;
            return self.last_window;
        }
        let units = bytes.max(self.least).max(self.edge.beyond(ack)).div_ceil(1 << self.scale);
        let lowered = units.min(header.window.into()) as u16;
        self.edge = self.edge.or_later(ack.plus(u32::from(lowered) << self.scale));
        if self.last.ack.is_none_or(|last| !last.is_after(ack)) {
            (self.last, self.last_window) = (*header, lowered);
        }
        lowered
    }
}
