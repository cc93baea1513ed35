//! A forwarding thread. It takes no lock, never logs, and in steady state allocates nothing.

mod devices;
mod event;
mod gates;
mod health;
mod mailbox;
mod sleep;
#[cfg(test)]
mod tests;
mod time;
mod writer;

use std::io;
use std::sync::Arc;

use devices::{Devices, Left, ReadBatch, Slot};
pub use event::Event;
use gates::Gates;
use health::Health;
use sleep::{Rest, SleepPolicy};
use time::WorkerTime;
use writer::Writer;

use crate::config::Tuning;
use crate::drivers::endpoint::opened::PortIo;
use crate::net::router::stats::WorkerStats;
use crate::net::router::{self, CaptureSink, Network, Page, PortId, Shard, Snapshot};
use crate::net::units::{Epoch, Span, Time};
use crate::sys::clock::Clock;
use crate::sys::packet_io::PacketIo;
use crate::sys::poller::Poller;
use crate::sys::uring::Ring;

const BELL: usize = usize::MAX - 1;
const HANDOVERS_PER_TURN: usize = 64;

pub type Mailbox = mailbox::Mailbox<Command>;

pub enum Command {
    /// Work for the worker's own thread, between two turns.
    Run(Box<dyn FnOnce(&mut Worker) + Send>),
    Stop,
}

