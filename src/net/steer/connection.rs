//! One direction of a flow: data leaves by the port, and answers come in by it.

use serde::{Deserialize, Serialize};

use super::auto::Usage;
use super::rtt::{Direction, Rtt};
use super::share::Part;
use super::window::Window;
use crate::net::units::{Span, Time};
use crate::net::wire::tcp::{Header, Serial};

/// One that has been silent for this long may lose its row.
const FORGOTTEN_AFTER: Span = Span::secs(60);
/// After a gap, data that the port never saw may be acknowledged for this long.
const CATCHES_UP_FOR: Span = Span::secs(2);

/// Why a TCP flow is left alone.
#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize, strum::IntoStaticStr)]
#[serde(rename_all = "snake_case")]
#[strum(serialize_all = "snake_case")]
pub enum Exemption {
    NoHandshake,
    Signed,
    Multipath,
    /// Only recordings of earlier releases have these two.
    NoTimestamps,
    CoarseScale,
    BeyondWindow,
}

enum Phase {
    /// A SYN has gone this way.
    Opening(Direction, Header),
    Open(Window),
    Exempt(Exemption),
}

pub struct Connection {
    phase: Phase,
    /// The sequence number of the SYN that opened it.
    opened_by: Option<Serial>,
    last_seen: Time,
    has_ended: bool,
    /// Whether no ACK has come since packets went by the port unseen.
    is_after_gap: bool,
    catches_up_until: Time,
    /// Whether its window is well over its share, and too coarse to be lowered.
    pub is_stuck: bool,
    pub rtt: Rtt,
    pub part: Part,
    pub usage: Usage,
    /// The period in which it last counted among its host pair's senders.
    pub counted_in: u64,
}

impl Exemption {
    pub fn of(syn: &Header) -> Option<Self> {
        syn.is_signed.then_some(Self::Signed).or(syn.is_multipath.then_some(Self::Multipath))
    }
}

impl Connection {
    /// For a flow that is not TCP, or whose handshake was not seen.
    pub fn midstream(now: Time) -> Self {
        Self {
            phase: Phase::Exempt(Exemption::NoHandshake),
            opened_by: None,
            last_seen: now,
            has_ended: false,
            is_after_gap: false,
            catches_up_until: Time::ZERO,
            is_stuck: false,
            rtt: Rtt::default(),
            part: Part::default(),
            usage: Usage::default(),
            counted_in: 0,
        }
    }

    pub fn open(now: Time, way: Direction, syn: Header) -> Self {
        let (phase, opened_by) = (Phase::Opening(way, syn), Some(syn.sequence));
        let mut connection = Self { phase, opened_by, ..Self::midstream(now) };
        connection.rtt.handshake = Some((way, now));
        connection
    }

    /// Says whether `syn` repeats the one that opened it. On a long path, that may follow its answer.
    pub fn note_syn(&mut self, syn: &Header) -> bool {
        self.rtt.handshake = None;
        self.opened_by == Some(syn.sequence) && !self.has_ended
    }

    pub fn note_syn_ack(&mut self, now: Time, way: Direction, answer: Header) {
        let Phase::Opening(first, syn) = self.phase else { return self.rtt.handshake = None };
        let taken = answer.ack.map_or(0, |ack| ack.beyond(syn.sequence));
        if way == first || !(1..=1 + syn.payload_len).contains(&taken) {
            return;
        }
        self.rtt.note_handshake(now, way);
        self.rtt.handshake = Some((way, now));
        let (sender, receiver) = if way == Direction::In { (syn, answer) } else { (answer, syn) };
        let agreed = Header { is_signed: syn.is_signed || answer.is_signed, ..answer };
        self.phase = Exemption::of(&agreed)
            .map_or_else(|| Phase::Open(Window::agreed(&sender, &receiver)), Phase::Exempt);
    }

    /// Says whether it has data that keeps to the window that its sender was given.
    pub fn note_data(&mut self, now: Time, data: &Header) -> bool {
        (self.last_seen, self.has_ended) = (now, self.has_ended || data.is_last);
        let end = data.sequence.plus(data.payload_len + u32::from(data.is_last));
        self.rtt.note_data(now, data, end);
        let Phase::Open(window) = &mut self.phase else { return false };
        window.note_sent(end) && data.payload_len > 0
    }

    pub fn note_gap(&mut self, now: Time) {
        self.is_after_gap = true;
        self.rtt.note_gap(now);
    }

    /// While packets went by the port unseen, the sender heard the receiver's own window. That edge
    /// must not move back either, so steering goes on from there.
    pub fn catch_up(&mut self, now: Time, header: &Header) {
        let is_first = std::mem::take(&mut self.is_after_gap);
        if is_first {
            self.catches_up_until = now + CATCHES_UP_FOR;
        }
        if now < self.catches_up_until
            && let (Phase::Open(window), Some(ack)) = (&mut self.phase, header.ack)
            && (is_first || ack.is_after(window.highest_sent))
        {
            window.highest_sent = window.highest_sent.or_later(ack);
            window.give(ack, header, header.window);
        }
    }

    /// Returns the bytes that an ACK is the first to cover, if it can be steered.
    pub fn note_ack(&mut self, now: Time, header: &Header) -> Option<u32> {
        self.last_seen = now;
        let ack = header.ack?;
        // The sender will hear this window as it is, so a lower one later would move its edge back.
        if self.window().is_ok_and(|window| header.is_signed || ack.is_after(window.highest_sent)) {
            let why = if header.is_signed { Exemption::Signed } else { Exemption::BeyondWindow };
            self.phase = Phase::Exempt(why);
        }
        let advance = self.window().ok().map(|window| window.advance_of(ack));
        self.rtt.note_handshake(now, Direction::In);
        self.rtt.note_ack(now, header, ack, advance.unwrap_or(0));
        advance
    }

    /// The window that an ACK should leave with, once [`Self::note_ack`] has had it, for its sender
    /// to have so many segments of `segment_len` on their way.
    pub fn lower(
        &mut self,
        now: Time,
        header: &Header,
        segments: u32,
        segment_len: u32,
    ) -> Option<u16> {
        let (Phase::Open(window), Some(ack)) = (&mut self.phase, header.ack) else { return None };
        let (edge, advance, bytes) =
            (window.edge, window.advance_of(ack), segments.saturating_mul(segment_len));
        let lowered = window.lower(ack, header, bytes);
        if !window.has_timestamps && window.is_past_first_flight() {
            self.rtt.note_edge(now, edge, window.edge, advance);
        }
        // It falls only by whole units of what an ACK covers.
        self.is_stuck =
            window.unit() > 2 * segment_len && window.bytes() > bytes.saturating_add(window.unit());
        Some(lowered)
    }

    /// Notes an ACK that keeps its window, so that no later one moves the edge back.
    pub fn leave(&mut self, header: &Header) {
        if let (Phase::Open(window), Some(ack)) = (&mut self.phase, header.ack) {
            window.give(ack, header, header.window);
        }
    }

    pub fn window(&self) -> Result<&Window, Exemption> {
        match &self.phase {
            Phase::Opening(..) => Err(Exemption::NoHandshake),
            Phase::Exempt(exemption) => Err(*exemption),
            Phase::Open(window) => Ok(window),
        }
    }

    /// One that has had nothing but its handshake may be part of a flood.
    pub fn may_be_forgotten(&self, now: Time) -> bool {
        !self.window().is_ok_and(Window::has_had_ack)
            || self.has_ended
            || now - self.last_seen > FORGOTTEN_AFTER
    }
}
