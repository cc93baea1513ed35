//! The devices that one worker owns, and reading from them.

use std::io::{self, ErrorKind};

use super::time::WorkerTime;
use crate::router::{Network, PortId};

use crate::sys::poller::Poller;
use crate::sys::tun::Tun;
use crate::wire::{Offload, VIRTIO_HEADER_LEN};

/// A turn at one device ends at either budget. The bytes are few enough to still be in cache when
/// they are written.
const READS_PER_TURN: usize = 64;
const BYTES_PER_TURN: usize = 192 << 10;

#[derive(Clone, Copy, Default)]
pub struct Intake {
    pub reads: usize,
    pub bytes: usize,
    /// Whether a device may have more to give.
    pub is_unfinished: bool,
}

#[derive(Default)]
pub struct Devices(Vec<Option<Tun>>);

impl Devices {
    pub fn get(&self, port: PortId) -> Option<&Tun> {
        self.0.get(port)?.as_ref()
    }

    pub fn add(&mut self, port: PortId, device: Tun, poller: &Poller) -> io::Result<()> {
        poller.add(&device, port)?;
        self.0.resize_with(self.0.len().max(port + 1), || None);
        self.0[port] = Some(device);
        Ok(())
    }

    /// Gives up the devices of all other ports. Closing one takes too long for a worker to do.
    pub fn retain(&mut self, ports: &[PortId], poller: &Poller) -> Vec<Tun> {
        let others = self.0.iter_mut().enumerate().filter(|(port, _)| !ports.contains(port));
        others
            .filter_map(|(_, device)| device.take())
            .inspect(|device| poller.remove(device))
            .collect()
    }

    /// Gives the router one turn's worth of packets from a device. One that fails is closed.
    pub fn read(
        &mut self,
        port: PortId,
        network: &mut Network,
        time: &mut WorkerTime,
        total: &mut Intake,
    ) -> io::Result<()> {
        let Some(device) = self.get(port) else { return Ok(()) };
        let bytes_before = total.bytes;
        for _ in 0..READS_PER_TURN {
            let mut buffer = network.pool().take_largest();
            let len = match device.read(&mut buffer) {
                Ok(len) => len.min(buffer.len()),
                Err(error) => {
                    network.pool().give(buffer);
                    network.handle_input_drained(port);
                    if error.kind() == ErrorKind::WouldBlock {
                        return Ok(());
                    }
                    self.0[port] = None;
                    return Err(error);
                }
            };
            let (start, offload) = match buffer[..len].first_chunk() {
                Some(header) if device.has_virtio_header() => {
                    (VIRTIO_HEADER_LEN, Offload::decode(header))
                }
                _ => (0, Ok(Offload::default())),
            };
            buffer.keep(start..len);
            match offload {
                Ok(offload) => {
                    network.handle_packet(time.now(network.deadline()), port, buffer, offload)
                }
                Err(reason) => {
                    network.pool().give(buffer);
                    network.handle_unreadable(port, reason);
                }
            }
            total.reads += 1;
            total.bytes += len;
            if total.bytes - bytes_before >= BYTES_PER_TURN {
                break;
            }
        }
        total.is_unfinished = true;
        Ok(())
    }
}
