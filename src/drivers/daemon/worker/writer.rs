//! Writing the trains that are due to their devices, in batches.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::AsFd;

use arrayvec::ArrayVec;
use nix::libc;

use super::devices::{Devices, Slot};
use crate::net::router::{Network, Output};
use crate::net::units::{Span, Time};
use crate::net::wire::{DropReason, VIRTIO_HEADER_LEN, frame, join, readdress};
use crate::sys::packet_io::{Kind, PacketIo};
use crate::sys::uring::{MOST_WRITES, Ring, Write};

/// A batch stops here, so that reading is not kept waiting by a backlog of GSO packets.
const MOST_BYTES: usize = 256 << 10;
/// Datagrams are joined only while there are this many trains in each period. Below that the saving
/// is small, and a capture at the receiver should show each packet as it was sent.
const BUSY_TRAINS: usize = 400;
const BUSY_PERIOD: Span = Span::millis(10);

pub struct Writer {
    ring: Option<Ring>,
    /// The batch's rewritten headers and joined datagrams, end to end.
    heads: Vec<u8>,
    batch: Vec<(Output, Slot)>,
    writes: Vec<Pending>,
    results: [Result<(), DropReason>; MOST_WRITES],
    /// When the period began, and the trains in the one before it and in this one.
    period: (Time, [usize; 2]),
}

/// One write.
struct Pending {
    /// Its places in the batch.
    trains: Range<usize>,
    head: Range<usize>,
    /// How much of its first train's tail has been copied to its head.
    copied: usize,
}

impl Writer {
    pub fn new(ring: Option<Ring>) -> Self {
        Self {
            ring,
            heads: Vec::new(),
            batch: Vec::with_capacity(MOST_WRITES),
            writes: Vec::with_capacity(MOST_WRITES),
            results: [Ok(()); MOST_WRITES],
            period: (Time::ZERO, [0; 2]),
        }
    }

    pub fn uses_ring(&self) -> bool {
        self.ring.is_some()
    }

    /// Writes one batch of what is due by `now`. If the ring fails, it does without from then on.
    pub fn write_due(
        &mut self,
        now: Time,
        network: &mut Network,
        devices: &Devices,
    ) -> io::Result<()> {
        let mut bytes = 0;
        while self.batch.len() < MOST_WRITES
            && bytes < MOST_BYTES
            && let Some(output) = network.poll_output(now)
        {
            let slot = devices.slot_for(output.port, &output.train.packet);
            if devices.get(slot).is_none() {
                network.finish_output(output, Err(DropReason::DeviceDown));
                continue;
            }
            bytes += output.train.tail().len();
            self.batch.push((output, slot));
        }
        self.heads.clear();
        let (joins, mut next, mut has_socket) = (self.note_load(now), 0, false);
        while let Some(device) = self.batch.get(next).and_then(|(_, slot)| devices.get(*slot)) {
            let pending = self.prepare(next, device, devices, joins);
            (next, has_socket) = (pending.trains.end, has_socket || device.kind == Kind::Socket);
            self.writes.push(pending);
        }
        // For one write the ring is the slower way, and it would wait for room in a socket.
        let ring_state = self.write_batch(devices, self.writes.len() > 1 && !has_socket);
        // A receiver on this core must have its turn before its socket overflows.
        if self.writes.len() < self.batch.len() {
            std::thread::yield_now();
        }
        let results = self
            .writes
            .drain(..)
            .zip(self.results)
            .flat_map(|(write, result)| write.trains.map(move |_| result));
        for ((output, _), result) in self.batch.drain(..).zip(results) {
            network.finish_output(output, result);
        }
        ring_state
    }

    /// Returns whether the worker is busy enough to join datagrams.
    fn note_load(&mut self, now: Time) -> bool {
        let (began, counts) = &mut self.period;
        if now - *began >= BUSY_PERIOD {
            *counts = [if now - *began < BUSY_PERIOD * 2 { counts[1] } else { 0 }, 0];
            *began = now;
        }
        counts[1] += self.batch.len();
        counts[0] >= BUSY_TRAINS
    }

    /// Makes the write that begins with the train at `first`.
    fn prepare(
        &mut self,
        first: usize,
        device: &PacketIo,
        devices: &Devices,
        joins: bool,
    ) -> Pending {
        let ((Output { train, .. }, slot), start) = (&self.batch[first], self.heads.len());
        let map = devices.readdressing_for(*slot);
        if joins && device.takes_udp_gso && device.kind == Kind::Tun && map.is_none() {
            let same_way = self.batch[first..].iter().take_while(|(_, other)| other.0 == slot.0);
            let trains = same_way.map(|(output, _)| &output.train);
            if let count @ 2.. = join::joinable(trains.clone()) {
                join::write(trains.take(count), &mut self.heads);
                return Pending {
                    trains: first..first + count,
                    head: start..self.heads.len(),
                    copied: train.tail().len(),
                };
            }
        }
        let prefix_len = match (device.kind, device.has_virtio_header) {
            (Kind::Ethernet, _) => frame::write_head(train, &mut self.heads),
            (_, offload) => {
                train.write_head(&mut self.heads, offload);
                if offload { VIRTIO_HEADER_LEN } else { 0 }
            }
        };
        let mut copied = 0;
        if let Some(map) = map {
            copied = train.tail().len().min(readdress::REACH);
            self.heads.extend(&train.tail()[..copied]);
            readdress::apply(map, &mut self.heads[start + prefix_len..], train.segments() > 1);
        }
        Pending { trains: first..first + 1, head: start..self.heads.len(), copied }
    }

    fn write_batch(&mut self, devices: &Devices, suits_ring: bool) -> io::Result<()> {
        let writes = self.writes.iter().filter_map(|Pending { trains, head, copied }| {
            let (output, slot) = &self.batch[trains.start];
            let parts =
                [&self.heads[head.clone()], &output.train.tail()[*copied..]].map(IoSlice::new);
            Some(Write { to: devices.get(*slot).map(PacketIo::as_fd)?, parts })
        });
        let writes: ArrayVec<_, MOST_WRITES> = writes.collect();
        let (mut written, mut ring_state) = (0, Ok(()));
        if let Some(ring) = self.ring.take_if(|_| suits_ring) {
            let ring = ring.write_all(&writes, |index, result| {
                self.results[index] = result.map_err(reason_for);
                written += 1;
            });
            ring_state = ring.map(|ring| self.ring = Some(ring));
        }
        for (write, result) in writes.iter().zip(&mut self.results).skip(written) {
            *result = nix::sys::uio::writev(write.to, &write.parts)
                .map(drop)
                .map_err(|errno| reason_for(errno.into()));
        }
        ring_state
    }
}

fn reason_for(error: io::Error) -> DropReason {
    match error.raw_os_error() {
        Some(libc::EIO | libc::EBADFD) => DropReason::DeviceDown,
        _ => DropReason::WriteFailed,
    }
}
