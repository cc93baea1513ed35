//! A flow's RTT without the port's queue, as the two loops that meet at the port.

use super::sampler::Sampler;
use crate::net::units::{Span, Time};
use crate::net::wire::icmp::Ping;
use crate::net::wire::tcp::{Header, Serial};

/// A sender of less than this has probably run out of data, and will not answer an ACK at once.
const BULK_PAYLOAD: u32 = 500;
const TIMINGS_PER_RTT: u64 = 4;
/// A ping that is answered this soon has not crossed the line.
const NEAREST: Span = Span::millis(1);
/// After a gap, the packets that waited through it have all been read within this time.
const STALE_FOR: Span = Span::millis(100);

#[derive(Clone, Copy, PartialEq)]
pub enum Direction {
    Out,
    In,
}

#[derive(Default)]
pub struct Rtt {
    /// From the line to the receiver and back.
    downstream: Sampler,
    /// From an ACK to the data that echoes its timestamp or, with none, that passes the edge before it.
    upstream: Sampler,
    /// The last packet of the handshake, unless one has been repeated.
    pub handshake: Option<(Direction, Time)>,
    has_had_handshake: bool,
    is_bulk: bool,
    last_stamp: Option<Serial>,
    highest_departed: Option<Serial>,
    /// The bytes so far. It wraps.
    acked: u32,
    /// Between timings. Until a sample has been taken, there is one at a time.
    spacing: Option<Span>,
    new: Option<Sample>,
}

#[derive(Clone, Copy)]
pub struct Sample {
    pub rtt: Span,
    /// Of the payload, in bytes a second. It is over the longer loop, so bursts do not show in it.
    /// It is zero if that was too short.
    pub rate: f64,
    /// The ACK's delay in seconds, with the difference between the peer's clock and the port's.
    pub way_back: Option<f64>,
    pub lacks_handshake: bool,
}

impl Rtt {
    pub fn least(&self) -> Option<Span> {
        Some(self.downstream.least()? + self.upstream.least()?)
    }

    /// Once for each timing of the longer loop. Taking them makes them come more often.
    pub fn take_sample(&mut self) -> Option<Sample> {
        self.new.take().inspect(|sample| self.spacing = Some(sample.rtt / TIMINGS_PER_RTT))
    }

    /// A packet that waited while later ones went by the port would seem to be answered at once,
    /// and that would be its flow's least RTT for good.
    pub fn note_gap(&mut self, now: Time) {
        self.downstream.pause_until(now + STALE_FOR);
        self.upstream.pause_until(now + STALE_FOR);
    }

    /// A packet that goes `way` answers the handshake's last one, if that went the other way.
    pub fn note_handshake(&mut self, now: Time, way: Direction) {
        if let Some((_, since)) = self.handshake.take_if(|(last, _)| *last != way) {
            self.answered_by(way).add(now, now - since);
            self.has_had_handshake = true;
            self.sample(0.0, None);
        }
    }

    /// For data as it comes to the port. It ends at `end`.
    pub fn note_data(&mut self, now: Time, data: &Header, end: Serial) {
        self.note_handshake(now, Direction::Out);
        self.is_bulk = data.payload_len >= BULK_PAYLOAD;
        let answer = data.timestamps.map_or(end, |(_, echo)| echo);
        if let Some(timed) = self.upstream.note_answered(now, answer, self.acked)
            && self.upstream.latest() >= self.downstream.latest()
        {
            self.sample(
                timed.rate,
                data.timestamps.map(|(stamp, _)| lead_of(stamp, timed.asked_at)),
            );
        }
    }

    /// For data as it goes on the line.
    pub fn note_departure(&mut self, now: Time, end: Serial) {
        if self.highest_departed.is_some_and(|highest| !end.is_after(highest)) {
            return self.downstream.forget_pending();
        }
        self.highest_departed = Some(end);
        if self.is_bulk {
            self.downstream.note_asked(now, self.spacing, end, self.acked);
        }
    }

