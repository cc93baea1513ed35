//! FQ-CoDel (RFC 8290): a queue and a CoDel for each flow.

use super::drr::Drr;
use super::{Backlog, Context, Discipline, codel};
use crate::wire::Segment;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub codel: codel::Params,
    pub flows: usize,
    pub quantum: usize,
    pub drop_batch: usize,
}

pub struct FqCodel {
    params: Params,
    drr: Drr<codel::State>,
}

impl FqCodel {
    pub fn new(params: Params, seed: u64) -> Self {
        Self { params, drr: Drr::new(params.flows, params.quantum, seed) }
    }
}

impl Discipline for FqCodel {
    fn enqueue(&mut self, segment: Segment, context: &mut Context<'_>) {
        let (_, index) = self.drr.hash(&segment);
        let queue = &mut self.drr.queues[index];
        if !queue.is_listed() {
            queue.state.note_empty();
        }
        self.drr.push(index, segment);
        self.drr.shed_overflow(self.params.drop_batch, context, codel::State::note_overflow);
    }

    fn dequeue(&mut self, context: &mut Context<'_>) -> Option<Segment> {
        loop {
            let index = self.drr.turn()?;
            let segment = self.drr.pop(index)?;
            // The whole port's backlog, as on Linux: one flow's last packet may still be signalled.
            let backlog = self.drr.backlog();
            let queue = &mut self.drr.queues[index];
            let kept = queue.state.judge(segment, backlog, &self.params.codel, context);
            if queue.backlog().packets == 0 && (kept.is_none() || backlog.packets == 0) {
                queue.state.note_empty();
            }
            if let Some(segment) = kept {
                queue.deficit -= i64::from(segment.len);
                return Some(segment);
            }
        }
    }

    fn backlog(&self) -> Backlog {
        self.drr.backlog()
    }

    fn into_segments(self: Box<Self>) -> Vec<Segment> {
        self.drr.into_segments()
    }
}
