//! A port's accounts: the one fate of each packet, in total and by flow, and the memory that its
//! packets hold.

use std::collections::BTreeMap;
use std::rc::Rc;

use strum::{EnumCount, IntoEnumIterator};

use super::capture::{Annotations, CaptureSink, Fate, Window};
use super::changeover::Changeover;
use super::flows::{FlowTable, OVERFLOW};
use super::passing::Passed;
use super::stats::{Counters, EcnCounts};
use super::waits::Waits;
use crate::net::streams::RowId;
use crate::net::units::{Span, Time};
use crate::net::wire::{Buffer, DropReason, Ecn, Packet, Pool, RuleAction, Segment, Train};

pub struct Ledger {
    pub counters: Counters,
    pub ecn: EcnCounts,
    pub flows: FlowTable,
    pub waits: Waits,
    pub sink: Option<CaptureSink>,
    pub changeover: Changeover,
    /// A GSO packet is one.
    pub arrivals: u64,
    dropped: [u64; DropReason::COUNT],
    held_bytes: usize,
}

impl Ledger {
    pub fn new(flow_table_size: usize, seed: u64) -> Self {
        Self {
            counters: Counters::default(),
            ecn: EcnCounts::default(),
            flows: FlowTable::new(flow_table_size, seed),
            waits: Waits::default(),
            sink: None,
            changeover: Changeover::default(),
            arrivals: 0,
            dropped: [0; DropReason::COUNT],
            held_bytes: 0,
        }
    }

    /// The size of the buffers that the port's segments keep alive.
    pub fn held_bytes(&self) -> usize {
        self.held_bytes
    }

    /// Takes charge of a packet that is to leave by the port.
    pub fn admit(&mut self, now: Time, packet: Packet, pool: &mut Pool) -> Rc<Packet> {
        let row = self.flows.row_for(now, &packet.headers().flow);
        let (ecn, packets) = (packet.headers().ecn(), packet.segments());
        self.arrivals += 1;
        self.ecn.count(ecn, packets.into());
        self.flows.tally(row).ecn.count(ecn, packets.into());
        self.hold(row, packet, pool)
    }

    /// Gives a segment a buffer of its own, which `change` may alter.
    pub fn copy_out(
        &mut self,
        segment: Segment,
        pool: &mut Pool,
        change: impl FnOnce(&mut Packet),
    ) -> Segment {
        let mut copy = segment.detach(pool);
        (copy.steered, copy.era) = (segment.packet.steered, segment.packet.era);
        change(&mut copy);
        let copy = self.hold(segment.packet.tag, copy, pool);
        self.release(segment.packet, pool);
        let mut copy = Segment::new(copy, 0, segment.arrived);
        (copy.touches, copy.came_with) = (segment.touches, segment.came_with);
        copy
    }

    /// Counts something that has been done to a segment, and notes it there for a capture.
    pub fn touch(&mut self, segment: &mut Segment, touch: RuleAction) {
        segment.touches.add(touch);
        *match touch {
            RuleAction::Bypassed => &mut self.counters.bypassed,
            RuleAction::Rewritten => &mut self.counters.rewritten,
            RuleAction::Corrupted => &mut self.counters.corrupted,
            RuleAction::Delayed => &mut self.counters.delayed,
            RuleAction::Advised => &mut self.counters.scone_lowered,
            RuleAction::Translated => &mut self.counters.translated,
        } += 1;
    }

    pub fn release(&mut self, packet: Rc<Packet>, pool: &mut Pool) {
        let freed = self.let_go(packet, pool);
        pool.give_any(freed);
    }

    /// Counts a segment that leaves the queue for the line.
    pub fn note_started(&mut self, now: Time, segment: &Segment) {
        let (waited, marked) = (now - segment.arrived, u64::from(segment.is_marked()));
        self.counters.marked += marked;
        self.waits.note_started(waited);
        let tally = self.flows.tally(segment.packet.tag);
        tally.marked += marked;
        tally.queue_delay_us.record(waited);
    }

    pub fn note_in_flight(&mut self, segment: &Segment) {
        self.flows.tally(segment.packet.tag).in_flight_bytes += u64::from(segment.len);
    }

    /// Counts packets that the port never took charge of, and so have no flow's row.
    pub fn count_drops(&mut self, reason: DropReason, packets: u16) {
        self.count_drops_in(OVERFLOW, reason, packets);
    }