    /// For an ACK that is the first to cover `advance` bytes. Those count in both loops' rates.
    pub fn note_ack(&mut self, now: Time, header: &Header, ack: Serial, advance: u32) {
        // Only the first to carry a timestamp can be told from the others by its echo.
        if let Some((stamp, _)) = header.timestamps
            && self.last_stamp.is_none_or(|last| stamp.is_after(last))
        {
            self.last_stamp = Some(stamp);
            self.ask_upstream(now, stamp, 0);
        }
        self.acked = self.acked.wrapping_add(advance);
        if header.sacked > 0 {
            self.downstream.forget_pending();
        } else if let Some(timed) = self.downstream.note_answered(now, ack, self.acked)
            && self.downstream.latest() > self.upstream.latest()
        {
            self.sample(timed.rate, header.timestamps.map(|(stamp, _)| -lead_of(stamp, now)));
        }
    }

    /// For an ACK with no timestamp, which has been noted and moves the edge on. A sender that is
    /// short of the edge makes this too long, until its window has fallen.
    pub fn note_edge(&mut self, now: Time, before: Serial, after: Serial, advance: u32) {
        if after.beyond(before) >= BULK_PAYLOAD {
            self.ask_upstream(now, before.plus(1), advance);
        }
    }

    /// A ping has only one loop, and either half of it may leave by the port.
    pub fn note_ping(&mut self, now: Time, way: Direction, ping: Ping) {
        if !ping.is_reply {
            let back = if way == Direction::Out { Direction::In } else { Direction::Out };
            return self.answered_by(back).note_asked(now, Some(Span::ZERO), ping.number, 0);
        }
        let timed = self.answered_by(way);
        timed.note_answered(now, ping.number, 0);
        let rtt = timed.latest().filter(|&rtt| timed.answered_at == now && rtt > NEAREST);
        self.new = rtt.map(|rtt| Sample { rtt, rate: 0.0, way_back: None, lacks_handshake: false });
    }

    fn ask_upstream(&mut self, now: Time, number: Serial, counted: u32) {
        if self.is_bulk {
            self.upstream.note_asked(now, self.spacing, number, self.acked.wrapping_sub(counted));
        }
    }

    fn answered_by(&mut self, way: Direction) -> &mut Sampler {
        if way == Direction::In { &mut self.downstream } else { &mut self.upstream }
    }

    fn sample(&mut self, rate: f64, way_back: Option<f64>) {
        let (loops, lacks_handshake) =
            (self.downstream.latest().zip(self.upstream.latest()), !self.has_had_handshake);
        self.new =
            loops.map(|(down, up)| Sample { rtt: down + up, rate, way_back, lacks_handshake });
    }
}

/// By how many seconds a peer's timestamp is ahead of `time`, if it counts milliseconds as most do.
fn lead_of(stamp: Serial, time: Time) -> f64 {
    (f64::from(stamp.0) - time.since_start().as_millis_f64()) / 1e3
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_packet_that_waited_through_a_gap_is_not_timed() {
        let (mut rtt, at) = (Rtt::default(), |ms| Time::ZERO + Span::millis(ms));
        let ping = |number, is_reply| Ping { id: 1, number: Serial(number), is_reply };
        rtt.note_ping(at(3000), Direction::Out, ping(1, false));
        rtt.note_gap(at(3000));
        rtt.note_ping(at(3001), Direction::Out, ping(2, false));
        rtt.note_ping(at(3003), Direction::In, ping(150, true));
        assert!(rtt.take_sample().is_none());
        rtt.note_ping(at(3200), Direction::Out, ping(160, false));
        rtt.note_ping(at(3240), Direction::In, ping(160, true));
        assert_eq!(rtt.take_sample().map(|sample| sample.rtt), Some(Span::millis(40)));
    }
}
