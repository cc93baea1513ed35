//! The line behind a port: it sends one segment at a time, then delays it.
//!
//! The line keeps an ideal schedule. A driver that wakes late changes when a segment is written,
//! but never the times by which the line and its queue work.

mod delay;
pub mod faults;
mod flight;
mod jitter;
pub mod keys;
mod measured;
mod rates;
mod serializer;
mod steps;
mod trace;

use delay::Delay;
use faults::{Fault, Faults};
pub use flight::Delivery;
pub use flight::SLICE;
use flight::{Flight, InFlight};
use jitter::Jitter;
use measured::TracePlayback;
pub use measured::{Measured, TraceFile};
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
pub use rates::Rates;
use serializer::Serializer;
pub use serializer::{Capacity, Framing};
pub use steps::Steps;
pub use trace::Trace;

use crate::net::units::{Epoch, Rate, Span, Time};
use crate::net::wire::Segment;

/// A line that has carried nothing for this long has no traffic that a new delay could upset.
const QUIET: Span = Span::secs(1);

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    pub capacity: Capacity,
    /// Whether the port finds its rate as it runs. Until then it is unshaped.
    pub is_auto: bool,
    /// The idle time that a line with a rate may save up, and spend on sending in no time.
    pub burst: Span,
    pub measured: Measured,
    pub framing: Framing,
    /// Whether sending times are drawn from an exponential distribution, as in queueing theory.
    pub has_random_service: bool,
    pub delay: Span,
    /// Whether a new delay is reached gradually while there is traffic.
    pub eases_delay: bool,
    /// It never makes a delay negative.
    pub jitter: jitter::Params,
    /// Segments are released only at whole multiples of this, unless it is zero.
    pub aggregation: Span,
    /// Whether jitter may let a segment overtake.
    pub reorders: bool,
    pub faults: faults::Params,
    /// Bounds what the delay holds, since an unshaped line does not.
    pub in_flight_bytes: usize,
    /// Whether neighbouring segments may leave in one write.
    pub joins_segments: bool,
    /// Whether a train is handed over at the time of its first segment. Another router can take
    /// the rest in at their own times, so no hop adds a slice's wait.
    pub feeds_router: bool,
}

impl Params {
    pub fn is_shaped(&self) -> bool {
        self.is_auto || !matches!(self.capacity, Capacity::Unshaped)
    }

    pub fn mean_rate(&self) -> Option<Rate> {
        self.capacity.mean_rate()
    }

    /// A traced delay is followed exactly, so a fall in it reorders.
    fn may_reorder(&self) -> bool {
        self.reorders || self.measured.delay.is_some()
    }

    fn release_of(&self, arrives: Time) -> Time {
        match self.aggregation.as_nanos() {
            0 => arrives,
            every => {
                Time::ZERO + self.aggregation * arrives.since_start().as_nanos().div_ceil(every)
            }
        }
    }
}

pub struct Line {
    params: Params,
    sending: Option<Segment>,
    /// When the segment being sent was begun and will be done, or when the last one was.
    started_at: Time,
    free_at: Time,
    /// The opportunity of a trace that the queue is waiting for.
    awaited: Option<Time>,
    /// What the segment being sent uses up, and what all have up to `free_at`.
    cost: Span,
    busy: Span,
    /// What earlier rates and traces offered.
    offered_before: Span,
    /// What it could have carried until the last change, and [`Self::offered`] at that time.
    capacity_before: (f64, Span),
    serializer: Serializer,
    delay: Delay,
    quiet_from: Time,
    faults: Faults,
    /// Of the burst allowance, as of `free_at`.
    spent: Span,
    jitter: Jitter,
    traces: TracePlayback,
    epoch: Epoch,
    in_flight: InFlight,
    /// What bypasses the line, and leaves at once.
    bypass: InFlight,
    random: Pcg64Mcg,
}

impl Line {
    pub fn new(params: Params, seed: u64) -> Self {
        let mut traces = TracePlayback::default();
        traces.change_to(Time::ZERO, &params.measured);
        Self {
            sending: None,
            started_at: Time::ZERO,
            free_at: Time::ZERO,
            awaited: None,
            cost: Span::ZERO,
            busy: Span::ZERO,
            offered_before: Span::ZERO,
            capacity_before: (0.0, Span::ZERO),
            serializer: Serializer::new(Time::ZERO),
            delay: Delay::new(params.delay),
            quiet_from: Time::ZERO,
            faults: Faults::new(seed),
            spent: Span::ZERO,
            jitter: Jitter::default(),
            traces,
            epoch: Epoch::default(),
            bypass: InFlight::default(),
            in_flight: InFlight::default(),
            random: Pcg64Mcg::seed_from_u64(seed),
            params,
        }
    }

