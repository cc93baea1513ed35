//! The coupled dual queue of L4S (RFC 9332, appendix A).

use std::collections::VecDeque;

use crate::net::keys::{Read, Section, value};
use crate::net::queue::keys::{period, time};
use crate::net::queue::ticker::Ticker;
use crate::net::queue::{Backlog, Context, Discipline, InnerQueue, Lane, Parameters, Setting};
use crate::net::units::Span;
use crate::net::wire::{DropReason, Ecn, Segment};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub target: Span,
    pub update_period: Span,
    /// In hertz.
    pub alpha: f64,
    pub beta: f64,
    pub coupling_factor: f64,
    /// An L4S segment that waited longer is marked...
    pub step_threshold: Span,
    /// ...if at least this many were ahead of it when it came.
    pub step_min_packets: usize,
    /// The classic queue's share of the line while both have traffic.
    pub classic_protection: f64,
    /// Whether overload brings drops. If not, the queue grows to its limit.
    pub drops_on_overload: bool,
}

impl Parameters for Params {
    const HELP: &str = "The coupled queues of L4S";
    const DEFAULT_LIMIT: usize = 10_000;

    fn read(keys: &mut Section<'_>, _: Setting) -> Read<Self> {
        Ok(Self {
            target: keys.or("target", Span::millis(15), time)?,
            update_period: keys.or("tupdate", Span::millis(16), period)?,
            alpha: keys.or("alpha", 0.16, value::number(0.0..=1e3))?,
            beta: keys.or("beta", 3.2, value::number(0.0..=1e3))?,
            coupling_factor: keys.or("coupling_factor", 2.0, value::number(1.0..=255.0))?,
            step_threshold: keys.or("step_thresh", Span::millis(1), time)?,
            step_min_packets: keys.or("min_qlen_step", 0, value::integer(0..=1 << 20))?,
            classic_protection: keys.or("classic_protection", 0.1, value::percentage)?,
            drops_on_overload: keys.or("drop_on_overload", true, value::boolean)?,
        })
    }

    fn build(&self, _: usize, _: u64) -> Box<dyn Discipline> {
        Box::new(DualPi2 {
            params: *self,
            l4s: Lane::default(),
            steps: VecDeque::new(),
            classic: Lane::default(),
            totals: Default::default(),
            ticker: Ticker::new(self.update_period),
            base: 0.0,
            old_delay: Span::ZERO,
            classic_credit: 0.0,
        })
    }
}

struct DualPi2 {
    params: Params,
    l4s: Lane,
    /// For each segment in `l4s`, whether `step_threshold` applies to it.
    steps: VecDeque<bool>,
    classic: Lane,
    /// The classic queue's, and then the L4S queue's.
    totals: [InnerQueue; 2],
    ticker: Ticker,
    /// The RFC's p'.
    base: f64,
    old_delay: Span,
    /// Weighted bytes by which the classic queue is behind its share.
    classic_credit: f64,
}

impl DualPi2 {
    fn catch_up(&mut self, context: &Context<'_>) {
        while let Some(at) = self.ticker.tick(context.now) {
            let heads = [&self.classic, &self.l4s]
                .map(|lane| lane.front().map_or(Span::ZERO, |head| at - head.arrived));
            let delay = heads[0].max(heads[1]);
            let [now, before, aim] =
                [delay, self.old_delay, context.at_least_a_packet(self.params.target)]
                    .map(Span::as_secs_f64);
            let most =
                if self.params.drops_on_overload { 1.0 } else { 1.0 / self.params.coupling_factor };
            self.base =
                (self.base + self.params.alpha * (now - aim) + self.params.beta * (now - before))
                    .clamp(0.0, most);
            self.old_delay = delay;
        }
    }

    /// The next segment by weighted round robin, and whether it is L4S.
    fn pop(&mut self) -> Option<(Segment, bool)> {
        let is_contested = !self.l4s.is_empty() && !self.classic.is_empty();
        let is_l4s = !self.l4s.is_empty() && (!is_contested || self.classic_credit <= 0.0);
        let segment = if is_l4s { self.l4s.pop() } else { self.classic.pop() }?;
        if is_contested {
            let share = self.params.classic_protection;
            self.classic_credit +=
                f64::from(segment.len) * if is_l4s { share } else { share - 1.0 };
        }
        Some((segment, is_l4s))
    }

    fn judge(
        &mut self,
        mut segment: Segment,
        is_l4s: bool,
        context: &mut Context<'_>,
    ) -> Option<Segment> {
        let waited = context.now - segment.arrived;
        if is_l4s
            && self.steps.pop_front() == Some(true)
            && waited > context.at_least_a_packet(self.params.step_threshold)
        {
            segment.mark();
        }
        if self.backlog().bytes < 2 * context.mtu {
            return Some(segment);
        }
        let coupled = self.base * self.params.coupling_factor;
        let is_overloaded = coupled > 1.0 && self.params.drops_on_overload;
        if (!is_l4s || is_overloaded) && context.bernoulli(self.base * self.base) {
            return context.signal(segment, !is_overloaded);
        }
        if is_l4s && context.bernoulli(coupled) {
            segment.mark();
        }
        Some(segment)
    }
}

impl Discipline for DualPi2 {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>) {
        self.catch_up(context);
        let is_l4s = matches!(segment.headers().ecn(), Ecn::Ect1 | Ecn::Ce);
        if !context.has_room(self.backlog(), &segment) {
            self.totals[usize::from(is_l4s)].dropped += 1;
            context.drop(segment, DropReason::QueueFull);
        } else if is_l4s {
            self.steps.push_back(self.l4s.backlog().packets >= self.params.step_min_packets);
            self.l4s.push(segment);
        } else {
            self.classic.push(segment);
        }
    }

    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<Segment> {
        self.catch_up(context);
        loop {
            let (segment, is_l4s) = self.pop()?;
            let kept = self.judge(segment, is_l4s, context);
            let totals = &mut self.totals[usize::from(is_l4s)];
            if let Some(kept) = kept {
                totals.packets += 1;
                totals.bytes += u64::from(kept.len);
                totals.marked += u64::from(kept.is_marked());
                totals.queue_delay_us.record(context.now - kept.arrived);
                return Some(kept);
            }
            totals.dropped += 1;
        }
    }

    fn inner_queues(&self) -> Vec<(&'static str, InnerQueue)> {
        let with = |totals, lane: &Lane| InnerQueue {
            queued_packets: lane.backlog().packets as u64,
            ..totals
        };
        vec![
            ("l4s", with(self.totals[1], &self.l4s)),
            ("classic", with(self.totals[0], &self.classic)),
        ]
    }

    fn backlog(&self) -> Backlog {
        self.l4s.backlog() + self.classic.backlog()
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        self.l4s.into_iter().chain(self.classic).collect()
    }
}