pub struct Worker {
    pub network: Network,
    clock: Clock,
    time: WorkerTime,
    shard: Shard,
    devices: Devices,
    gates: Gates,
    poller: Poller,
    writer: Writer,
    /// The tokens that are readable, and what the last turn read.
    ready: Vec<usize>,
    batch: ReadBatch,
    sleep: SleepPolicy,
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
        let mailbox = &mailboxes[shard.index];
        poller.add(&mailbox.bell, BELL)?;
        let ring = tuning.io_uring.then(Ring::new).and_then(|ring| {
            ring.map_err(|error| mailbox.report(Event::RingUnavailable(error))).ok()
        });
        let mut network = Network::sharded(&router::Params::default(), shard, seed);
        network.set_epoch(Time::ZERO, Epoch::PENDING);
        Ok(Self {
            network,
            time: WorkerTime::new(clock),
            clock,
            shard,
            devices: Devices::default(),
            gates: Gates::default(),
            poller,
            writer: Writer::new(ring),
            ready: Vec::new(),
            batch: ReadBatch::default(),
            sleep: SleepPolicy::new(tuning.busy_poll),
            health: Health::new(clock.now()),
            mailboxes,
        })
    }

    /// Returns what [`Network::reconfigure`] does, and the devices of the ports that have gone.
    pub fn reconfigure(
        &mut self,
        plan: &router::Plan,
        devices: Vec<(PortId, PortIo)>,
    ) -> (Vec<(PortId, Span)>, Vec<PacketIo>) {
        let now = self.now();
        let retired = self.devices.retain(&plan.ids, &self.poller);
        self.gates.count_passed(&mut self.network);
        self.gates.retain(&plan.ids);
        for (port, io) in devices {
            self.add(port, io).unwrap_or_else(|error| self.report(Event::DeviceGone(port, error)));
        }
        self.gates.begin_to_open(now);
        (self.network.reconfigure(now, plan), retired)
    }

    fn add(&mut self, port: PortId, io: PortIo) -> io::Result<()> {
        match io {
            PortIo::Own(device) => self.devices.add_own(port, device, &self.poller)?,
            PortIo::Detour(detour) => self.devices.add_detour(port, detour, &self.poller)?,
            PortIo::Translations(news) => self.network.set_translations(port, news),
            PortIo::Gate { from, gate } => self.gates.add(from, port, gate, &self.network),
        }
        Ok(())
    }

    /// Has all of a port's packets come to the core, until the next [`Self::reconfigure`].
    pub fn close_gate(&mut self, port: PortId) {
        self.gates.close(port);
    }

    /// Starts or ends the capture of a port.
    pub fn set_capture(&mut self, port: PortId, sink: Option<CaptureSink>) {
        self.gates.close(port);
        self.network.set_capture(port, sink);
        self.gates.begin_to_open(self.time.now(self.network.deadline()));
    }

    /// Makes a change that no packet may miss by staying in the kernel.
    pub fn with_gates_closed(&mut self, change: impl FnOnce(&mut Network, Time)) {
        let now = self.now();
        self.gates.close_all();
        change(&mut self.network, now);
        self.gates.begin_to_open(now);
    }

    /// Until this is called the worker forwards, but the run's time stands at zero.
    pub fn begin(&mut self) {
        let now = self.now();
        self.network.set_epoch(now, Epoch(now));
    }

    pub fn read_page(&mut self, snapshot: &mut Snapshot) -> Page {
        let now = self.now();
        self.gates.count_passed(&mut self.network);
        let mut page = self.network.read_page(now, snapshot);
        // By the clock, so that a stop shows as time in which nothing was sent.
        let time_s = self.time.last_on_clock().since_start().as_secs_f64();
        page.ports.iter_mut().for_each(|(_, port)| port.time_s = time_s);
        page
    }

    pub fn stats(&self) -> WorkerStats {
        self.health.stats(self.writer.uses_ring())
    }

    /// The time that the router goes by.
    pub fn now(&mut self) -> Time {
        self.time.now(self.network.deadline())
    }

    /// Returns its devices when it is told to stop.
    pub fn run(mut self) -> io::Result<Vec<PacketIo>> {
        while self.turn()? {}
        Ok(self.devices.retain(&[], &self.poller))
    }

    /// Rests, reads and writes. Returns whether to go on.
    fn turn(&mut self) -> io::Result<bool> {
        let due = self.time.on_clock(self.network.deadline());
        self.rest(due)?;
        let mut batch = ReadBatch::default();
        for index in 0..self.ready.len() {
            let token = self.ready[index];
            match token {
                BELL if self.obey_commands() => {}
                BELL => return Ok(false),
                token => self.read(Slot(token), &mut batch),
            }
        }
        self.take_handovers(&mut batch);
        self.batch = batch;
        if let Some(share) = self.health.note_turn(self.clock.now(), due, batch.is_unfinished) {
            self.report(Event::Behind(share));
        }
        let now = self.now();
        let ring_state = self.writer.write_due(now, &mut self.network, &self.devices);
        ring_state.unwrap_or_else(|error| self.report(Event::RingFailed(error)));
        self.send_handovers();
        if !batch.is_unfinished {
            self.gates.open_those_that_can(now, &self.network);
        }
        Ok(true)
    }

    fn read(&mut self, slot: Slot, batch: &mut ReadBatch) {
        let port = slot.port();
        match self.devices.read(slot, &mut self.network, &mut self.time, batch) {
            Ok(Left::More) => batch.is_unfinished = true,
            Ok(Left::Nothing) => {
                if let Some(passed) = self.gates.note_drained(port) {
                    let now = self.now();
                    passed.into_iter().for_each(|port| self.network.note_failed_open(now, port));
                    self.report(Event::FailedOpen(port));
                }
            }
            Err(error) => self.report(Event::DeviceGone(port, error)),
        }
    }

    fn report(&self, event: Event) {
        self.mailboxes[self.shard.index].report(event);
    }

    fn rest(&mut self, due: Time) -> io::Result<()> {
        let (batch, ready) = (self.batch, &mut self.ready);
        let mailbox = &self.mailboxes[self.shard.index];
        let now = self.clock.now();
        match self.sleep.rest(now, due, batch) {
            Rest::Sleep(until) => {
                self.clock.sleep_until(until);
                self.poller.wait(Time::ZERO, ready)
            }
            Rest::Wait(until) if until > now && mailbox.prepare_to_sleep() => {
                self.poller.wait(until, ready)?;
                mailbox.note_awake();
                self.sleep.note_woken(until, self.clock.now());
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

    fn take_handovers(&mut self, batch: &mut ReadBatch) {
        if self.shard.count == 1 {
            return;
        }
        let mailbox = &self.mailboxes[self.shard.index];
        while let Some(buffer) = mailbox.spares.pop() {
            self.network.pool().give(buffer);
        }
        for _ in 0..HANDOVERS_PER_TURN {
            let Some((sender, handover)) = mailbox.handovers.pop() else { return };
            batch.reads += 1;
            batch.bytes += handover.footprint();
            if let Some(spare) = self.network.pool().take_spare(handover.footprint())
                && let Err(spare) = self.mailboxes[sender].spares.push(spare)
            {
                self.network.pool().give(spare);
            }
            self.network.handle_handover(self.time.now(self.network.deadline()), handover);
        }
        batch.is_unfinished = true;
    }

    fn send_handovers(&mut self) {
        let mut recipients = 0u64;
        while let Some(handover) = self.network.poll_handover() {
            let owner = self.shard.owner_of(handover.port());
            recipients |= 1 << owner;
            if let Err((_, handover)) =
                self.mailboxes[owner].handovers.push((self.shard.index, handover))
            {
                self.network.drop_handover(handover);
            }
        }
        for owner in (0..self.shard.count).filter(|owner| recipients >> owner & 1 == 1) {
            self.mailboxes[owner].ring_if_asleep();
        }
    }
}
