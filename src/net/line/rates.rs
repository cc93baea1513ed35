//! A line whose rate follows a trace. A packet is sent bit by bit, at each rate in turn.

use super::Steps;
use crate::net::units::{Rate, Span};

/// Bits a second times nanoseconds, so that no rounding adds up.
type Work = u128;
const WORK_PER_BYTE: Work = 8_000_000_000;

#[derive(Debug, PartialEq, Eq)]
pub struct Rates {
    /// In bits a second, which may be none.
    steps: Steps<u64>,
    /// What the line can have done by the end of each.
    done: Vec<Work>,
}

impl Rates {
    /// `None` if its mean is under a bit a second.
    pub fn new(steps: Steps<u64>) -> Option<Self> {
        let steps_done = (0..steps.count()).scan(0, |done, place| {
            let (start, end, rate) = steps.step(place);
            *done += Work::from(rate) * Work::from((end - start).as_nanos());
            Some(*done)
        });
        let rates = Self { done: steps_done.collect(), steps };
        (rates.per_period() >= rates.period()).then_some(rates)
    }

    pub fn mean_rate(&self) -> Rate {
        Rate::bits_per_second((self.per_period() / self.period()) as u64)
    }

    /// The time that so many bytes take at the mean rate.
    pub fn mean_time_for(&self, len: u32) -> Span {
        self.mean_time_of(Work::from(len) * WORK_PER_BYTE)
    }

    /// All that it could have sent by `time`, as time at the mean rate.
    pub fn offered(&self, time: Span) -> Span {
        self.mean_time_of(self.done_by(time))
    }

    /// The first moment from `time` on with a rate.
    pub fn next_opportunity(&self, time: Span) -> Span {
        match self.steps.at(time) {
            0 => self.time_of(self.done_by(time) + 1) - Span::nanos(1),
            _ => time,
        }
    }

    /// When a packet that is ready at `time` has been sent. `done` is how far the last one came.
    pub fn send(&self, done: &mut Work, time: Span, len: u32) -> Span {
        // The last one ended within the nanosecond before, unless the line has been idle.
        if *done <= self.done_by(time - Span::nanos(1)) {
            *done = self.done_by(time);
        }
        *done += Work::from(len) * WORK_PER_BYTE;
        self.time_of(*done).max(time)
    }

    fn done_by(&self, time: Span) -> Work {
        let (time, place) = (Work::from(time.as_nanos()), self.steps.place_of(time));
        let (_, end, rate) = self.steps.step(place);
        let left = Work::from(end.as_nanos()) - time % self.period();
        time / self.period() * self.per_period() + self.done[place] - left * Work::from(rate)
    }

    /// The first nanosecond by which so much, which is more than nothing, is done.
    fn time_of(&self, work: Work) -> Span {
        let periods = (work - 1) / self.per_period();
        let within = work - periods * self.per_period();
        let place = self.done.partition_point(|&done| done < within);
        let (_, end, rate) = self.steps.step(place);
        let spare = (self.done[place] - within) / Work::from(rate);
        let nanos = periods * self.period() + Work::from(end.as_nanos()) - spare;
        Span::nanos(nanos.try_into().unwrap_or(u64::MAX))
    }

    fn mean_time_of(&self, work: Work) -> Span {
        self.steps.period().scaled(work as f64 / self.per_period() as f64)
    }

    fn period(&self) -> Work {
        self.steps.period().as_nanos().into()
    }

    fn per_period(&self) -> Work {
        self.done[self.done.len() - 1]
    }
}
