//! FQ-CoDel (RFC 8290): a queue and a CoDel for each flow.

use super::codel;
use crate::net::keys::{Read, Section, value};
use crate::net::queue::drr::Drr;
use crate::net::queue::{Backlog, Context, Discipline, Parameters, Setting};
use crate::net::wire::Segment;

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Params {
    pub codel: codel::Params,
    pub flows: usize,
    pub quantum: usize,
    pub drop_batch: usize,
}

impl Parameters for Params {
    const HELP: &str = "A queue and a CoDel for each flow, as on a Linux host";
    const DEFAULT_LIMIT: usize = 10_240;

    fn read(keys: &mut Section<'_>, setting: Setting) -> Read<Self> {
        Ok(Self {
            codel: codel::Params::read(keys, setting)?,
            flows: keys.or("flows", 1024, value::integer(1..=65_536))?,
            quantum: keys.or("quantum", setting.mtu, value::bytes(64..=1 << 20))?,
            drop_batch: keys.or("drop_batch", 64, value::integer(1..=1 << 20))?,
        })
    }

    fn build(&self, _: usize, seed: u64) -> Box<dyn Discipline> {
        Box::new(FqCodel { params: *self, drr: Drr::new(self.flows, self.quantum, seed) })
    }
}

struct FqCodel {
    params: Params,
    drr: Drr<codel::State>,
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