    /// The segment being sent finishes at the new rate, and those in flight keep their times.
    pub fn reconfigure(&mut self, now: Time, params: Params) {
        self.capacity_before = (self.capacity_bytes(now), self.offered(now));
        if params.capacity != self.params.capacity {
            self.start_capacity(now, &params);
        }
        self.traces.change_to(self.epoch.run_time(now), &params.measured);
        let is_empty = self.in_flight.packets() == 0;
        if params.eases_delay && !(is_empty && self.is_idle() && now >= self.quiet_from) {
            self.delay.change_to(now, params.delay);
        } else {
            self.in_flight.bring_forward(self.delay.at(now) - params.delay, now);
            self.delay = Delay::new(params.delay);
        }
        if is_empty {
            self.delay.skip_any_fall();
        }
        self.params = params;
    }

    /// For a port that finds its rate. With none, it is unshaped.
    pub fn set_rate(&mut self, now: Time, rate: Option<Rate>) {
        let capacity = rate.map_or(Capacity::Unshaped, Capacity::Rate);
        if capacity != self.params.capacity {
            let params = Params { capacity, ..self.params.clone() };
            self.start_capacity(now, &params);
            self.params = params;
        }
    }

    /// Plays the traces and the outages from their start.
    pub fn set_epoch(&mut self, now: Time, epoch: Epoch) {
        self.epoch = epoch;
        if self.params.capacity.is_trace() {
            self.start_capacity(now, &self.params.clone());
        }
    }

    fn start_capacity(&mut self, now: Time, params: &Params) {
        self.offered_before = self.offered(now);
        self.serializer = Serializer::new(now);
        self.awaited = self.awaited.map(|_| now);
        if let Some(segment) = &self.sending {
            let left = self.free_at - now;
            let share_left = left.as_secs_f64() / (self.free_at - self.started_at).as_secs_f64();
            let size = f64::from(params.framing.size_of(segment.len));
            let size_left = (size * share_left).round() as u32;
            let new_left = self.serializer.time_for(&params.capacity, now, size_left);
            let cost = params.capacity.cost_of(size_left, new_left);
            (self.busy, self.cost, self.free_at) = (self.busy(now) + cost, cost, now + new_left);
        }
    }

    /// How long it will be until the delay is the one that is set.
    pub fn easing(&self, now: Time) -> Span {
        self.delay.time_left(now)
    }

    /// The time spent sending. A trace sends in instants, so its packets count at its mean rate.
    pub fn busy(&self, now: Time) -> Span {
        self.busy - (self.free_at - now).min(self.cost)
    }

    /// What [`Self::busy`] would be, had the line never been idle.
    pub fn offered(&self, now: Time) -> Span {
        self.offered_before + self.serializer.offered(&self.params.capacity, now)
    }

    /// The bytes that it could have carried so far. It can carry none while it is `down`.
    pub fn capacity_bytes(&self, now: Time) -> f64 {
        let rate = self.params.mean_rate().filter(|_| !self.params.faults.is_down);
        let (bytes, offered) = self.capacity_before;
        bytes
            + rate.map_or(0.0, Rate::bytes_per_second) * (self.offered(now) - offered).as_secs_f64()
    }

    pub fn is_idle(&self) -> bool {
        self.sending.is_none() && self.awaited.is_none()
    }

    /// Whether an idle line must wait for a delivery opportunity. If so, [`Self::take_opportunity`] gives it.
    pub fn awaits_opportunity(&mut self, now: Time) -> bool {
        self.awaited = Some(self.serializer.next_opportunity(&self.params.capacity, now))
            .filter(|&at| at > now);
        self.awaited.is_some()
    }

    pub fn take_opportunity(&mut self, now: Time) -> Option<Time> {
        self.awaited.take_if(|at| *at <= now)
    }

    pub fn sending(&self) -> Option<&Segment> {
        self.sending.as_ref()
    }

    /// When the latest segment began to be sent.
    pub fn started_at(&self) -> Time {
        self.started_at
    }

    pub fn in_flight_packets(&self) -> usize {
        self.in_flight.packets() + self.bypass.packets()
    }

    pub fn in_flight_bytes(&self) -> usize {
        self.in_flight.bytes() + self.bypass.bytes()
    }

    /// How many packets a trace lets wait, if it says.
    pub fn queue_limit(&self, now: Time) -> Option<usize> {
        self.traces.limit(self.epoch.run_time(now))
    }

