//! Waiting for descriptors or a deadline, to the nanosecond.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};
use nix::sys::timerfd::{ClockId, Expiration, TimerFd, TimerFlags, TimerSetTimeFlags};

use super::clock::Clock;
use crate::net::units::Time;

const TIMER: u64 = u64::MAX;

/// Uses a timerfd, since Linux lets a poll's own timeout run a thousandth late.
pub struct Poller {
    epoll: Epoll,
    timer: TimerFd,
    armed_for: Time,
    clock: Clock,
    events: [EpollEvent; 64],
}

impl Poller {
    pub fn new(clock: Clock) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        let timer = TimerFd::new(ClockId::CLOCK_MONOTONIC, TimerFlags::TFD_CLOEXEC)?;
        // Edge-triggered, so that an expiry need not be read to be forgotten.
        epoll.add(&timer, EpollEvent::new(EpollFlags::EPOLLIN | EpollFlags::EPOLLET, TIMER))?;
        Ok(Self { epoll, timer, armed_for: Time::NEVER, clock, events: [EpollEvent::empty(); 64] })
    }

    pub fn add(&self, source: impl AsFd, token: usize) -> io::Result<()> {
        Ok(self.epoll.add(source, EpollEvent::new(EpollFlags::EPOLLIN, token as u64))?)
    }

    pub fn remove(&self, source: impl AsFd) {
        // It fails only for one that is not there.
        let _ = self.epoll.delete(source);
    }

    /// As [`Self::add`], for a source that is ready when it can be written to.
    pub fn add_writable(&self, source: impl AsFd, token: usize) -> io::Result<()> {
        Ok(self.epoll.add(source, EpollEvent::new(EpollFlags::EPOLLOUT, token as u64))?)
    }

    /// As [`Self::add`], for a source that is always readable, and has urgent data when it has news.
    pub fn add_urgent(&self, source: impl AsFd, token: usize) -> io::Result<()> {
        Ok(self.epoll.add(source, EpollEvent::new(EpollFlags::EPOLLPRI, token as u64))?)
    }

    /// Waits until a source is readable or `deadline` comes, and lists the readable in `ready`.
    /// It may return early with none.
    pub fn wait(&mut self, deadline: Time, ready: &mut Vec<usize>) -> io::Result<()> {
        let now = self.clock.now();
        let timeout = if deadline <= now {
            EpollTimeout::ZERO
        } else {
            // Setting a timer is dear in a virtual machine, so one that rings early is left be.
            if deadline != Time::NEVER && (deadline < self.armed_for || self.armed_for <= now) {
                let expiry = Expiration::OneShot(self.clock.absolute(deadline));
                self.timer.set(expiry, TimerSetTimeFlags::TFD_TIMER_ABSTIME)?;
                self.armed_for = deadline;
            }
            EpollTimeout::NONE
        };
        let count = match self.epoll.wait(&mut self.events, timeout) {
            Err(Errno::EINTR) => 0,
            result => result?,
        };
        let tokens = self.events[..count].iter().map(EpollEvent::data);
        ready.clear();
        ready.extend(tokens.filter(|&token| token != TIMER).map(|token| token as usize));
        Ok(())
    }
}

/// Readable while one of its sources is, so that one poller can wait for another.
impl AsFd for Poller {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.epoll.0.as_fd()
    }
}
