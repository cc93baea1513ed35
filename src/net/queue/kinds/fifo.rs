//! First in, first out, with no signal but loss.

use crate::net::keys::{Read, Section, value};
use crate::net::queue::{Backlog, Context, Discipline, Lane, Parameters, Setting};
use crate::net::wire::{DropReason, Segment};

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Params {
    /// Whether a full queue drops its oldest segment instead of the arrival.
    pub drops_head: bool,
}

impl Parameters for Params {
    const HELP: &str = "First in, first out, with no signal but loss";

    fn read(section: &mut Section<'_>, _: Setting) -> Read<Self> {
        let drops_head =
            section.or("drop", false, value::choice(&[("tail", false), ("head", true)]))?;
        Ok(Self { drops_head })
    }

    fn build(&self, _: usize, _: u64) -> Box<dyn Discipline> {
        Box::new(Fifo { params: *self, lane: Lane::default() })
    }
}

struct Fifo {
    params: Params,
    lane: Lane,
}

impl Discipline for Fifo {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>) {
        while !context.has_room(self.backlog(), &segment) {
            match self.params.drops_head.then(|| self.lane.pop()).flatten() {
                Some(head) => context.drop(head, DropReason::QueueFull),
                None => return context.drop(segment, DropReason::QueueFull),
            }
        }
        self.lane.push(segment);
    }

    fn dequeue(&mut self, _: &mut Context<'_>) -> Option<Segment> {
        self.lane.pop()
    }

    fn backlog(&self) -> Backlog {
        self.lane.backlog()
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        self.lane.into_iter().collect()
    }
}
