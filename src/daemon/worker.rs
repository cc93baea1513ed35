//! The forwarding thread. It takes no lock, and in steady state allocates nothing.

use std::io::{self, ErrorKind};
use std::sync::Arc;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail};
use crossbeam_channel::{Receiver, Sender, TryRecvError, bounded};
use indexmap::IndexMap;
use nix::libc;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::router::stats::PortStats;
use crate::router::{self, PortId, Router};
use crate::sys::clock::Clock;
use crate::sys::poller::Poller;
use crate::sys::signals;
use crate::sys::tun::Tun;
use crate::wire::{DropReason, Offload, VIRTIO_HEADER_LEN};

const WAKER: usize = usize::MAX - 1;
const READS_PER_TURN: usize = 64;
const PATIENCE: Duration = Duration::from_secs(5);

enum Command {
    Stats(Sender<IndexMap<String, PortStats>>),
    Stop,
}

/// The control side of a worker. Both ends of its channels only ever try, since a thread that
/// blocks on one makes the other end take a mutex.
pub struct WorkerHandle {
    commands: Sender<Command>,
    waker: Arc<EventFd>,
    thread: JoinHandle<Result<()>>,
}

impl WorkerHandle {
    pub fn spawn(mut params: router::Params, devices: Vec<Tun>, clock: Clock) -> Result<Self> {
        for (port, device) in params.ports.iter_mut().zip(&devices) {
            port.line.joins_segments = device.has_virtio_header();
        }
        let seed =
            getrandom::u64().map_err(|error| anyhow!("cannot get a random seed: {error}"))?;
        let (commands, inbox) = bounded(16);
        let waker = Arc::new(EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?);
        let poller = Poller::new(clock)?;
        poller.add(&waker, WAKER)?;
        for (port, device) in devices.iter().enumerate() {
            poller.add(device, port)?;
        }
        let woken = waker.clone();
        let thread = thread::Builder::new().name("knee-worker".into()).spawn(move || {
            let router = Router::new(&params, seed);
            let mut worker =
                Worker { router, devices, poller, clock, inbox, waker: woken, head: Vec::new() };
            worker.run().context("the worker failed").inspect_err(|_| signals::request_stop())
        })?;
        Ok(Self { commands, waker, thread })
    }

    pub fn stats(&self) -> Result<IndexMap<String, PortStats>> {
        let (reply, answer) = bounded(1);
        self.send(Command::Stats(reply))?;
        let asked = Instant::now();
        loop {
            match answer.try_recv() {
                Ok(stats) => return Ok(stats),
                Err(TryRecvError::Empty) if asked.elapsed() < PATIENCE => {
                    thread::sleep(Duration::from_micros(200))
                }
                Err(_) => bail!("the worker does not answer"),
            }
        }
    }

    pub fn stop(self) -> Result<()> {
        // A worker that has failed takes no command, and its own error says more.
        let _ = self.send(Command::Stop);
        self.thread.join().map_err(|_| anyhow!("the worker panicked"))?
    }

    fn send(&self, command: Command) -> Result<()> {
        self.commands.try_send(command).map_err(|_| anyhow!("the worker does not answer"))?;
        self.waker.write(1)?;
        Ok(())
    }
}

struct Worker {
    router: Router,
    devices: Vec<Tun>,
    poller: Poller,
    clock: Clock,
    inbox: Receiver<Command>,
    waker: Arc<EventFd>,
    head: Vec<u8>,
}

impl Worker {
    fn run(&mut self) -> io::Result<()> {
        let mut ready = Vec::new();
        loop {
            self.poller.wait(self.router.deadline(), &mut ready)?;
            for &token in &ready {
                if token != WAKER {
                    self.read_from(token)?;
                    continue;
                }
                let _ = self.waker.read();
                while let Ok(command) = self.inbox.try_recv() {
                    match command {
                        Command::Stats(reply) => {
                            drop(reply.try_send(self.router.stats(self.clock.now())))
                        }
                        Command::Stop => return Ok(()),
                    }
                }
            }
            self.write_due();
        }
    }

    fn read_from(&mut self, port: PortId) -> io::Result<()> {
        for _ in 0..READS_PER_TURN {
            let device = &self.devices[port];
            let mut buffer = self.router.pool().take_largest();
            let len = match device.read(&mut buffer) {
                Ok(len) => len,
                Err(error) => {
                    self.router.pool().give(buffer);
                    self.router.handle_input_drained(port);
                    if error.kind() != ErrorKind::WouldBlock {
                        log::warn!("a device is gone: {error}");
                        self.poller.remove(device)?;
                    }
                    return Ok(());
                }
            };
            let (start, offload) = match buffer.first_chunk() {
                Some(header) if device.has_virtio_header() => {
                    (VIRTIO_HEADER_LEN, Offload::decode(header))
                }
                _ => (0, Ok(Offload::default())),
            };
            buffer.keep(start..len.clamp(start, buffer.len()));
            match offload {
                Ok(offload) => self.router.handle_packet(self.clock.now(), port, buffer, offload),
                Err(reason) => self.router.handle_unreadable(port, reason),
            }
            self.write_due();
        }
        Ok(())
    }

    fn write_due(&mut self) {
        let now = self.clock.now();
        while let Some(output) = self.router.poll_output(now) {
            let device = &self.devices[output.port];
            self.head.clear();
            output.train.write_head(&mut self.head, device.has_virtio_header());
            let result = device.write(&self.head, output.train.tail()).map_err(|error| match error
                .raw_os_error()
            {
                Some(libc::EIO | libc::EBADFD) => DropReason::DeviceDown,
                _ => DropReason::WriteFailed,
            });
            self.router.finish_output(output, result);
        }
    }
}
