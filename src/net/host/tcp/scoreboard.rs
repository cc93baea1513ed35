//! What became of each segment: selective ACK, RACK (RFC 8985) and the delivery rate.

use std::collections::{BTreeSet, VecDeque};
use std::ops::Range;

use arrayvec::ArrayVec;

use super::rtt::RttEstimator;
use super::{Ack, MOST_BLOCKS};
use crate::net::units::{Span, Time};

const DUPLICATE_THRESHOLD: u32 = 3;
/// A wider allowance for reordering lasts for so many recoveries.
const PERSISTENCE: u32 = 16;

#[derive(Clone, Copy, PartialEq)]
enum Fate {
    InFlight,
    Lost,
    Held,
}

/// Of a segment's latest transmission.
#[derive(Clone, Copy)]
struct Segment {
    fate: Fate,
    is_retransmission: bool,
    number: u64,
    at: Time,
    before: Progress,
}

/// How far delivery had come.
#[derive(Clone, Copy, Default)]
struct Progress {
    delivered: u64,
    at: Time,
    /// When the segment that was last delivered had been sent.
    sent_at: Time,
}

/// What one ACK showed.
#[derive(Clone, Copy, Default)]
pub struct AckSummary {
    pub has_advanced: bool,
    pub delivered: u32,
    /// Of the oldest and of the latest segment that it covers, unless they were retransmissions.
    pub rtts: Option<[Span; 2]>,
    /// The count of deliveries when that latest one was sent, and the segments a second since.
    pub rate: Option<(u64, f64)>,
}

#[derive(Default)]
pub struct Scoreboard {
    pub unacked: u64,
    pub in_flight: u32,
    pub retransmissions_in_flight: u32,
    pub has_seen_reordering: bool,
    segments: VecDeque<Segment>,
    /// Each transmission's segment and number, from the oldest that may still be in flight.
    in_order_sent: VecDeque<(u64, u64)>,
    sent: u64,
    lost: BTreeSet<u64>,
    held: u32,
    last_blocks: ArrayVec<Range<u64>, MOST_BLOCKS>,
    highest_delivered: u64,
    progress: Progress,
    /// The number and the RTT of the latest transmission to have been delivered.
    rack: (u64, Span),
    /// Further quarters of an RTT to allow, until when no more are added, and for how long they last.
    widenings: u32,
    widened_until: u64,
    persistence: u32,
}

impl Scoreboard {
    pub fn next(&self) -> u64 {
        self.unacked + self.segments.len() as u64
    }

    pub fn delivered(&self) -> u64 {
        self.progress.delivered
    }

    pub fn first_lost(&self) -> Option<u64> {
        self.lost.first().copied()
    }

    pub fn oldest_sent_at(&self) -> Option<Time> {
        self.segments.front().map(|oldest| oldest.at)
    }

    pub fn last_in_flight(&self) -> Option<u64> {
        Some(
            self.unacked
                + self.segments.iter().rposition(|segment| segment.fate == Fate::InFlight)? as u64,
        )
    }

    pub fn note_sent(&mut self, now: Time, sequence: u64) {
        if self.segments.is_empty() {
            (self.progress.at, self.progress.sent_at) = (now, now);
        }
        self.sent += 1;
        let is_retransmission = sequence < self.next();
        let segment = Segment {
            fate: Fate::InFlight,
            is_retransmission,
            number: self.sent,
            at: now,
            before: self.progress,
        };
        if is_retransmission {
            self.set_fate(sequence, Fate::Lost);
            self.lost.remove(&sequence);
            self.segments[(sequence - self.unacked) as usize] = segment;
        } else {
            self.segments.push_back(segment);
        }
        self.in_order_sent.push_back((sequence, self.sent));
        self.in_flight += 1;
        self.retransmissions_in_flight += u32::from(is_retransmission);
    }

