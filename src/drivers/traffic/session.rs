//! The clock of a live sender or receiver: its intervals, and its end.

use std::io;
use std::os::fd::AsFd;

use crate::net::units::{Span, Time};
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;

const STOP: usize = 0;
const SOCKET: usize = 1;

pub struct Session {
    clock: Clock,
    poller: Poller,
    _stop: Box<dyn AsFd>,
    ready: Vec<usize>,
    interval: Span,
    next_report: Time,
    end: Time,
}

pub struct Turn {
    pub now: Time,
    pub is_report_due: bool,
    pub is_last: bool,
}

impl Session {
    /// It ends after `duration`, or as soon as `stop` is readable.
    pub fn start(
        duration: Option<Span>,
        interval: Span,
        stop: impl AsFd + 'static,
    ) -> io::Result<Self> {
        let clock = Clock::start();
        let poller = Poller::new(clock)?;
        poller.add(&stop, STOP)?;
        let end = duration.map_or(Time::NEVER, |duration| Time::ZERO + duration);
        let (ready, next_report) = (Vec::new(), Time::ZERO + interval);
        Ok(Self { clock, poller, _stop: Box::new(stop), ready, interval, next_report, end })
    }

    pub fn clock(&self) -> Clock {
        self.clock
    }

    pub fn watch(&self, socket: impl AsFd) -> io::Result<()> {
        self.poller.add(socket, SOCKET)
    }

    /// Waits for input, for `deadline`, or for the session's own next event.
    pub fn wait(&mut self, deadline: Time) -> io::Result<Turn> {
        self.poller.wait(deadline.min(self.next_report).min(self.end), &mut self.ready)?;
        let now = self.clock.now();
        let is_last = now >= self.end || self.ready.contains(&STOP);
        let is_report_due = is_last || now >= self.next_report;
        while self.next_report <= now {
            self.next_report += self.interval;
        }
        Ok(Turn { now, is_report_due, is_last })
    }
}
