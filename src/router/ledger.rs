//! A port's accounts: the one fate of each packet, and the memory that its packets hold.

use std::collections::BTreeMap;
use std::rc::Rc;

use strum::{EnumCount, IntoEnumIterator};

use super::stats::Counters;
use super::tap::{Fate, Tap};
use super::waits::Waits;
use crate::units::{Span, Time};
use crate::wire::{DropReason, Packet, Pool, Segment, Train};

pub struct Ledger {
    pub counters: Counters,
    pub waits: Waits,
    pub tap: Option<Tap>,
    dropped: [u64; DropReason::COUNT],
    held_bytes: usize,
}

impl Default for Ledger {
    fn default() -> Self {
        Self {
            counters: Counters::default(),
            waits: Waits::default(),
            tap: None,
            dropped: [0; DropReason::COUNT],
            held_bytes: 0,
        }
    }
}

impl Ledger {
    /// The size of the buffers that the port's segments keep alive.
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    pub fn hold(&mut self, packet: Packet, pool: &mut Pool) -> Rc<Packet> {
        self.held_bytes += packet.footprint();
        pool.share(packet)
    }

    pub fn release(&mut self, packet: Rc<Packet>, pool: &mut Pool) {
        self.held_bytes -= pool.release(packet);
    }

    pub fn count_drops(&mut self, reason: DropReason, packets: u16) {
        self.dropped[reason as usize] += u64::from(packets);
    }

    /// Shows a segment to the capture, if there is one.
    #[inline]
    pub fn witness(&self, now: Time, waited: Span, fate: Fate, segment: &Segment, pool: &mut Pool) {
        if let Some(tap) = self.tap.as_ref().filter(|tap| tap.has_room()) {
            let packet = segment.detach(pool);
            tap.record(now, waited, fate, &packet);
            pool.give(packet.into_buffer());
        }
    }

    /// Counts a lone packet that ingress would not pass.
    pub fn refuse(&mut self, now: Time, packet: &Packet, reason: DropReason) {
        self.count_drops(reason, 1);
        if let Some(tap) = &self.tap {
            tap.record(now, Span::ZERO, Fate::Dropped(reason), packet);
        }
    }

    pub fn drop(&mut self, now: Time, segment: Segment, reason: DropReason, pool: &mut Pool) {
        self.witness(now, now - segment.arrived, Fate::Dropped(reason), &segment, pool);
        self.count_drops(reason, 1);
        self.release(segment.packet, pool);
    }

    pub fn finish(&mut self, train: Train, result: Result<(), DropReason>, pool: &mut Pool) {
        match result {
            Ok(()) => {
                self.counters.tx_packets += u64::from(train.segments());
                self.counters.tx_bytes += train.line_bytes() as u64;
            }
            Err(reason) => self.count_drops(reason, train.segments()),
        }
        self.release(train.packet, pool);
    }

    pub fn drops_by_name(&self) -> BTreeMap<String, u64> {
        let counts = DropReason::iter().zip(self.dropped).filter(|(_, count)| *count > 0);
        counts.map(|(reason, count)| (<&str>::from(reason).to_owned(), count)).collect()
    }
}
