//! The rate that each steered flow may have. It is searched for once a round.
//!
//! A flow's window is that rate for one RTT. Windows beyond what the path holds stand in the
//! queue, so the wait there says by how much the rate is too high, and an idle line says by how
//! much it is too low.

use crate::net::units::{Rate, Span, Time};

/// The wait that is aimed at is this, and so many packets' time.
const ALLOWANCE: Span = Span::micros(500);
const ALLOWANCE_PACKETS: f64 = 1.5;
/// A change takes a round to show, so only this much of an error is mended at once...
const GAIN: f64 = 0.5;
/// ...and after a rise of more than this, the next round is not judged.
const LARGE_RISE: f64 = 1.1;
/// A line that idles for more of a round than this needs larger windows, whatever the wait.
const MOST_IDLE: f64 = 0.01;
const MOST_GROWTH: f64 = 4.0;
/// No flow's queue can push the others under this much of an equal part.
const LEAST_OF_EQUAL_PART: f64 = 0.85;
/// This leaves room for an RTT that was measured short.
const HEADROOM: f64 = 1.6;
/// A window cannot be taken back, so none is offered far beyond what any flow uses. This is more
/// than slow start needs.
const MOST_OF_FASTEST: f64 = 4.0;
/// With a wait of this many allowances, the fastest flow has just its share.
const STANDING_ALLOWANCES: f64 = 4.0;
/// Fewer packets' time than this is too short to judge a round by.
const SHORTEST_ROUND_PACKETS: u64 = 8;
const TURNS_PER_ROUND: u64 = 4;
const SHORTEST_ROUND: Span = Span::millis(5);
const LONGEST_ROUND: Span = Span::secs(2);

/// The line's time at work, and the time that it had, since it began.
#[derive(Clone, Copy, Default)]
pub struct LineUse {
    pub busy: Span,
    pub offered: Span,
}

pub struct Share {
    /// These three are in bytes a second.
    line: f64,
    rate: f64,
    fastest: f64,
    /// In the last round.
    flows: u32,
    packet_time: Span,
    is_settling: bool,
    pub round: Round,
}

/// What the steered flows have sent since the rate was last changed.
#[derive(Default)]
pub struct Round {
    pub number: u32,
    start: Time,
    use_at_start: LineUse,
    flows: u32,
    bytes: f64,
    most_bytes_of_one: u32,
    /// Summed over the bytes, in seconds.
    waits: f64,
    rtts: f64,
    /// For the harmonic mean, since a queue slows a near flow the most.
    inverse_rtts: f64,
}

/// One flow's part in the last round in which it sent.
#[derive(Default)]
pub struct Part {
    round: u32,
    bytes: u32,
}

impl Share {
    pub fn new(line: Rate, mtu: u32) -> Self {
        let (packet_time, line) = (line.time_for(mtu), line.bytes_per_second());
        let round = Round::default();
        Self { line, rate: line, fastest: 0.0, flows: 1, packet_time, is_settling: false, round }
    }

    /// The same share of another line.
    pub fn on(mut self, line: Rate, mtu: u32) -> Self {
        let factor = line.bytes_per_second() / self.line;
        (self.rate, self.fastest) = (self.rate * factor, self.fastest * factor);
        self.is_settling |= factor > LARGE_RISE;
        (self.line, self.packet_time) = (line.bytes_per_second(), line.time_for(mtu));
        self
    }

    /// The IP bytes that a flow may have on its way.
    pub fn bytes_for(&self, rtt: Span) -> f64 {
        self.rate.min(self.most_offered()) * self.seconds_for(rtt)
    }

    /// As [`Self::bytes_for`]. Behind a long wait it does not count on a rate that is still to fall.
    pub fn bytes_due(&self, rtt: Span, waited: Span) -> f64 {
        let is_standing = waited.as_secs_f64() > STANDING_ALLOWANCES * self.allowance();
        let rate = if is_standing { self.rate.min(self.equal_part()) } else { self.rate };
        rate * self.seconds_for(rtt)
    }

    pub fn note_sent(&mut self, part: &mut Part, len: u16, waited: Span, rtt: Option<Span>) {
        if part.round != self.round.number {
            *part = Part { round: self.round.number, bytes: 0 };
        }
        self.round.flows += u32::from(part.bytes == 0);
        part.bytes = part.bytes.saturating_add(len.into());
        self.round.most_bytes_of_one = self.round.most_bytes_of_one.max(part.bytes);
        let Some(rtt) = rtt else { return };
        let (len, rtt) = (f64::from(len), (rtt + self.packet_time).as_secs_f64());
        self.round.bytes += len;
        self.round.waits += len * waited.as_secs_f64();
        self.round.rtts += len * rtt;
        self.round.inverse_rtts += len / rtt;
    }

    /// A round is an RTT with the wait. A long wait counts only until every flow has had turns.
    pub fn is_round_over(&self, now: Time) -> bool {
        let Round { start, flows, bytes, waits, rtts, .. } = self.round;
        let (elapsed, turns) =
            (now - start, self.packet_time * (TURNS_PER_ROUND * u64::from(flows)));
        let byte_seconds = rtts + waits.min(bytes * turns.as_secs_f64());
        elapsed >= SHORTEST_ROUND.max(self.packet_time * SHORTEST_ROUND_PACKETS)
            && (elapsed.as_secs_f64() * bytes >= byte_seconds || elapsed >= LONGEST_ROUND)
    }

    pub fn end_round(&mut self, now: Time, line: LineUse) {
        let number = self.round.number.wrapping_add(1);
        let next = Round { number, start: now, use_at_start: line, ..Round::default() };
        let round = std::mem::replace(&mut self.round, next);
        let offered = (line.offered - round.use_at_start.offered).as_secs_f64();
        if round.bytes == 0.0 || offered == 0.0 {
            return;
        }
        let busy = (line.busy - round.use_at_start.busy).as_secs_f64() / offered;
        let (wait, rtt) = (round.waits / round.bytes, round.bytes / round.inverse_rtts);
        let seconds = (now - round.start).as_secs_f64();
        (self.flows, self.fastest) = (round.flows, f64::from(round.most_bytes_of_one) / seconds);
        if std::mem::take(&mut self.is_settling) {
            return;
        }
        let old = self.rate.min(self.most_offered());
        let mut rate = match busy < 1.0 - MOST_IDLE {
            true => old * ((1.0 - MOST_IDLE / 2.0) / busy).min(MOST_GROWTH),
            false => old * ((rtt + self.allowance()) / (rtt + wait)).powf(GAIN),
        };
        if wait > STANDING_ALLOWANCES * self.allowance() && busy > 1.0 - MOST_IDLE {
            rate = rate.min(self.fastest);
        }
        let carried = round.bytes / seconds;
        let least = LEAST_OF_EQUAL_PART * carried / f64::from(round.flows);
        self.rate = rate.max(least).min(HEADROOM * self.line.max(carried));
        self.is_settling = self.rate > LARGE_RISE * old;
    }

    fn most_offered(&self) -> f64 {
        (HEADROOM * self.equal_part()).max(MOST_OF_FASTEST * self.fastest)
    }

    fn equal_part(&self) -> f64 {
        self.line / f64::from(self.flows.max(self.round.flows).max(1))
    }

    fn seconds_for(&self, rtt: Span) -> f64 {
        (rtt + self.packet_time).as_secs_f64() + self.allowance()
    }

    fn allowance(&self) -> f64 {
        ALLOWANCE.as_secs_f64() + ALLOWANCE_PACKETS * self.packet_time.as_secs_f64()
    }
}
