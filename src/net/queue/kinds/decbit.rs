//! Marking on the average queue (Ramakrishnan and Jain, §4), with discard by priority (ATN, §2.1).

use std::collections::VecDeque;

use crate::net::keys::{Read, Section, value};
use crate::net::queue::{Backlog, Context, Discipline, Parameters, Setting};
use crate::net::wire::{DropReason, Segment};

pub const PRIORITIES: usize = 8;

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    pub priorities: [Thresholds; PRIORITIES],
    /// Marking, once begun, goes on until the average is this far below `mark_at`.
    pub hysteresis: f64,
    /// Whether a packet that cannot be marked is dropped instead.
    pub drops_non_ecn: bool,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Thresholds {
    /// Against the average, in packets.
    pub mark_at: f64,
    /// Against the number of packets waiting.
    pub discard_at: usize,
}

impl Parameters for Params {
    const HELP: &str = "Marks on the average queue, and discards by priority";

    fn read(section: &mut Section<'_>, setting: Setting) -> Read<Self> {
        let limit = setting.limit.packets;
        let common =
            read_thresholds(section, Thresholds { mark_at: 1.0, discard_at: limit }, limit)?;
        let mut priorities = [common; PRIORITIES];
        section.named_tables("priority", PRIORITIES, |name, section| {
            let Some(thresholds) =
                name.parse().ok().and_then(|class: usize| priorities.get_mut(class))
            else {
                return Err(section.whole_fault("a priority is a DSCP class, from 0 to 7"));
            };
            *thresholds = read_thresholds(section, common, limit)?;
            Ok(())
        })?;
        let hysteresis = section.or("hysteresis", 0.0, value::depth(limit))?;
        if hysteresis > 0.0 && priorities.iter().any(|thresholds| hysteresis >= thresholds.mark_at)
        {
            return Err(section.fault(
                "hysteresis",
                "must be less than every `mark_at`, or marking would never stop",
            ));
        }
        let drops_non_ecn =
            section.or("non_ecn", false, value::choice(&[("pass", false), ("drop", true)]))?;
        Ok(Self { priorities, hysteresis, drops_non_ecn })
    }

    fn build(&self, _: usize, _: u64) -> Box<dyn Discipline> {
        Box::new(Decbit {
            params: self.clone(),
            waiting: Default::default(),
            occupied: 0,
            backlog: Backlog::default(),
            arrivals: 0,
            is_marking: [false; PRIORITIES],
        })
    }

    fn discard_at(&self, segment: &Segment) -> Option<usize> {
        Some(self.priorities[segment.headers().priority()].discard_at)
    }
}

fn read_thresholds(
    section: &mut Section<'_>,
    default: Thresholds,
    limit: usize,
) -> Read<Thresholds> {
    let mark_at = section.or("mark_at", default.mark_at, value::depth(limit))?;
    let discard_at = section.or("discard_at", default.discard_at, value::whole_depth(limit))?;
    if mark_at > discard_at as f64 {
        let key = if section.has("mark_at") { "mark_at" } else { "discard_at" };
        let cause =
            format!("`mark_at` ({mark_at} packets) is above `discard_at` ({discard_at} packets)");
        return Err(section.fault(key, cause));
    }
    Ok(Thresholds { mark_at, discard_at })
}

/// Serves in order of arrival. Each priority has its own list only so that a push-out finds its
/// victim at once.
struct Decbit {
    params: Params,
    waiting: [VecDeque<(u64, Segment)>; PRIORITIES],
    /// One bit for each priority that has a segment waiting.
    occupied: u8,
    backlog: Backlog,
    arrivals: u64,
    is_marking: [bool; PRIORITIES],
}

impl Decbit {
    fn is_congested(&mut self, priority: usize, average: f64) -> bool {
        let mut threshold = self.params.priorities[priority].mark_at;
        if self.is_marking[priority] {
            threshold -= self.params.hysteresis;
        }
        self.is_marking[priority] = average >= threshold;
        self.is_marking[priority]
    }

    /// Drops the newest segment of the lowest priority, if that is below `priority`.
    fn push_out_below(&mut self, priority: usize, context: &mut Context<'_>) -> bool {
        let lowest = self.occupied.trailing_zeros() as usize;
        let victim = (lowest < priority).then(|| self.take(lowest, VecDeque::pop_back));
        victim.flatten().map(|victim| context.drop(victim, DropReason::PushedOut)).is_some()
    }

    fn take(
        &mut self,
        priority: usize,
        pop: impl FnOnce(&mut VecDeque<(u64, Segment)>) -> Option<(u64, Segment)>,
    ) -> Option<Segment> {
        let (_, segment) = pop(self.waiting.get_mut(priority)?)?;
        if self.waiting[priority].is_empty() {
            self.occupied &= !(1 << priority);
        }
        self.backlog -= Backlog::of(&segment);
        Some(segment)
    }
}

impl Discipline for Decbit {
    fn enqueue(&mut self, mut segment: Segment, context: &mut Context<'_>) {
        let priority = segment.headers().priority();
        if self.is_congested(priority, context.average()) {
            if self.params.drops_non_ecn {
                let Some(marked) = context.signal(segment, true) else { return };
                segment = marked;
            } else {
                segment.mark();
            }
        }

        let discard_at = self.params.priorities[priority].discard_at;
        if discard_at < context.limit.packets
            && self.backlog.packets >= discard_at
            && !self.push_out_below(priority, context)
        {
            return context.drop(segment, DropReason::Threshold);
        }
        while !context.has_room(self.backlog, &segment) {
            if !self.push_out_below(priority, context) {
                return context.drop(segment, DropReason::QueueFull);
            }
        }

        self.backlog += Backlog::of(&segment);
        self.occupied |= 1 << priority;
        self.waiting[priority].push_back((self.arrivals, segment));
        self.arrivals += 1;
    }

    fn dequeue(&mut self, _: &mut Context<'_>) -> Option<Segment> {
        let oldest = if self.occupied.count_ones() <= 1 {
            self.occupied.trailing_zeros() as usize
        } else {
            let heads = self.waiting.iter().zip(0..);
            let heads = heads.filter_map(|(list, priority)| Some((list.front()?.0, priority)));
            heads.min()?.1
        };
        self.take(oldest, VecDeque::pop_front)
    }

    fn backlog(&self) -> Backlog {
        self.backlog
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        let mut all: Vec<_> = self.waiting.into_iter().flatten().collect();
        all.sort_by_key(|(arrival, _)| *arrival);
        all.into_iter().map(|(_, segment)| segment).collect()
    }
}
