//! Where segments wait for the line: a discipline, with a lane on either side of it.
//!
//! The control lane goes before the discipline, within a bound. The penalty lane goes after it.

pub mod average;
mod control;
mod discipline;
mod drr;
pub mod keys;
pub mod kinds;
mod lane;
mod lists;
mod ticker;
mod totals;

use average::Average;
use control::ControlLane;
pub use discipline::Backlog;
use discipline::{Context, Discipline, Parameters, Setting};
pub use kinds::Kind;
use lane::Lane;
use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;
pub use totals::{InnerQueue, WaitTotals};

use crate::net::units::{Rate, Span, Time};
use crate::net::wire::{DropReason, Segment};

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    pub kind: Kind,
    /// The most that may wait. The segment being sent does not count.
    pub limit: Backlog,
    pub mtu: usize,
    pub is_auto: bool,
    pub average: average::Params,
}

/// How a segment is to be treated.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Class {
    Control,
    Data,
    /// Beyond its stream's advice, but within the grace period.
    Excess,
    /// Of a stream that has ignored its advice (Zhang, §5.1.4).
    Penalised,
}

pub struct Queue {
    params: Params,
    /// The line's, and its time for `mtu` bytes.
    rate: Rate,
    packet_time: Span,
    random: Pcg64Mcg,
    discipline: Box<dyn Discipline>,
    /// What an earlier discipline held when it was replaced. It leaves first.
    carried: Lane,
    /// Of the discipline and `carried`.
    data_backlog: Backlog,
    control: ControlLane,
    penalty: Lane,
    average: Average,
    is_sending_data: bool,
    pub signals_steered: bool,
    dropped: Vec<(Segment, DropReason)>,
}

impl Queue {
    pub fn new(params: Params, rate: Rate, seed: u64) -> Self {
        let mut random = Pcg64Mcg::seed_from_u64(seed);
        Self {
            discipline: params.kind.build(params.mtu, random.random()),
            rate,
            packet_time: rate.time_for(params.mtu as u32),
            random,
            data_backlog: Backlog::default(),
            carried: Lane::default(),
            control: ControlLane::default(),
            penalty: Lane::default(),
            average: Average::new(params.average),
            is_sending_data: false,
            signals_steered: false,
            dropped: Vec::new(),
            params,
        }
    }

    /// Nothing that waits is dropped, even if it is over a new limit.
    pub fn reconfigure(&mut self, now: Time, params: Params, rate: Rate) {
        // Most disciplines make room at the next arrival, so an excess is taken out of their reach.
        let is_over_limit = (self.data_backlog + self.penalty.backlog()).exceeds(params.limit);
        if params.kind != self.params.kind || is_over_limit {
            let new = params.kind.build(params.mtu, self.random.random());
            let mut waiting = std::mem::replace(&mut self.discipline, new).into_segments();
            waiting.sort_by_key(|segment| segment.arrived);
            self.carried.extend(waiting);
        }
        if is_over_limit {
            self.carried.extend(std::mem::take(&mut self.penalty));
            self.data_backlog = self.carried.backlog();
        }
        self.average.reconfigure(now, params.average);
        self.params = params;
        self.set_rate(rate);
    }

    pub fn set_rate(&mut self, rate: Rate) {
        (self.rate, self.packet_time) = (rate, rate.time_for(self.params.mtu as u32));
    }

    pub fn kind(&self) -> &Kind {
        &self.params.kind
    }

    /// What waits in the discipline.
    pub fn data_backlog(&self) -> Backlog {
        self.data_backlog
    }

    /// What waits in the discipline and both lanes.
    pub fn backlog(&self) -> Backlog {
        self.data_backlog() + self.penalty.backlog() + self.control.backlog()
    }

    pub fn inner_queues(&self) -> Vec<(&'static str, InnerQueue)> {
        self.discipline.inner_queues()
    }

    pub fn has_room_to_relay(&self) -> bool {
        self.control.has_room_to_relay()
    }

    pub fn average(&self, now: Time) -> f64 {
        self.average.at(now)
    }

    /// Takes a segment in. It, or others in its place, may then be among the dropped.
    pub fn admit(&mut self, now: Time, mut segment: Segment, class: Class) {
        match class {
            Class::Control => {
                if let Err(refused) = self.control.push(segment) {
                    self.dropped.push((refused, DropReason::ControlLaneFull));
                }
            }
            Class::Penalised => {
                // No discipline sees it, and a sender that ignores advice may yet heed a mark.
                segment.mark();
                self.penalty.push(segment);
            }
            Class::Excess if self.is_nearly_full(&segment) => {
                self.dropped.push((segment, DropReason::OverAdvice));
            }
            Class::Data | Class::Excess => {
                let (discipline, mut context) = self.with_context(now);
                discipline.enqueue(segment, &mut context);
                self.record_length(now);
            }
        }
        while !self.penalty.is_empty()
            && (self.data_backlog() + self.penalty.backlog()).exceeds(self.params.limit)
            && let Some(last) = self.penalty.pop_back()
        {
            self.dropped.push((last, DropReason::OverAdvice));
        }
    }

    /// The segment for a line that is free at `now`.
    pub fn next(&mut self, now: Time) -> Option<Segment> {
        let data_waits = self.data_backlog().packets > 0 || !self.penalty.is_empty();
        let mut next = self.control.pop(data_waits);
        self.is_sending_data = false;
        if next.is_none() {
            next = self.carried.pop().or_else(|| {
                let (discipline, mut context) = self.with_context(now);
                discipline.dequeue(&mut context)
            });
            self.is_sending_data = next.is_some();
            next = next.or_else(|| self.penalty.pop());
            match &next {
                Some(data) => self.control.earn(data.len),
                None => next = self.control.pop(false),
            }
        }
        self.record_length(now);
        next
    }

    /// Notes that the line is free, but cannot take the next segment yet.
    pub fn pause(&mut self, now: Time) {
        self.is_sending_data = false;
        self.record_length(now);
    }

    pub fn pop_dropped(&mut self) -> Option<(Segment, DropReason)> {
        self.dropped.pop()
    }

    /// The last tenth of the room is kept for traffic within its advice.
    fn is_nearly_full(&self, segment: &Segment) -> bool {
        let Backlog { packets, bytes } = self.params.limit;
        let packets = self.params.kind.discard_at(segment).unwrap_or(packets);
        let most = Backlog { packets: packets * 9 / 10, bytes: bytes / 10 * 9 };
        self.data_backlog().exceeds(most)
    }

    /// The lanes stay out of the average, so that penalised traffic cannot get others marked.
    fn record_length(&mut self, now: Time) {
        self.data_backlog = self.discipline.backlog() + self.carried.backlog();
        let length = self.data_backlog.packets + usize::from(self.is_sending_data);
        self.average.record(now, length);
    }

    fn with_context(&mut self, now: Time) -> (&mut dyn Discipline, Context<'_>) {
        let context = Context {
            now,
            limit: self.params.limit.saturating_sub(self.carried.backlog()),
            mtu: self.params.mtu,
            rate: self.rate,
            packet_time: self.packet_time,
            signals_steered: self.signals_steered,
            hurries_sparse: self.params.is_auto,
            random: &mut self.random,
            average: &self.average,
            dropped: &mut self.dropped,
        };
        (self.discipline.as_mut(), context)
    }
}