    /// Shows a segment to the capture, if there is one.
    #[inline]
    pub fn witness(
        &self,
        now: Time,
        waited: Span,
        fate: Fate,
        segment: &Segment,
        pool: &mut Pool,
        window: impl FnOnce() -> Window,
    ) {
        if let Some(sink) = self.sink.as_ref().filter(|sink| sink.has_room()) {
            let packet = segment.detach(pool);
            let annotations = Annotations {
                touches: segment.touches,
                window: window(),
                arrived: Some(segment.arrived),
                came_with: Some(segment.came_with),
            };
            sink.record(now, waited, fate, annotations, &packet);
            pool.give(packet.into_buffer());
        }
    }

    /// Counts a packet that ingress would not pass.
    pub fn refuse(&mut self, now: Time, packet: &Packet, reason: DropReason) {
        self.count_drops(reason, packet.segments());
        if let Some(sink) = &self.sink {
            sink.record(now, Span::ZERO, Fate::Dropped(reason), Annotations::default(), packet);
        }
    }

    /// As [`Self::refuse`], for one that may be a GSO packet, whose segments a capture shows singly.
    pub fn refuse_each(&mut self, now: Time, packet: Packet, reason: DropReason, pool: &mut Pool) {
        if self.sink.is_none() {
            self.count_drops(reason, packet.segments());
            return pool.give(packet.into_buffer());
        }
        let packet = pool.share(packet);
        for index in 0..packet.segments() {
            let segment = Segment::new(packet.clone(), index, now).detach(pool);
            self.refuse(now, &segment, reason);
            pool.give(segment.into_buffer());
        }
        let freed = pool.unshare(packet);
        pool.give_any(freed);
    }

    pub fn drop(&mut self, now: Time, segment: Segment, reason: DropReason, pool: &mut Pool) {
        self.witness(now, now - segment.arrived, Fate::Dropped(reason), &segment, pool, || None);
        self.count_drops_in(segment.packet.tag, reason, 1);
        self.release(segment.packet, pool);
    }

    /// Gives the buffer of the train's packet, if this was the last of it.
    pub fn finish(
        &mut self,
        now: Time,
        train: Train,
        result: Result<(), DropReason>,
        pool: &mut Pool,
    ) -> Option<Buffer> {
        let (packets, bytes) = (u64::from(train.segments()), train.line_bytes() as u64);
        let tally = self.flows.tally(train.packet.tag);
        tally.in_flight_bytes -= bytes;
        match result {
            Ok(()) => {
                tally.tx_packets += packets;
                tally.tx_bytes += bytes;
                self.counters.tx_packets += packets;
                self.counters.tx_bytes += bytes;
            }
            Err(reason) => {
                for segment in train.each_segment(now) {
                    self.witness(now, Span::ZERO, Fate::Dropped(reason), &segment, pool, || None);
                }
                self.count_drops_in(train.packet.tag, reason, train.segments());
            }
        }
        self.let_go(train.packet, pool)
    }

    /// They have no flow's row.
    pub fn count_passed(&mut self, passed: Passed) {
        let (counters, tally) = (&mut self.counters, self.flows.tally(OVERFLOW));
        for (codepoint, packets) in (0..).map(Ecn::of).zip(passed.by_codepoint) {
            self.ecn.count(codepoint, packets);
            tally.ecn.count(codepoint, packets);
            tally.tx_packets += packets;
            counters.tx_packets += packets;
            counters.in_kernel += packets;
        }
        tally.tx_bytes += passed.bytes;
        counters.tx_bytes += passed.bytes;
        counters.bypassed += passed.bypassed;
        counters.failed_open += passed.failed_open;
    }

    pub fn dropped_going_out(&self) -> u64 {
        let counts = DropReason::iter().zip(self.dropped);
        counts.filter(|(reason, _)| !reason.is_inbound()).map(|(_, count)| count).sum()
    }

    pub fn drops_by_name(&self) -> BTreeMap<String, u64> {
        let counts = DropReason::iter().zip(self.dropped).filter(|(_, count)| *count > 0);
        counts.map(|(reason, count)| (<&str>::from(reason).to_owned(), count)).collect()
    }

    fn hold(&mut self, row: RowId, mut packet: Packet, pool: &mut Pool) -> Rc<Packet> {
        packet.tag = row;
        self.flows.hold(row);
        self.changeover.hold(&packet);
        self.held_bytes += packet.footprint();
        pool.share(packet)
    }

    fn let_go(&mut self, packet: Rc<Packet>, pool: &mut Pool) -> Option<Buffer> {
        let row = packet.tag;
        if Rc::strong_count(&packet) == 1 {
            self.changeover.release(&packet);
        }
        let freed = pool.unshare(packet)?;
        self.held_bytes -= freed.capacity();
        self.flows.release(row);
        Some(freed)
    }

    fn count_drops_in(&mut self, row: RowId, reason: DropReason, packets: u16) {
        self.dropped[reason as usize] += u64::from(packets);
        self.flows.tally(row).dropped += u64::from(packets);
    }
}
