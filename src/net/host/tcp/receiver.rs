//! The receiver: delayed and selective ACKs, and the echo of ECN.

use std::collections::BTreeMap;
use std::ops::Range;

use arrayvec::ArrayVec;

use super::rtt::LEAST_ALLOWANCE;
use super::{Ack, Data, MOST_BLOCKS, is_before, timestamp_of};
use crate::net::units::{Span, Time};

const DELAY: Span = Span::millis(40);
/// So many segments are answered one by one at the start, and after a silence or a duplicate.
const QUICK_ACKS: u32 = 16;
const QUICK_ACKS_AFTER_CE: u32 = 2;

#[derive(Default)]
pub struct Receiver {
    expected: u64,
    answered: u64,
    /// The ends of the runs beyond a gap, by their starts.
    held: BTreeMap<u64, u64>,
    /// A segment in each of the runs that grew last, the latest first.
    recent: ArrayVec<u64, MOST_BLOCKS>,
    duplicate: Option<u64>,
    quick_acks: u32,
    last_arrival: Option<Time>,
    due: Option<Time>,
    echoes_ce: bool,
    echo: u32,
}

impl Receiver {
    pub fn expected(&self) -> u64 {
        self.expected
    }

    /// Returns whether the segment was new.
    pub fn take(&mut self, now: Time, data: &Data, is_marked: bool) -> bool {
        if self.last_arrival.replace(now).is_none_or(|last| now - last > LEAST_ALLOWANCE) {
            self.quick_acks = QUICK_ACKS;
        }
        // RFC 7323 §4.3: the echo is of the earliest segment that has not been answered.
        if data.sequence <= self.answered && !is_before(data.timestamp, self.echo) {
            self.echo = data.timestamp;
        }
        self.echoes_ce &= !data.has_cwr;
        if is_marked && !std::mem::replace(&mut self.echoes_ce, true) {
            self.quick_acks = self.quick_acks.max(QUICK_ACKS_AFTER_CE);
        }
        let is_out_of_turn = data.sequence != self.expected || !self.held.is_empty();
        let is_new = data.sequence >= self.expected && self.run_of(data.sequence).is_none();
        if is_new {
            self.hold(data.sequence);
        } else {
            (self.duplicate, self.quick_acks) = (Some(data.sequence), QUICK_ACKS);
        }
        let is_urgent = is_out_of_turn
            || data.has_cwr
            || self.quick_acks > 0
            || self.expected > self.answered + 1;
        self.due = Some(if is_urgent { now } else { self.due.unwrap_or(now + DELAY) });
        is_new
    }

    pub fn deadline(&self) -> Time {
        self.due.unwrap_or(Time::NEVER)
    }

    /// The window is left for the caller to set.
    pub fn poll_ack(&mut self, now: Time) -> Option<Ack> {
        self.due.take_if(|due| *due <= now)?;
        (self.answered, self.quick_acks) = (self.expected, self.quick_acks.saturating_sub(1));
        let duplicate = self.duplicate.take();
        let mut runs = ArrayVec::<Range<u64>, { MOST_BLOCKS + 1 }>::new();
        for run in
            duplicate.iter().chain(&self.recent).filter_map(|&sequence| self.run_of(sequence))
        {
            if !runs.contains(&run) {
                runs.push(run);
            }
        }
        let blocks = duplicate.map(|sequence| sequence..sequence + 1).into_iter().chain(runs);
        Some(Ack {
            cumulative: self.expected,
            blocks: blocks.take(MOST_BLOCKS).collect(),
            window: 0,
            has_ece: self.echoes_ce,
            timestamp: timestamp_of(now),
            echo: self.echo,
        })
    }

    fn run_of(&self, sequence: u64) -> Option<Range<u64>> {
        let (&start, &end) = self.held.range(..=sequence).next_back()?;
        (sequence < end).then_some(start..end)
    }

    fn hold(&mut self, sequence: u64) {
        let end = self.held.remove(&(sequence + 1)).unwrap_or(sequence + 1);
        if sequence == self.expected {
            self.expected = end;
            return self.recent.retain(|other| *other >= end);
        }
        let start = self.run_of(sequence - 1).map_or(sequence, |before| before.start);
        self.held.insert(start, end);
        self.recent.retain(|other| !(start..end).contains(other));
        self.recent.truncate(MOST_BLOCKS - 1);
        self.recent.insert(0, sequence);
    }
}
