//! Times numbers, from when each goes by until it is answered.

use arrayvec::ArrayVec;

use crate::net::units::{Span, Time};
use crate::net::wire::tcp::Serial;

/// Delayed ACKs and idle senders only lengthen a sample, so the least of these counts.
const SAMPLES: usize = 8;
const MOST_PENDING: usize = 10;
/// What is counted in less time than this is one burst, and gives no rate.
const SHORTEST_FOR_RATE: Span = Span::millis(2);
/// More late answers in a row than this come from a queue that grows fast, and not from a gap.
const MOST_LATE: u8 = 2;

#[derive(Default)]
pub struct Sampler {
    /// Each with the flow's count of bytes, and its time.
    pending: ArrayVec<(Serial, u32, Time), MOST_PENDING>,
    /// A receiver ACKs every second segment, so numbers are timed in pairs.
    is_half_of_pair: bool,
    /// The newest is last.
    samples: ArrayVec<Span, SAMPLES>,
    pub answered_at: Time,
    paused_until: Time,
    late_in_a_row: u8,
}

pub struct Timed {
    pub asked_at: Time,
    /// Of the count, in a second.
    pub rate: f64,
}

impl Sampler {
    /// With no `spacing`, it times one number at a time.
    pub fn note_asked(&mut self, now: Time, spacing: Option<Span>, number: Serial, count: u32) {
        let is_due = match (self.pending.last(), spacing) {
            (None, _) => now >= self.paused_until,
            (Some(_), None) => false,
            (Some(&(last, _, at)), Some(spacing)) => {
                number.is_after(last) && (self.is_half_of_pair || now - at >= spacing)
            }
        };
        if is_due && self.pending.try_push((number, count, now)).is_ok() {
            self.is_half_of_pair ^= true;
        }
    }

    /// `None` unless [`Self::latest`] is now worth reading. After a gap, that is still the old time.
    pub fn note_answered(&mut self, now: Time, answer: Serial, count: u32) -> Option<Timed> {
        let answered =
            self.pending.iter().take_while(|(asked, ..)| !asked.is_after(answer)).count();
        let (_, counted, asked_at) = self.pending.drain(..answered).next_back()?;
        let sample = now - asked_at;
        let is_late = self.latest().is_some_and(|old| sample > old + (now - self.answered_at) / 2);
        self.late_in_a_row = if is_late { self.late_in_a_row.saturating_add(1) } else { 0 };
        let is_after_gap = is_late && self.late_in_a_row <= MOST_LATE;
        self.add(now, sample);
        let rate = match sample < SHORTEST_FOR_RATE {
            true => 0.0,
            false => f64::from(count.wrapping_sub(counted)) / sample.as_secs_f64(),
        };
        (!is_after_gap).then_some(Timed { asked_at, rate })
    }

    /// For when an answer could be to a retransmission (Karn's rule).
    pub fn forget_pending(&mut self) {
        self.pending.clear();
    }

    /// It times nothing that has gone by so far, or does before `time`.
    pub fn pause_until(&mut self, time: Time) {
        self.forget_pending();
        self.paused_until = time;
    }

    pub fn add(&mut self, now: Time, sample: Span) {
        if self.samples.is_full() {
            self.samples.remove(0);
        }
        self.samples.push(sample);
        self.answered_at = now;
    }

    pub fn least(&self) -> Option<Span> {
        self.samples.iter().min().copied()
    }

    /// The lesser of the last two, so that one late answer does not count.
    pub fn latest(&self) -> Option<Span> {
        self.samples.iter().rev().take(2).min().copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_burst_gives_no_rate() {
        let rate_over = |span: Span| {
            let mut sampler = Sampler::default();
            sampler.note_asked(Time::ZERO, None, Serial(1), 0);
            sampler.note_answered(Time::ZERO + span, Serial(1), 3000).map(|timed| timed.rate)
        };
        assert_eq!([Span::micros(50), Span::millis(10)].map(rate_over), [Some(0.0), Some(3e5)]);
    }

    #[test]
    fn an_rtt_that_keeps_growing_is_not_taken_for_gaps() {
        let (mut sampler, mut now) = (Sampler::default(), Time::ZERO);
        let is_read = [40, 200, 400, 800, 1600].map(|ms| {
            sampler.note_asked(now, None, Serial(1), 0);
            now += Span::millis(ms);
            sampler.note_answered(now, Serial(1), 0).is_some()
        });
        assert_eq!(is_read, [true, false, false, true, true]);
    }
}
