//! Random early detection (Floyd and Jacobson), in its gentle form.

use crate::net::keys::{Read, Section, value};
use crate::net::queue::{Backlog, Context, Discipline, Lane, Parameters, Setting};
use crate::net::units::Time;
use crate::net::wire::{DropReason, Segment};

/// Lengths are in bytes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub min: f64,
    pub max: f64,
    /// At `max`. From there it rises to one at twice `max`.
    pub probability: f64,
    pub average_packet: f64,
    /// Packets that may arrive at once at an empty queue without the average reaching `min`.
    pub burst: f64,
    pub ecn: bool,
    /// Whether an average above `max` drops even what could be marked.
    pub harddrop: bool,
}

impl Parameters for Params {
    const HELP: &str = "Random early detection";

    fn read(keys: &mut Section<'_>, setting: Setting) -> Read<Self> {
        let bytes = || value::bytes(1..=setting.limit.bytes);
        let max = keys.or("max", setting.limit.bytes / 4, bytes())? as f64;
        let min = keys.get("min", bytes())?.map_or(max / 3.0, |min| min as f64);
        if min >= max {
            return Err(keys.fault("min", format!("must be less than `max`, which is {max} bytes")));
        }
        let average_packet = keys.or("avpkt", 1000, value::bytes(20..=65_535))? as f64;
        let burst = (2.0 * min + max) / (3.0 * average_packet);
        Ok(Self {
            min,
            max,
            probability: keys.or("probability", 0.02, value::number(0.0..=1.0))?,
            average_packet,
            burst: keys.or("burst", burst, value::number(min / average_packet..=1e9))?,
            ecn: keys.or("ecn", true, value::boolean)?,
            harddrop: keys.or("harddrop", false, value::boolean)?,
        })
    }

    fn build(&self, _: usize, _: u64) -> Box<dyn Discipline> {
        Box::new(Red::new(*self))
    }
}

pub struct Red {
    params: Params,
    weight: f64,
    lane: Lane,
    average: f64,
    /// Arrivals since the last signal.
    count: f64,
    idle_since: Option<Time>,
}

impl Red {
    pub fn new(params: Params) -> Self {
        // The greatest power of two that lets the burst through: the paper's inequality (3).
        let after_burst = |weight: f64| {
            params.burst + 1.0 + ((1.0 - weight).powf(params.burst + 1.0) - 1.0) / weight
        };
        let weights = (1..32).map(|shift| 0.5f64.powi(shift));
        let weight = weights
            .into_iter()
            .find(|&weight| after_burst(weight) < params.min / params.average_packet);
        Self {
            params,
            weight: weight.unwrap_or(0.002),
            lane: Lane::default(),
            average: 0.0,
            count: 0.0,
            idle_since: None,
        }
    }

    fn update_average(&mut self, context: &Context<'_>) {
        match self.idle_since.take() {
            // As if packets had kept arriving at an empty queue.
            Some(since) => {
                let bytes = (context.now - since).as_secs_f64() * context.rate.bytes_per_second();
                self.average *= (1.0 - self.weight).powf(bytes / self.params.average_packet);
            }
            None => self.average += self.weight * (self.lane.backlog().bytes as f64 - self.average),
        }
    }

    fn picks(&mut self, context: &mut Context<'_>) -> bool {
        let Params { min, max, probability, .. } = self.params;
        let base = match self.average {
            average if average < min => 0.0,
            average if average < max => probability * (average - min) / (max - min),
            average => probability + (1.0 - probability) * (average - max) / max,
        };
        // Counting makes the gaps between signals uniform rather than geometric.
        let is_picked = base > 0.0 && context.bernoulli(base / (1.0 - self.count * base).max(0.0));
        self.count = if is_picked || base == 0.0 { 0.0 } else { self.count + 1.0 };
        is_picked
    }
}

impl Discipline for Red {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>) {
        self.update_average(context);
        if !context.has_room(self.backlog(), &segment) {
            context.drop(segment, DropReason::QueueFull);
        } else if self.picks(context) {
            let may_mark =
                self.params.ecn && !(self.params.harddrop && self.average >= self.params.max);
            self.lane.extend(context.signal(segment, may_mark));
        } else {
            self.lane.push(segment);
        }
    }

    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<Segment> {
        if self.lane.is_empty() {
            self.idle_since.get_or_insert(context.now);
        }
        self.lane.pop()
    }

    fn backlog(&self) -> Backlog {
        self.lane.backlog()
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        self.lane.into_iter().collect()
    }
}
