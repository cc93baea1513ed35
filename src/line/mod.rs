//! The line behind a port: it sends one segment at a time, then delays it.
//!
//! The line keeps an ideal schedule. A driver that wakes late changes when a segment is written,
//! but never the times by which the line and its queue work.

mod delay;
mod flight;

use delay::Delay;
use flight::InFlight;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use crate::units::{Rate, Span, Time};
use crate::wire::{DropReason, Segment, Train};

/// The most line time that one write may cover.
pub const SLICE: Span = Span::micros(250);

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    /// `None` is an unshaped line, on which sending takes no time.
    pub rate: Option<Rate>,
    pub delay: Span,
    /// Whether sending times are drawn from an exponential distribution, as in queueing theory.
    pub has_random_service: bool,
    /// Bounds what the delay holds, since an unshaped line does not.
    pub in_flight_bytes: usize,
    /// Whether neighbouring segments may leave in one write.
    pub joins_segments: bool,
}

impl Default for Params {
    fn default() -> Self {
        Self {
            rate: None,
            delay: Span::ZERO,
            has_random_service: false,
            in_flight_bytes: 256 << 20,
            joins_segments: true,
        }
    }
}

impl Params {
    pub fn is_shaped(&self) -> bool {
        self.mean_rate().is_some()
    }

    pub fn mean_rate(&self) -> Option<Rate> {
        self.rate
    }
}

pub struct Line {
    params: Params,
    sending: Option<Segment>,
    /// When the segment being sent is done, or when the last one was.
    free_at: Time,
    remainder: u64,
    in_flight: InFlight,
    delay: Delay,
    random: Pcg64Mcg,
    /// The total time spent sending, up to `free_at`.
    busy: Span,
}

impl Line {
    pub fn new(params: Params, seed: u64) -> Self {
        Self {
            delay: Delay::new(params.delay),
            random: Pcg64Mcg::seed_from_u64(seed),
            busy: Span::ZERO,
            params,
            sending: None,
            free_at: Time::ZERO,
            remainder: 0,
            in_flight: InFlight::default(),
        }
    }

    /// The segment being sent finishes at the new rate, and those in flight keep their times.
    pub fn reconfigure(&mut self, now: Time, params: Params) {
        if self.sending.is_some() && params.rate != self.params.rate {
            let bits_per_second = |rate: Option<Rate>| {
                rate.map_or(f64::INFINITY, |rate| rate.as_bits_per_second() as f64)
            };
            let left = self.free_at - now;
            let new_left =
                left.scaled(bits_per_second(self.params.rate) / bits_per_second(params.rate));
            self.busy = self.busy - left + new_left;
            (self.free_at, self.remainder) = (now + new_left, 0);
        }
        self.delay.change_to(now, params.delay);
        self.params = params;
    }

    pub fn busy(&self, now: Time) -> Span {
        self.busy - (self.free_at - now)
    }

    pub fn rate(&self) -> Option<Rate> {
        self.params.rate
    }

    pub fn sending(&self) -> Option<&Segment> {
        self.sending.as_ref()
    }

    pub fn in_flight_packets(&self) -> usize {
        self.in_flight.packets()
    }

    pub fn in_flight_bytes(&self) -> usize {
        self.in_flight.bytes()
    }

    /// Starts to send `segment`. The line must be free.
    pub fn start(&mut self, now: Time, segment: Segment) {
        debug_assert!(self.sending.is_none());
        if now > self.free_at {
            self.remainder = 0;
        }
        let mut time = match self.params.rate {
            Some(rate) => rate.time_carrying(segment.len.into(), &mut self.remainder),
            None => Span::ZERO,
        };
        if self.params.has_random_service {
            time = time.scaled(-(1.0 - self.random.random::<f64>()).ln());
        }
        self.free_at = now + time;
        self.busy += time;
        self.sending = Some(segment);
    }

    /// Takes the segment being sent, if it is done by `now`, with the time at which it was.
    pub fn finish(&mut self, now: Time) -> Option<(Time, Segment)> {
        let segment = self.sending.take_if(|_| self.free_at <= now)?;
        Some((self.free_at, segment))
    }

    /// Sends a segment that was done at `sent` on its way, or gives it back.
    pub fn propagate(&mut self, sent: Time, segment: Segment) -> Result<(), (Segment, DropReason)> {
        if self.in_flight.bytes() + usize::from(segment.len) > self.params.in_flight_bytes {
            return Err((segment, DropReason::LineFull));
        }
        if self.in_flight.packets() == 0 {
            self.delay.skip_any_fall();
        }
        self.in_flight.push(sent + self.delay.at(sent), segment, self.params.joins_segments);
        Ok(())
    }

    /// The next train to have reached the far end.
    pub fn pop_arrived(&mut self, now: Time) -> Option<Train> {
        self.in_flight.front().filter(|_| self.deadline() <= now)?;
        self.in_flight.pop()
    }

    /// When the next write is due. The line's own events in between need no wake-up.
    pub fn deadline(&self) -> Time {
        let sent_arrives = self.free_at + self.delay.soonest_at(self.free_at);
        match (self.in_flight.front(), &self.sending) {
            (None, None) => Time::NEVER,
            (None, Some(segment)) => self.end_of_slice(sent_arrives, segment),
            (Some(front), Some(segment))
                if self.params.joins_segments
                    && self.in_flight.is_one_train()
                    && front.takes(sent_arrives, segment) =>
            {
                self.end_of_slice(front.opened, segment)
            }
            (Some(front), _) => front.due,
        }
    }

    /// When the last follower of `sending` arrives that fits in a slice opened at `opened`.
    fn end_of_slice(&self, opened: Time, sending: &Segment) -> Time {
        let arrives = self.free_at + self.delay.soonest_at(self.free_at);
        match self.params.rate {
            Some(rate) if self.params.joins_segments && sending.followers() > 0 => {
                let each = rate.time_for(sending.len.into());
                let fitting = (opened + SLICE - arrives).as_nanos() / each.as_nanos();
                arrives + each * fitting.min(sending.followers().into())
            }
            _ => arrives,
        }
    }
}