    pub fn take(&mut self, now: Time, ack: &Ack, least_rtt: Span) -> AckSummary {
        let (mut summary, mut latest) = (AckSummary::default(), None::<Segment>);
        let (known, highest) =
            (std::mem::replace(&mut self.last_blocks, ack.blocks.clone()), self.highest_delivered);
        for block in std::iter::once(0..ack.cumulative).chain(ack.blocks.iter().cloned()) {
            let mut sequence = block.start.max(self.unacked);
            while sequence < block.end.min(self.next()) {
                // Each ACK repeats most of the one before.
                if let Some(old) = known.iter().find(|old| old.contains(&sequence)) {
                    sequence = old.end;
                    continue;
                }
                let segment = self.set_fate(sequence, Fate::Held);
                sequence += 1;
                if segment.fate == Fate::Held {
                    continue;
                }
                let rtt = now - segment.at;
                summary.delivered += 1;
                self.highest_delivered = self.highest_delivered.max(sequence);
                if !segment.is_retransmission {
                    self.has_seen_reordering |= sequence < highest;
                    let [longest, shortest] = summary.rtts.unwrap_or([rtt; 2]);
                    summary.rtts = Some([longest.max(rtt), shortest.min(rtt)]);
                }
                // So prompt an answer to a retransmission must be to the original.
                if segment.number > self.rack.0 && (!segment.is_retransmission || rtt >= least_rtt)
                {
                    self.rack = (segment.number, rtt);
                }
                latest = latest.filter(|latest| latest.number > segment.number).or(Some(segment));
            }
        }
        while self.unacked < ack.cumulative && self.segments.pop_front().is_some() {
            (self.unacked, self.held, summary.has_advanced) =
                (self.unacked + 1, self.held - 1, true);
        }
        if ack.reports_duplicate() && self.delivered() >= self.widened_until {
            (self.widenings, self.persistence) = (self.widenings + 1, PERSISTENCE);
            self.widened_until = self.delivered() + u64::from(self.in_flight) + 1;
        }
        if let Some(Segment { at, before, .. }) = latest {
            self.progress = Progress {
                delivered: self.delivered() + u64::from(summary.delivered),
                at: now,
                sent_at: at,
            };
            let interval = (at - before.sent_at).max(now - before.at);
            let rate = (self.delivered() - before.delivered) as f64 / interval.as_secs_f64();
            summary.rate =
                (interval >= least_rtt && rate.is_finite()).then_some((before.delivered, rate));
        }
        summary
    }

    /// Returns how many it found lost, and when the next may prove so.
    pub fn find_losses(
        &mut self,
        now: Time,
        rtt: &RttEstimator,
        is_recovering: bool,
    ) -> (u32, Option<Time>) {
        let is_strict =
            !self.has_seen_reordering && (is_recovering || self.held >= DUPLICATE_THRESHOLD);
        let allowance = match is_strict {
            true => Span::ZERO,
            false => (rtt.least / 4 * u64::from(1 + self.widenings)).min(rtt.smoothed()),
        };
        let mut found = 0;
        while let Some(&(sequence, number)) =
            self.in_order_sent.front().filter(|(_, number)| *number <= self.rack.0)
        {
            let segment = sequence.checked_sub(self.unacked).map(|at| self.segments[at as usize]);
            if let Some(segment) =
                segment.filter(|it| it.number == number && it.fate == Fate::InFlight)
            {
                let due = segment.at + self.rack.1 + allowance;
                if due > now {
                    return (found, Some(due));
                }
                self.set_fate(sequence, Fate::Lost);
                found += 1;
            }
            self.in_order_sent.pop_front();
        }
        (found, None)
    }

    pub fn note_recovery(&mut self) {
        self.persistence = self.persistence.saturating_sub(1);
        if self.persistence == 0 {
            self.widenings = 0;
        }
    }

    /// After a timeout.
    pub fn give_all_up(&mut self) {
        for sequence in self.unacked..self.next() {
            if self.segments[(sequence - self.unacked) as usize].fate == Fate::InFlight {
                self.set_fate(sequence, Fate::Lost);
            }
        }
    }

    /// After a false alarm.
    pub fn take_losses_back(&mut self) {
        for sequence in std::mem::take(&mut self.lost) {
            let number = self.set_fate(sequence, Fate::InFlight).number;
            let place = self.in_order_sent.partition_point(|(_, other)| *other < number);
            self.in_order_sent.insert(place, (sequence, number));
        }
    }

    /// Returns the segment as it was.
    fn set_fate(&mut self, sequence: u64, fate: Fate) -> Segment {
        let place = (sequence - self.unacked) as usize;
        let old = self.segments[place];
        self.segments[place].fate = fate;
        for (fate, step) in [(old.fate, -1), (fate, 1)] {
            match fate {
                Fate::InFlight => {
                    self.in_flight = self.in_flight.wrapping_add_signed(step);
                    self.retransmissions_in_flight = self
                        .retransmissions_in_flight
                        .wrapping_add_signed(step * i32::from(old.is_retransmission));
                }
                Fate::Held => self.held = self.held.wrapping_add_signed(step),
                Fate::Lost if step > 0 => _ = self.lost.insert(sequence),
                Fate::Lost => _ = self.lost.remove(&sequence),
            }
        }
        old
    }
}
