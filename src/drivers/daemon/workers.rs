//! The workers, as the control side sees them.

use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use crossbeam_channel::{Receiver, TryRecvError, bounded};
use nix::sys::eventfd::EventFd;

use super::worker::{Command, Event, Mailbox, Worker};
use crate::config::Tuning;
use crate::drivers::endpoint::opened::PortIo;
use crate::drivers::failure::Failure;
use crate::net::router::stats::{Listing, PortStats, WorkerStats};
use crate::net::router::{Plan, PortId, Shard, Snapshot};
use crate::net::units::Span;
use crate::sys::clock::Clock;
use crate::sys::packet_io::PacketIo;
use crate::sys::{self, descriptors, privilege, thread as this_thread};

const REPLY_TIMEOUT: Duration = Duration::from_secs(4);

/// Dropping it stops the workers, which closes their devices.
pub struct Workers {
    pub seed: u64,
    clock: Clock,
    mailboxes: Arc<[Mailbox]>,
    threads: Vec<JoinHandle<Option<Vec<PacketIo>>>>,
}

impl Workers {
    /// The workers have no ports until [`Self::commit`]. They ring `news` when they have an event.
    pub fn start(tuning: &Tuning, news: &Arc<EventFd>, failure: &Failure) -> Result<Self> {
        // One that is drawn must be one that could be written.
        let seed = tuning.seed.map_or_else(|| sys::random_seed().map(|seed| seed >> 11), Ok)?;
        let clock = Clock::start();
        let count = tuning.workers;
        let mailboxes =
            (0..count).map(|_| Mailbox::new(count > 1, news.clone())).collect::<Result<_, _>>()?;
        let mut workers = Self { seed, clock, mailboxes, threads: Vec::new() };
        for index in 0..count {
            let (tuning, mailboxes) = (tuning.clone(), workers.mailboxes.clone());
            let work = move || {
                this_thread::tighten_timers()?;
                // This is the thread that reads strangers' packets, and it needs no privilege.
                privilege::keep_only(&[])?;
                let worker = Worker::new(Shard { index, count }, &tuning, seed, clock, mailboxes)?;
                Ok(worker.run()?)
            };
            let (failure, builder) =
                (failure.clone(), thread::Builder::new().name("knee-worker".into()));
            workers.threads.push(builder.spawn(move || failure.guard("a worker", work))?);
        }
        for (index, &cpu) in tuning.cpus.iter().enumerate() {
            workers
                .ask(index, move |_| this_thread::pin_to(cpu))?
                .with_context(|| format!("cannot run on CPU {cpu}"))?;
        }
        Ok(workers)
    }

    /// Has every worker get ready for `plan`. If this fails, they all go on as before, even one
    /// that comes to the request later.
    pub fn prepare(&self, plan: &Arc<Plan>) -> Result<()> {
        let plan = plan.clone();
        self.ask_all(move |worker| worker.network.prepare(&plan)).map(drop)
    }

    /// Puts a prepared plan into effect, with the `devices` of its new ports. That cannot fail: a
    /// worker that is held up does it before anything else that it is asked.
    ///
    /// Returns the ports whose delays are being eased in, as far as the workers say in time.
    pub fn commit(
        &self,
        plan: &Arc<Plan>,
        mut devices: Vec<(PortId, PortIo)>,
    ) -> Vec<(PortId, Span)> {
        let send = |index| {
            let own = devices.extract_if(.., |(port, _)| self.owner_of(*port) == index);
            let (own, plan) = (own.collect(), plan.clone());
            self.send(index, move |worker| worker.reconfigure(&plan, own))
        };
        let answers: Vec<_> = (0..self.threads.len()).map(send).collect();
        let (easing, retired): (Vec<_>, Vec<_>) = answers.iter().flat_map(await_answer).unzip();
        descriptors::close_together(retired.into_iter().flatten().collect());
        easing.concat()
    }

    /// What the workers have had to report since the last call.
    pub fn take_events(&self) -> impl Iterator<Item = Event> {
        self.mailboxes.iter().flat_map(|mailbox| std::iter::from_fn(|| mailbox.events.pop()))
    }

    /// The statistics of so many `ports` in order, and of each worker.
    pub fn stats(
        &self,
        listing: Listing,
        ports: usize,
    ) -> Result<(Vec<PortStats>, Vec<WorkerStats>)> {
        let (mut pages, mut workers) =
            (Vec::new(), vec![WorkerStats::default(); self.threads.len()]);
        for (index, stats) in workers.iter_mut().enumerate() {
            let mut snapshot = Snapshot::new(listing);
            while !snapshot.is_complete() {
                let page;
                (page, *stats, snapshot) = self.ask(index, move |worker| {
                    (worker.read_page(&mut snapshot), worker.stats(), snapshot)
                })?;
                pages.push(page);
            }
        }
        Ok((Snapshot::assemble(listing, ports, pages), workers))
    }

    pub fn uptime(&self) -> Span {
        self.clock.now().since_start()
    }

    pub fn ask_all<T: Send + 'static>(
        &self,
        work: impl FnOnce(&mut Worker) -> T + Clone + Send + 'static,
    ) -> Result<Vec<T>> {
        (0..self.threads.len()).map(|index| self.ask(index, work.clone())).collect()
    }

    pub fn ask_owner(
        &self,
        port: PortId,
        work: impl FnOnce(&mut Worker) + Send + 'static,
    ) -> Result<()> {
        self.ask(self.owner_of(port), work)
    }

    fn owner_of(&self, port: PortId) -> usize {
        Shard { index: 0, count: self.threads.len() }.owner_of(port)
    }

    /// Has a worker do `work`, and waits for the result.
    fn ask<T: Send + 'static>(
        &self,
        index: usize,
        work: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> Result<T> {
        await_answer(&self.send(index, work))
    }

    fn send<T: Send + 'static>(
        &self,
        index: usize,
        work: impl FnOnce(&mut Worker) -> T + Send + 'static,
    ) -> Receiver<T> {
        let (reply, answer) = bounded(1);
        let command = Command::Run(Box::new(move |worker| drop(reply.try_send(work(worker)))));
        // A command that finds no room is dropped, and its `reply` with it.
        let _ = self.mailboxes[index].commands.push(command);
        self.mailboxes[index].ring();
        answer
    }
}

/// It polls, so that the worker never has a sleeper to wake.
fn await_answer<T>(answer: &Receiver<T>) -> Result<T> {
    let asked = Instant::now();
    loop {
        match answer.try_recv() {
            Ok(result) => return Ok(result),
            Err(TryRecvError::Empty) if asked.elapsed() < REPLY_TIMEOUT => {
                thread::sleep(Duration::from_micros(100))
            }
            Err(_) => bail!("a worker does not answer"),
        }
    }
}

impl Drop for Workers {
    fn drop(&mut self) {
        for mailbox in self.mailboxes.iter() {
            // The channel is full only if the worker has failed, and so has ended already.
            let _ = mailbox.commands.push(Command::Stop);
            mailbox.ring();
        }
        let devices = self.threads.drain(..).flat_map(JoinHandle::join).flatten().flatten();
        descriptors::close_together(devices.collect());
    }
}
