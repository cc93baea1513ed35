//! The devices that one worker owns, and reading from them.

use std::io::{self, ErrorKind};

use super::time::WorkerTime;
use crate::drivers::endpoint::opened::{Detour, MOST_DETOUR_DEVICES};
use crate::net::router::{Network, PortId};
use crate::net::wire::{Buffer, DropReason, Offload, Packet, VIRTIO_HEADER_LEN, frame, readdress};
use crate::sys::packet_io::{Kind, PacketIo};
use crate::sys::poller::Poller;

/// A turn at one device ends at either budget. The bytes are few enough to still be in cache when
/// they are written.
const READS_PER_TURN: usize = 64;
const BYTES_PER_TURN: usize = 192 << 10;
/// A port has its own device, and may have those of a detour.
const DEVICES_PER_PORT: usize = 1 + MOST_DETOUR_DEVICES;

#[derive(Clone, Copy, Default)]
pub struct ReadBatch {
    pub reads: usize,
    pub bytes: usize,
    /// Whether a device may have more to give.
    pub is_unfinished: bool,
}

/// What a turn has left unread at a device.
pub enum Left {
    Nothing,
    More,
}

/// A device's place among all of a worker's, which is also its token in the poller.
#[derive(Clone, Copy)]
pub struct Slot(pub usize);

impl Slot {
    fn of(port: PortId, place: usize) -> Self {
        Self(port * DEVICES_PER_PORT + place)
    }

    fn is_own(self) -> bool {
        self.0.is_multiple_of(DEVICES_PER_PORT)
    }

    pub fn port(self) -> PortId {
        self.0 / DEVICES_PER_PORT
    }
}

#[derive(Default)]
pub struct Devices {
    slots: Vec<Option<PacketIo>>,
    /// By port.
    detours: Vec<Option<Detour>>,
}

impl Devices {
    pub fn get(&self, slot: Slot) -> Option<&PacketIo> {
        self.slots.get(slot.0)?.as_ref()
    }

    /// Where a packet that leaves by `port` is written.
    #[inline]
    pub fn slot_for(&self, port: PortId, packet: &Packet) -> Slot {
        let place = self.detour(port).and_then(|detour| (detour.choose)(packet));
        Slot::of(port, place.map_or(0, |place| 1 + place))
    }

    /// What changes the addresses of packets that are written to `slot`.
    pub fn readdressing_for(&self, slot: Slot) -> Option<&readdress::Map> {
        Some(&self.detour(slot.port()).filter(|_| !slot.is_own())?.readdress)
    }

    pub fn add_own(&mut self, port: PortId, device: PacketIo, poller: &Poller) -> io::Result<()> {
        self.fill(Slot::of(port, 0), device, poller)
    }

    pub fn add_detour(
        &mut self,
        port: PortId,
        mut detour: Detour,
        poller: &Poller,
    ) -> io::Result<()> {
        for (device, place) in detour.devices.drain(..).zip(1..) {
            self.fill(Slot::of(port, place), device, poller)?;
        }
        self.detours.resize_with(self.detours.len().max(port + 1), || None);
        self.detours[port] = Some(detour);
        Ok(())
    }

    /// Gives up the devices of all other ports. Closing one takes too long for a worker to do.
    pub fn retain(&mut self, ports: &[PortId], poller: &Poller) -> Vec<PacketIo> {
        let detours = self.detours.iter_mut().enumerate();
        detours.filter(|(port, _)| !ports.contains(port)).for_each(|(_, detour)| *detour = None);
        let filled = self.slots.iter_mut().enumerate().filter(|(_, device)| device.is_some());
        let others = filled.filter(|(slot, _)| !ports.contains(&Slot(*slot).port()));
        others
            .filter_map(|(_, device)| device.take())
            .inspect(|device| poller.remove(device))
            .collect()
    }

    /// Gives the network one turn's worth of packets from a device. One that fails is closed.
    pub fn read(
        &mut self,
        slot: Slot,
        network: &mut Network,
        time: &mut WorkerTime,
        total: &mut ReadBatch,
    ) -> io::Result<Left> {
        let Some(device) = self.get(slot) else { return Ok(Left::Nothing) };
        let (port, bytes_before) = (slot.port(), total.bytes);
        let map = self.detour(port).map(|detour| &*detour.readdress);
        for _ in 0..READS_PER_TURN {
            let mut buffer = network.pool().take_largest();
            let len = match device.read(&mut buffer) {
                Ok(len) => len.min(buffer.len()),
                Err(error) => {
                    network.pool().give(buffer);
                    network.handle_input_drained(port);
                    if error.kind() == ErrorKind::WouldBlock {
                        return Ok(Left::Nothing);
                    }
                    self.slots[slot.0] = None;
                    return Err(error);
                }
            };
            buffer.keep(0..len);
            match unwrap(device, &mut buffer) {
                Ok(offload) => {
                    if let Some(map) = map {
                        readdress::apply(map, &mut buffer, offload.checksum.is_some());
                    }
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
        Ok(Left::More)
    }

    fn detour(&self, port: PortId) -> Option<&Detour> {
        self.detours.get(port)?.as_ref()
    }

    fn fill(&mut self, slot: Slot, device: PacketIo, poller: &Poller) -> io::Result<()> {
        poller.add(&device, slot.0)?;
        self.slots.resize_with(self.slots.len().max(slot.0 + 1), || None);
        self.slots[slot.0] = Some(device);
        Ok(())
    }
}

/// Narrows what was read from a device to the IP packet in it.
fn unwrap(device: &PacketIo, buffer: &mut Buffer) -> Result<Offload, DropReason> {
    if !device.has_virtio_header {
        return Ok(Offload::default());
    }
    let offload = Offload::decode(buffer.first_chunk().ok_or(DropReason::Truncated)?)?;
    buffer.keep(VIRTIO_HEADER_LEN..buffer.len());
    if device.kind == Kind::Ethernet { frame::strip(buffer, offload) } else { Ok(offload) }
}
