//! How other threads reach a worker.
//!
//! Both ends of every channel only ever try, since a thread that blocks on one makes the other
//! end take a mutex.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering, fence};

use crossbeam_channel::{Receiver, Sender, bounded};
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::Event;
use crate::net::router::Handover;
use crate::net::wire::Buffer;

/// Packets that may wait to cross to one worker.
const RING_LEN: usize = 1024;

pub struct Channel<T>(Sender<T>, Receiver<T>);

impl<T> Channel<T> {
    fn new(len: usize) -> Self {
        let (sender, receiver) = bounded(len);
        Self(sender, receiver)
    }

    /// Gives the item back if there is no room.
    pub fn push(&self, item: T) -> Result<(), T> {
        self.0.try_send(item).map_err(|error| error.into_inner())
    }

    pub fn pop(&self) -> Option<T> {
        self.1.try_recv().ok()
    }
}

pub struct Mailbox<Command> {
    pub commands: Channel<Command>,
    /// Each with the index of the worker that sent it.
    pub handovers: Channel<(usize, Handover)>,
    /// Buffers in exchange for those handed over, so that neither side keeps allocating.
    pub spares: Channel<Buffer>,
    pub bell: EventFd,
    /// From the worker, which then rings `news`.
    pub events: Channel<Event>,
    news: Arc<EventFd>,
    may_be_asleep: AtomicBool,
}

impl<Command> Mailbox<Command> {
    pub fn new(has_peers: bool, news: Arc<EventFd>) -> io::Result<Self> {
        let ring_len = if has_peers { RING_LEN } else { 1 };
        Ok(Self {
            commands: Channel::new(16),
            handovers: Channel::new(ring_len),
            spares: Channel::new(ring_len),
            bell: EventFd::from_flags(EfdFlags::EFD_NONBLOCK | EfdFlags::EFD_CLOEXEC)?,
            events: Channel::new(64),
            news,
            may_be_asleep: AtomicBool::new(false),
        })
    }

    /// An event that finds no room is lost, since forwarding matters more.
    pub fn report(&self, event: Event) {
        let _ = self.events.push(event);
        let _ = self.news.write(1);
    }

    pub fn ring(&self) {
        // It fails only if the count is full, and then it is ringing already.
        let _ = self.bell.write(1);
    }

    /// Rings for handovers, unless the worker is sure to look for them before it sleeps.
    pub fn ring_if_asleep(&self) {
        fence(Ordering::SeqCst);
        if self.may_be_asleep.swap(false, Ordering::Relaxed) {
            self.ring();
        }
    }

    /// Says whether the worker may sleep. The fences see to it that either it finds a handover
    /// here, or that handover's sender finds it asleep.
    pub fn prepare_to_sleep(&self) -> bool {
        self.may_be_asleep.store(true, Ordering::Relaxed);
        fence(Ordering::SeqCst);
        self.handovers.1.is_empty()
    }

    pub fn note_awake(&self) {
        self.may_be_asleep.store(false, Ordering::Relaxed);
    }
}