    /// Starts to send `segment`. The line must be free.
    pub fn start(&mut self, now: Time, segment: Segment) {
        debug_assert!(self.sending.is_none());
        if now > self.free_at {
            self.serializer.note_idle();
        }
        let size = self.params.framing.size_of(segment.len);
        let mut time = self.serializer.time_for(&self.params.capacity, now, size);
        if self.params.has_random_service {
            time = time.scaled(-(1.0 - self.random.random::<f64>()).ln());
        }
        self.cost = self.params.capacity.cost_of(size, time);
        let spent = self.spent - (now - self.free_at);
        let saved = time.min(self.params.burst - spent);
        self.spent = spent + saved;
        (self.started_at, self.free_at) = (now, now + (time - saved));
        self.busy += self.cost;
        self.sending = Some(segment);
    }

    /// Takes the segment being sent, if it is done by `now`, with the time at which it was.
    pub fn finish(&mut self, now: Time) -> Option<(Time, Segment)> {
        let segment = self.sending.take_if(|_| self.free_at <= now)?;
        Some((self.free_at, segment))
    }

    /// What befalls the segment that was done at `sent`, if anything.
    pub fn draw_fault(&mut self, sent: Time) -> Option<Fault> {
        let sent = self.epoch.run_time(sent);
        self.faults.draw(&self.params.faults, sent, self.traces.loss(sent), &mut self.random)
    }

    pub fn has_room_for(&self, segment: &Segment) -> bool {
        self.in_flight.bytes() + usize::from(segment.len) <= self.params.in_flight_bytes
    }

    /// Sends a segment that was done at `sent` on its way.
    pub fn propagate(&mut self, sent: Time, segment: Segment) {
        if self.in_flight.packets() == 0 {
            self.delay.skip_any_fall();
        }
        self.quiet_from = sent + QUIET;
        let mut delay = self.delay.at(sent) + self.traces.delay(self.epoch.run_time(sent));
        if self.params.jitter.size > Span::ZERO {
            delay = self.jitter.vary(delay, &self.params.jitter, &mut self.random);
        }
        let due = self.params.release_of(sent + delay);
        self.in_flight.push(due, segment, self.params.joins_segments, self.params.may_reorder());
    }

    /// Hands a segment to the far end as it arrives.
    pub fn bypass(&mut self, segment: Segment) {
        self.bypass.push(segment.arrived, segment, self.params.joins_segments, false);
    }

    pub fn has_passers(&self) -> bool {
        self.bypass.packets() > 0
    }

    /// The next train to have reached the far end.
    pub fn pop_arrived(&mut self, now: Time) -> Option<Delivery> {
        if self.bypass.front().is_some_and(|front| front.due <= now) {
            return self.bypass.pop();
        }
        self.in_flight.front().filter(|_| self.own_deadline() <= now)?;
        self.in_flight.pop()
    }

    /// When the next write may be due. The line's own events in between need no wake-up.
    pub fn deadline(&self) -> Time {
        self.own_deadline().min(self.bypass.front().map_or(Time::NEVER, |front| front.due))
    }

    fn own_deadline(&self) -> Time {
        let front = self.in_flight.front();
        let before_front = |next: Time, front: &Flight| {
            let due = if self.params.feeds_router { front.opened } else { front.due };
            if self.params.may_reorder() { due.min(next) } else { due }
        };
        let Some(sending) = self.sending.as_ref() else {
            let next =
                self.awaited.map_or(Time::NEVER, |opportunity| self.soonest_arrival(opportunity));
            return front.map_or(next, |front| before_front(next, front));
        };
        let arrives = self.soonest_arrival(self.free_at);
        match front {
            None if self.params.feeds_router => arrives,
            None => self.end_of_slice(arrives, arrives, sending),
            Some(front)
                if self.params.joins_segments
                    && !self.params.feeds_router
                    && self.in_flight.is_one_train()
                    && front.takes(arrives, sending) =>
            {
                self.end_of_slice(front.opened, arrives, sending)
            }
            Some(front) => before_front(arrives, front),
        }
    }

    /// Of a segment that has been sent at this time.
    pub fn soonest_arrival(&self, sent: Time) -> Time {
        let delay = self.delay.soonest_at(sent) + self.traces.least_delay();
        self.params.release_of(sent + (delay - self.params.jitter.most_saved()))
    }

    /// When the last follower of `sending` arrives that fits in a slice opened at `opened`.
    fn end_of_slice(&self, opened: Time, arrives: Time, sending: &Segment) -> Time {
        match self.params.capacity {
            Capacity::Rate(rate) if self.params.joins_segments && sending.followers() > 0 => {
                let each = rate.time_for(self.params.framing.size_of(sending.len));
                let fitting = (opened + SLICE - arrives).as_nanos() / each.as_nanos();
                arrives + each * fitting.min(sending.followers().into())
            }
            _ => arrives,
        }
    }
}
