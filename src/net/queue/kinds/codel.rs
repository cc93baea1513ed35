//! CoDel (RFC 8289): signal ever faster while the least delay stays above a target.

use crate::net::keys::{Read, Section, value};
use crate::net::queue::keys::{period, time};
use crate::net::queue::{Backlog, Context, Discipline, Lane, Parameters, Setting};
use crate::net::units::{Span, Time};
use crate::net::wire::{DropReason, Segment};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub target: Span,
    pub interval: Span,
    pub ecn: bool,
    /// Any segment that waited longer is marked, apart from the control law.
    pub ce_threshold: Option<Span>,
}

impl Params {
    pub const USUAL: Self = Self {
        target: Span::millis(5),
        interval: Span::millis(100),
        ecn: true,
        ce_threshold: None,
    };
}

impl Parameters for Params {
    const HELP: &str = "Signals while the delay stays above a target";

    fn read(keys: &mut Section<'_>, _: Setting) -> Read<Self> {
        Ok(Self {
            target: keys.or("target", Self::USUAL.target, time)?,
            interval: keys.or("interval", Self::USUAL.interval, period)?,
            ecn: keys.or("ecn", Self::USUAL.ecn, value::boolean)?,
            ce_threshold: keys.or("ce_threshold", None, value::unless("none", time))?,
        })
    }

    fn build(&self, _: usize, _: u64) -> Box<dyn Discipline> {
        Box::new(Codel { params: *self, state: State::default(), lane: Lane::default() })
    }
}

/// The control law for one queue.
#[derive(Clone, Copy, Debug, Default)]
pub struct State {
    /// When the delay will have been above the target for a whole interval.
    persistent_at: Option<Time>,
    is_signalling: bool,
    next_signal: Time,
    count: u32,
    count_at_entry: u32,
}

impl State {
    /// Decides the fate of a segment that has just left the queue, with `backlog` still behind it.
    /// If it is dropped, the caller goes on to the next.
    pub fn judge(
        &mut self,
        mut segment: Segment,
        backlog: Backlog,
        params: &Params,
        context: &mut Context<'_>,
    ) -> Option<Segment> {
        let (now, waited) = (context.now, context.now - segment.arrived);
        if params.ce_threshold.is_some_and(|threshold| waited > threshold) {
            segment.mark();
        }
        let is_low =
            waited < context.at_least_a_packet(params.target) || backlog.bytes <= context.mtu;
        self.persistent_at = (!is_low).then(|| self.persistent_at.unwrap_or(now + params.interval));
        if self.persistent_at.is_none_or(|at| now < at) {
            self.is_signalling = false;
            return Some(segment);
        }

        if !self.is_signalling {
            // Soon after the last spell, resume at the rate that ended it (§5.5).
            let is_soon = now - self.next_signal < params.interval * 16;
            self.count = if is_soon { (self.count - self.count_at_entry).max(1) } else { 1 };
            (self.is_signalling, self.count_at_entry, self.next_signal) = (true, self.count, now);
        } else if now >= self.next_signal {
            self.count = self.count.saturating_add(1);
        } else {
            return Some(segment);
        }
        self.next_signal += params.interval.scaled(1.0 / f64::from(self.count).sqrt());
        context.signal(segment, params.ecn)
    }

    /// A drop for want of room quickens the signals too, as in Linux's `fq_codel_drop`.
    pub fn note_overflow(&mut self) {
        self.count = self.count.saturating_add(1);
    }

    pub fn note_empty(&mut self) {
        (self.persistent_at, self.is_signalling) = (None, false);
    }
}

struct Codel {
    params: Params,
    state: State,
    lane: Lane,
}

impl Discipline for Codel {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>) {
        match context.has_room(self.backlog(), &segment) {
            true => self.lane.push(segment),
            false => context.drop(segment, DropReason::QueueFull),
        }
    }

    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<Segment> {
        while let Some(segment) = self.lane.pop() {
            if let Some(kept) =
                self.state.judge(segment, self.lane.backlog(), &self.params, context)
            {
                return Some(kept);
            }
        }
        self.state.note_empty();
        None
    }

    fn backlog(&self) -> Backlog {
        self.lane.backlog()
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        self.lane.into_iter().collect()
    }
}
