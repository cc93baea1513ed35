//! Writing the trains that are due to their devices, in batches.

use std::io::{self, IoSlice};
use std::ops::Range;
use std::os::fd::AsFd;

use arrayvec::ArrayVec;
use nix::libc;

use super::devices::{Devices, Slot};
use crate::router::{Network, Output};
use crate::sys::tun::{Kind, Tun};
use crate::sys::uring::{MOST_WRITES, Ring, Write};
use crate::units::Time;
use crate::wire::{DropReason, VIRTIO_HEADER_LEN, ethernet, readdress};

/// A batch stops here, so that reading is not kept waiting by a backlog of bundles.
const MOST_BYTES: usize = 256 << 10;

pub struct Writer {
    ring: Option<Ring>,
    /// The batch's rewritten headers, end to end.
    heads: Vec<u8>,
    batch: Vec<Pending>,
    results: [Result<(), DropReason>; MOST_WRITES],
}

struct Pending {
    output: Output,
    slot: Slot,
    head: Range<usize>,
    /// How much of the train's tail has been copied to its head.
    copied: usize,
}

impl Writer {
    pub fn new(ring: Option<Ring>) -> Self {
        Self {
            ring,
            heads: Vec::new(),
            batch: Vec::with_capacity(MOST_WRITES),
            results: [Ok(()); MOST_WRITES],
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
        self.heads.clear();
        let (mut bytes, mut has_socket) = (0, false);
        while self.batch.len() < MOST_WRITES
            && bytes < MOST_BYTES
            && let Some(output) = network.poll_output(now)
        {
            let slot = devices.slot_for(output.port, &output.train.packet);
            let Some(device) = devices.get(slot) else {
                network.finish_output(output, Err(DropReason::DeviceDown));
                continue;
            };
            let start = self.heads.len();
            let (train, offload) = (&output.train, device.has_virtio_header());
            let prefix_len = match device.kind() {
                Kind::Tap => {
                    ethernet::write_head(train, &mut self.heads);
                    VIRTIO_HEADER_LEN + ethernet::HEADER_LEN
                }
                _ => {
                    train.write_head(&mut self.heads, offload);
                    if offload { VIRTIO_HEADER_LEN } else { 0 }
                }
            };
            let mut copied = 0;
            if let Some(map) = devices.readdressing_for(slot) {
                copied = train.tail().len().min(readdress::REACH);
                self.heads.extend(&train.tail()[..copied]);
                readdress::apply(map, &mut self.heads[start + prefix_len..], train.segments() > 1);
            }
            has_socket |= device.kind() == Kind::Socket;
            bytes += output.train.tail().len();
            self.batch.push(Pending { output, slot, head: start..self.heads.len(), copied });
        }
        // For one write the ring is the slower way, and it would wait for room in a socket.
        let ring_state = self.write_batch(devices, self.batch.len() > 1 && !has_socket);
        for (pending, result) in self.batch.drain(..).zip(self.results) {
            network.finish_output(pending.output, result);
        }
        ring_state
    }

    fn write_batch(&mut self, devices: &Devices, suits_ring: bool) -> io::Result<()> {
        let writes = self.batch.iter().filter_map(|Pending { output, slot, head, copied }| {
            let parts =
                [&self.heads[head.clone()], &output.train.tail()[*copied..]].map(IoSlice::new);
            Some(Write { to: devices.get(*slot).map(Tun::as_fd)?, parts })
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
