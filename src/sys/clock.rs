//! The monotonic clock, as the core's [`Time`].

use std::time::Duration;

use nix::sys::time::TimeSpec;
use nix::time::{ClockId, ClockNanosleepFlags, clock_gettime, clock_nanosleep};

use crate::net::units::Time;

#[derive(Clone, Copy, Debug)]
pub struct Clock {
    start: Duration,
}

impl Clock {
    pub fn start() -> Self {
        Self { start: monotonic() }
    }

    pub fn now(&self) -> Time {
        Time::ZERO + monotonic().saturating_sub(self.start).into()
    }

    /// It may return early.
    pub fn sleep_until(&self, time: Time) {
        let (clock, flags) = (ClockId::CLOCK_MONOTONIC, ClockNanosleepFlags::TIMER_ABSTIME);
        let _ = clock_nanosleep(clock, flags, &self.absolute(time));
    }

    /// A time as the kernel's timers take it.
    pub fn absolute(&self, time: Time) -> TimeSpec {
        (self.start + time.since_start().into()).into()
    }
}

fn monotonic() -> Duration {
    clock_gettime(ClockId::CLOCK_MONOTONIC).expect("Linux always has a monotonic clock").into()
}
