//! A forwarding thread. It takes no lock, and in steady state allocates nothing.

mod devices;
mod health;
mod mailbox;
mod pace;
mod time;
mod writer;

use std::io;
use std::sync::Arc;

use devices::{Devices, Intake};
use health::Health;
use indexmap::IndexMap;
pub use mailbox::Mailbox;
use pace::{Pace, Rest};
use time::WorkerTime;
use writer::Writer;

use super::protocol::WorkerStats;
use crate::config::Tuning;
use crate::router::stats::PortStats;
use crate::router::{self, PortId, Router, Shard};
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;
use crate::sys::tun::Tun;
use crate::units::Time;

const BELL: usize = usize::MAX - 1;
const HANDOVERS_PER_TURN: usize = 64;

pub enum Command {
    /// Work for the worker's own thread, between two turns.
    Run(Box<dyn FnOnce(&mut Worker) + Send>),
    Stop,
}

pub struct Worker {
    pub router: Router,
    clock: Clock,
    time: WorkerTime,
    shard: Shard,
    devices: Devices,
    poller: Poller,
    writer: Writer,
    pace: Pace,
    health: Health,
    /// Every worker's, this one's included.
    mailboxes: Arc<[Mailbox]>,
}

impl Worker {
    pub fn new(
        shard: Shard,
        tuning: &Tuning,
        seed: u64,
        clock: Clock,
        mailboxes: Arc<[Mailbox]>,
    ) -> io::Result<Self> {
        let poller = Poller::new(clock)?;
        poller.add(&mailboxes[shard.index].bell, BELL)?;
        Ok(Self {
            router: Router::sharded(&router::Params::default(), shard, seed),
            time: WorkerTime::new(clock),
            clock,
            shard,
            devices: Devices::default(),
            poller,
            writer: Writer::new(tuning.io_uring),
            pace: Pace::new(tuning.busy_poll),
            health: Health::new(clock.now()),
            mailboxes,
        })
    }

    pub fn add_device(&mut self, port: PortId, device: Tun) -> io::Result<()> {
        self.devices.add(port, device, &self.poller)
    }

    pub fn reconfigure(&mut self, plan: &router::Plan) {
        let now = self.now();
        self.router.reconfigure(now, plan);
        self.devices.retain(&plan.ids);
    }

    pub fn stats(&mut self) -> (IndexMap<String, PortStats>, WorkerStats) {
        let now = self.now();
        (self.router.stats(now), self.health.stats(self.writer.uses_ring()))
    }

    /// The time that the router goes by.
    pub fn now(&mut self) -> Time {
        self.time.now(self.router.deadline())
    }

    pub fn run(&mut self) -> io::Result<()> {
        let mut ready = Vec::new();
        let mut intake = Intake::default();
        loop {
            let due = self.time.on_clock(self.router.deadline());
            self.rest(due, intake, &mut ready)?;
            intake = Intake::default();
            for &token in &ready {
                if token != BELL {
                    self.devices.read(token, &mut self.router, &mut self.time, &mut intake);
                } else if !self.obey_commands() {
                    return Ok(());
                }
            }
            self.take_handovers(&mut intake);

            if let Some(share) = self.health.note_turn(self.clock.now(), due, intake.is_unfinished)
            {
                log::warn!(
                    "knee cannot keep up: it ran late for {:.0}% of the last second, so it is adding delay \
                     and loss of its own (see `kernel_dropped` in `knee stats`)",
                    share * 100.0
                );
            }
            let now = self.now();
            self.writer.write_due(now, &mut self.router, &self.devices);
            self.send_handovers();
        }
    }

    fn rest(&mut self, due: Time, intake: Intake, ready: &mut Vec<usize>) -> io::Result<()> {
        let mailbox = &self.mailboxes[self.shard.index];
        let now = self.clock.now();
        match self.pace.rest(now, due, intake) {
            Rest::Nap(until) => {
                self.clock.sleep_until(until);
                self.poller.wait(Time::ZERO, ready)
            }
            Rest::Wait(until) if until > now && mailbox.prepare_to_sleep() => {
                self.poller.wait(until, ready)?;
                mailbox.note_awake();
                self.pace.note_woken(until, self.clock.now());
                Ok(())
            }
            Rest::Wait(_) => self.poller.wait(Time::ZERO, ready),
        }
    }

    /// Returns whether to go on.
    fn obey_commands(&mut self) -> bool {
        let _ = self.mailboxes[self.shard.index].bell.read();
        while let Some(command) = self.mailboxes[self.shard.index].commands.pop() {
            match command {
                Command::Run(work) => work(self),
                Command::Stop => return false,
            }
        }
        true
    }

    fn take_handovers(&mut self, intake: &mut Intake) {
        if self.shard.count == 1 {
            return;
        }
        let mailbox = &self.mailboxes[self.shard.index];
        while let Some(buffer) = mailbox.spares.pop() {
            self.router.pool().give(buffer);
        }
        for _ in 0..HANDOVERS_PER_TURN {
            let Some((sender, handover)) = mailbox.handovers.pop() else { return };
            intake.reads += 1;
            intake.bytes += handover.footprint();
            if let Some(spare) = self.router.pool().take_spare(handover.footprint())
                && let Err(spare) = self.mailboxes[sender].spares.push(spare)
            {
                self.router.pool().give(spare);
            }
            self.router.handle_handover(self.time.now(self.router.deadline()), handover);
        }
        intake.is_unfinished = true;
    }

    fn send_handovers(&mut self) {
        let mut recipients = 0u64;
        while let Some(handover) = self.router.poll_handover() {
            let owner = self.shard.owner_of(handover.port());
            recipients |= 1 << owner;
            if let Err((_, handover)) =
                self.mailboxes[owner].handovers.push((self.shard.index, handover))
            {
                self.router.drop_handover(handover);
            }
        }
        for owner in (0..self.shard.count).filter(|owner| recipients >> owner & 1 == 1) {
            self.mailboxes[owner].ring_if_asleep();
        }
    }
}
