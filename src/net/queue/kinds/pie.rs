//! PIE (RFC 8033): a proportional-integral controller of the probability of a signal on arrival.

use crate::net::keys::{Read, Section, value};
use crate::net::queue::keys::{period, time};
use crate::net::queue::ticker::Ticker;
use crate::net::queue::{Backlog, Context, Discipline, Lane, Parameters, Setting};
use crate::net::units::Span;
use crate::net::wire::{DropReason, Segment};

const MAX_BURST: Span = Span::millis(150);
/// Above this probability a mark is no longer trusted to be heeded (§5.1).
const MOST_FOR_MARKING: f64 = 0.1;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub target: Span,
    pub update_period: Span,
    /// In hertz.
    pub alpha: f64,
    pub beta: f64,
    pub ecn: bool,
    /// Whether a shorter packet is less likely to be picked.
    pub bytemode: bool,
}

impl Parameters for Params {
    const HELP: &str = "Holds the delay at a target, by the probability of a signal";

    fn read(keys: &mut Section<'_>, _: Setting) -> Read<Self> {
        // Linux counts both gains in sixteenths of a hertz.
        let mut gain = |key, default| Ok(keys.or(key, default, value::number(0.0..=32.0))? / 16.0);
        Ok(Self {
            alpha: gain("alpha", 2.0)?,
            beta: gain("beta", 20.0)?,
            target: keys.or("target", Span::millis(15), time)?,
            update_period: keys.or("tupdate", Span::millis(15), period)?,
            ecn: keys.or("ecn", true, value::boolean)?,
            bytemode: keys.or("bytemode", false, value::boolean)?,
        })
    }

    fn build(&self, _: usize, _: u64) -> Box<dyn Discipline> {
        Box::new(Pie {
            params: *self,
            lane: Lane::default(),
            ticker: Ticker::new(self.update_period),
            probability: 0.0,
            accumulated: 0.0,
            delay: Span::ZERO,
            old_delay: Span::ZERO,
            burst_allowance: MAX_BURST,
        })
    }
}

struct Pie {
    params: Params,
    lane: Lane,
    ticker: Ticker,
    probability: f64,
    /// The probabilities of the packets let through since the last signal (§5.4).
    accumulated: f64,
    delay: Span,
    old_delay: Span,
    burst_allowance: Span,
}

impl Pie {
    fn catch_up(&mut self, context: &Context<'_>) {
        while self.ticker.tick(context.now).is_some() {
            self.update(context.at_least_a_packet(self.params.target));
        }
    }

    /// §4.2, with the cap of §5.5.
    fn update(&mut self, target: Span) {
        let delay = if self.lane.is_empty() { Span::ZERO } else { self.delay };
        let [now, before, aim] = [delay, self.old_delay, target].map(Span::as_secs_f64);
        let mut change = self.params.alpha * (now - aim) + self.params.beta * (now - before);
        let scales =
            [(1e-6, 2048.0), (1e-5, 512.0), (1e-4, 128.0), (1e-3, 32.0), (1e-2, 8.0), (1e-1, 2.0)];
        match scales.iter().find(|(below, _)| self.probability < *below) {
            Some((_, divisor)) => change /= divisor,
            None => change = change.min(0.02),
        }
        self.probability = (self.probability + change).clamp(0.0, 1.0);
        if now == 0.0 && before == 0.0 {
            self.probability *= 0.98;
        }
        let is_calm = self.probability == 0.0 && delay.max(self.old_delay) < target / 2;
        self.burst_allowance =
            if is_calm { MAX_BURST } else { self.burst_allowance - self.params.update_period };
        self.old_delay = delay;
    }

    /// §4.1, with the spacing of §5.4.
    fn picks(&mut self, segment: &Segment, context: &mut Context<'_>) -> bool {
        let is_mild = self.old_delay < context.at_least_a_packet(self.params.target) / 2
            && self.probability < 0.2;
        if self.burst_allowance > Span::ZERO
            || is_mild
            || self.lane.backlog().bytes <= 2 * context.mtu
        {
            return false;
        }
        let weight =
            if self.params.bytemode { f64::from(segment.len) / context.mtu as f64 } else { 1.0 };
        let probability = self.probability * weight;
        self.accumulated = if probability == 0.0 { 0.0 } else { self.accumulated + probability };
        self.accumulated >= 8.5 || (self.accumulated >= 0.85 && context.bernoulli(probability))
    }
}

impl Discipline for Pie {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>) {
        self.catch_up(context);
        if !context.has_room(self.backlog(), &segment) {
            self.accumulated = 0.0;
            context.drop(segment, DropReason::QueueFull);
        } else if !self.picks(&segment, context) {
            self.lane.push(segment);
        } else {
            self.accumulated = 0.0;
            self.lane.extend(
                context.signal(segment, self.params.ecn && self.probability <= MOST_FOR_MARKING),
            );
        }
    }

    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<Segment> {
        self.catch_up(context);
        self.lane.pop().inspect(|segment| self.delay = context.now - segment.arrived)
    }

    fn backlog(&self) -> Backlog {
        self.lane.backlog()
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        self.lane.into_iter().collect()
    }
}
