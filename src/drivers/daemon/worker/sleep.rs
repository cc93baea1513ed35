//! When a worker should sleep, and for how long.

use super::devices::ReadBatch;
use crate::net::units::{Span, Time};

/// Waking for each of many small packets costs more than forwarding them, so the worker lets
/// them gather for this long, and takes them in one batch.
const BATCH_TIME: Span = Span::micros(100);
const READS_WORTH_A_NAP: usize = 4;
/// With more bytes than this in a turn, copying is the cost, and sleeping would only slow it.
const MOST_BYTES_BEFORE_A_NAP: usize = 32 << 10;

/// A core wakes slowly only from a sleep at least this long.
const LONG_SLEEP: Span = Span::micros(400);
const MOST_LEAD: Span = Span::micros(200);
/// A wake-up this late has waited for a core, and polling would only keep that from others.
const WAITED_FOR_A_CORE: Span = Span::micros(400);

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Rest {
    /// Until there is input, or this time.
    Wait(Time),
    /// Until this time, whatever arrives.
    Sleep(Time),
}

/// Sets a long timer early by the median of how late such timers ring. The worker polls through
/// what is left, so nothing leaves early.
#[derive(Default)]
pub struct SleepPolicy {
    busy_polls: bool,
    lead: Span,
    /// The long timer that was last asked for.
    alarm: Option<Time>,
}

impl SleepPolicy {
    pub fn new(busy_polls: bool) -> Self {
        Self { busy_polls, lead: Span::micros(50), alarm: None }
    }

    pub fn rest(&mut self, now: Time, deadline: Time, batch: ReadBatch) -> Rest {
        let woke_for = self.alarm.take().filter(|&alarm| alarm <= now);
        if self.busy_polls || batch.is_unfinished || deadline <= now {
            return Rest::Wait(now);
        }
        if batch.reads >= READS_WORTH_A_NAP && batch.bytes <= MOST_BYTES_BEFORE_A_NAP {
            return Rest::Sleep(now + BATCH_TIME);
        }
        if deadline == Time::NEVER {
            return Rest::Wait(deadline);
        }
        if woke_for.is_some() && deadline - now <= self.lead {
            self.alarm = woke_for;
            return Rest::Wait(now);
        }
        if deadline - now < LONG_SLEEP {
            return Rest::Wait(deadline);
        }
        let alarm = Time::ZERO + (deadline.since_start() - self.lead);
        self.alarm = Some(alarm);
        Rest::Wait(alarm)
    }

    /// Learns from a sleep that was to end at `until`.
    pub fn note_woken(&mut self, until: Time, now: Time) {
        if now - until > WAITED_FOR_A_CORE {
            self.lead = Span::ZERO;
        } else if self.alarm == Some(until) && now >= until {
            let step = self.lead / 16 + Span::micros(1);
            self.lead = if now - until > self.lead {
                (self.lead + step).min(MOST_LEAD)
            } else {
                self.lead - step
            };
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lead_settles_on_the_timers_lateness_and_the_rest_is_polled() {
        let (mut sleep, mut now) = (SleepPolicy::new(false), Time::ZERO);
        let mut sleep_late_by = |late| {
            let deadline = now + Span::millis(10);
            let Rest::Wait(alarm) = sleep.rest(now, deadline, ReadBatch::default()) else {
                panic!("a sleep")
            };
            now = alarm + Span::micros(late);
            sleep.note_woken(alarm, now);
            (deadline - alarm, sleep.rest(now, deadline, ReadBatch::default()) == Rest::Wait(now))
        };
        let (lead, _) = (0..100).map(|_| sleep_late_by(120)).last().unwrap();
        assert!((Span::micros(110)..Span::micros(130)).contains(&lead), "{lead}");
        assert!(sleep_late_by(30).1);

        sleep_late_by(2000);
        assert_eq!(sleep_late_by(30).0, Span::ZERO, "a busy machine is not polled on");
    }

    #[test]
    fn only_a_run_of_small_packets_brings_a_nap() {
        let rest = |reads, bytes| {
            let batch = ReadBatch { reads, bytes, is_unfinished: false };
            SleepPolicy::new(false).rest(Time::ZERO, Time::NEVER, batch)
        };
        assert_eq!(rest(8, 800), Rest::Sleep(Time::ZERO + BATCH_TIME));
        assert_eq!(rest(1, 100), Rest::Wait(Time::NEVER));
        assert_eq!(rest(8, 500_000), Rest::Wait(Time::NEVER));
    }
}
