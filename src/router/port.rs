//! One port: streams, then queue, then line.

use std::net::IpAddr;
use std::ops::Range;

use super::PortParams;
use super::capture::Fate;
use super::ledger::Ledger;
use super::quench::Quench;
use super::stats::{PortStats, StreamStats};
use crate::host::table::AdviceTable;
use crate::line::Line;
use crate::line::faults::Fault;
use crate::queue::{Backlog, Class, Queue};
use crate::streams::advice::Load;
use crate::streams::{Cursor, Standing, Streams};
use crate::units::{Rate, RateLimiter, Span, Time};
use crate::wire::bpbl::{Body, Message};
use crate::wire::{DropReason, Packet, Pool, Quote, Segment, Train, icmp};

/// As Linux's `icmp_msgs_burst`.
const ICMP_BURST: u32 = 50;
/// A bundle's buffer lives as long as its last segment. While a port's buffers are more than this
/// many times its packets' size, and the slack besides, arriving bundles are copied apart instead.
const MOST_BUFFER_PER_BYTE: usize = 2;
const BUFFER_SLACK: usize = 1 << 20;

#[derive(Clone, Copy, Debug)]
pub enum Arrival {
    Data {
        input_backlog: u32,
    },
    /// The router's own message.
    Control,
    /// A BP-BL message in transit, which any host could have sent.
    Relayed,
}

/// A message that a port wants sent about the quoted packet.
#[derive(Clone, Copy, Debug)]
pub enum Notice {
    Quench(Quote),
    Advice(Body, Quote),
    /// To a gateway, on the source's behalf.
    Request(IpAddr, Quote),
}

pub struct Port {
    pub params: PortParams,
    seed: u64,
    pub ledger: Ledger,
    /// Reads from the device since it last had nothing to give.
    pub input_backlog: u32,
    streams: Streams,
    /// What gateways beyond the port have advised, if it obeys them for its sources.
    obeyed: Option<AdviceTable>,
    queue: Queue,
    line: Line,
    quench: Option<Quench>,
    notices: Vec<Notice>,
    errors: RateLimiter,
    /// Apart from the other errors, so that a flood of those cannot break path MTU discovery.
    too_big_errors: RateLimiter,
}

impl Port {
    pub fn new(params: &PortParams, icmp_per_second: u32, seed: u64) -> Self {
        Self {
            params: params.clone(),
            seed,
            ledger: Ledger::new(params.flow_table_size, seed),
            input_backlog: 0,
            streams: Streams::new(&params.streams, params.line.mean_rate(), seed),
            obeyed: obeyed_table(params, seed),
            queue: Queue::new(params.queue.clone(), queue_rate(params), !seed),
            line: Line::new(params.line.clone(), seed),
            quench: params.quench.map(Quench::new),
            notices: Vec::new(),
            errors: RateLimiter::per_second(icmp_per_second, ICMP_BURST),
            too_big_errors: RateLimiter::per_second(icmp_per_second, ICMP_BURST),
        }
    }

    /// Changes the port under its traffic, losing none of it.
    pub fn reconfigure(
        &mut self,
        now: Time,
        params: &PortParams,
        icmp_per_second: u32,
        pool: &mut Pool,
    ) {
        self.errors = RateLimiter::per_second(icmp_per_second, ICMP_BURST);
        self.too_big_errors = self.errors.clone();
        if *params == self.params {
            return;
        }
        self.advance(now, pool);
        self.streams.reconfigure(&params.streams, params.line.mean_rate(), self.seed);
        if params.streams.obeys != self.params.streams.obeys {
            self.obeyed = obeyed_table(params, self.seed);
        }
        self.queue.reconfigure(now, params.queue.clone(), queue_rate(params));
        self.line.reconfigure(now, params.line.clone());
        self.ledger.flows.resize(params.flow_table_size);
        self.quench = params.quench.map(Quench::new);
        self.params = params.clone();
        self.advance(now, pool);
    }

    pub fn easing(&self, now: Time) -> Span {
        self.line.easing(now)
    }

    pub fn note_read(&mut self, packet: &Packet) {
        self.input_backlog = self.input_backlog.saturating_add(1);
        self.ledger.counters.rx_packets += u64::from(packet.segments());
        self.ledger.counters.rx_bytes += packet.line_bytes() as u64;
    }

    /// Whether traffic from this port may cause one more ICMP error (RFC 1812 §4.3.2.8).
    pub fn may_cause(&mut self, now: Time, error: icmp::Error) -> bool {
        match error {
            icmp::Error::TooBig { .. } => self.too_big_errors.allow(now),
            _ => self.errors.allow(now),
        }
    }

    /// Takes a packet that is to leave by this port.
    pub fn accept(&mut self, now: Time, packet: Packet, arrival: Arrival, pool: &mut Pool) {
        self.advance(now, pool);
        let copies_apart = packet.segments() > 1 && self.holds_too_much();
        let mut cursor = self.streams.find(packet.headers().flow);
        let packet = self.ledger.admit(now, packet, pool);
        for index in 0..packet.segments() {
            let mut segment = Segment::new(packet.clone(), index, now);
            if copies_apart {
                segment = self.ledger.copy_out(segment, pool, |_| {});
            }
            let class = match arrival {
                Arrival::Control => Class::Control,
                Arrival::Relayed if self.queue.has_room_to_relay() => Class::Control,
                Arrival::Relayed => self.meter(&mut cursor, &segment, 0, pool),
                Arrival::Data { .. } if !self.is_within_obeyed_advice(&segment) => {
                    self.ledger.drop(now, segment, DropReason::OverAdvice, pool);
                    continue;
                }
                Arrival::Data { input_backlog } => {
                    self.meter(&mut cursor, &segment, input_backlog, pool)
                }
            };
            self.enqueue(now, segment, class, pool);
        }
        self.ledger.release(packet, pool);
    }

    pub fn answer_request(&mut self, now: Time, quote: Quote, pool: &mut Pool) {
        self.advance(now, pool);
        self.streams.answer(now, quote);
    }

    /// Takes up advice that came in by this port, about a stream that leaves by it.
    pub fn obey(&mut self, now: Time, gateway: IpAddr, advice: &Message) {
        self.obeyed.as_mut().map(|table| table.handle_advice(now, gateway, advice));
    }

    /// Plays the line's schedule up to `now`.
    pub fn advance(&mut self, now: Time, pool: &mut Pool) {
        loop {
            let free_at = if let Some((done, segment)) = self.line.finish(now) {
                self.ledger.waits.note_sent(done - segment.arrived);
                self.propagate(done, segment, pool);
                done
            } else if let Some(chance) = self.line.take_chance(now) {
                chance
            } else {
                break;
            };
            self.start_next(free_at, pool);
        }
        self.streams.advance(now, self.queue.data_backlog().packets);
    }

    pub fn poll(&mut self, now: Time, pool: &mut Pool) -> Option<Train> {
        self.advance(now, pool);
        self.line.pop_arrived(now)
    }

    pub fn deadline(&self) -> Time {
        self.line.deadline().min(self.streams.deadline())
    }

    pub fn pop_notice(&mut self) -> Option<Notice> {
        let advice =
            self.streams.pop_advice().map(|advice| Notice::Advice(advice.body, advice.quote));
        advice.or_else(|| self.notices.pop())
    }

    /// The streams at these places in the table.
    pub fn streams(&self, now: Time, places: Range<usize>) -> impl Iterator<Item = StreamStats> {
        self.streams.rows(now, places).map(|row| StreamStats::new(&row, self.streams.by_flow()))
    }

    pub fn stream_count(&self) -> usize {
        self.streams.count()
    }

    /// Without the flows and the streams.
    pub fn stats(&self, now: Time) -> PortStats {
        let queued =
            self.queue.backlog() + self.line.sending().map(Backlog::of).unwrap_or_default();
        let sending_for = self.line.sending().map_or(Span::ZERO, |_| now - self.line.started_at());
        let inner_queues = self.queue.inner_queues().into_iter();
        PortStats {
            queue: self.queue.kind().name().to_owned(),
            rate_bps: self.params.line.mean_rate().map(Rate::as_bits_per_second),
            counters: self.ledger.counters,
            dropped: self.ledger.drops_by_name(),
            kernel_dropped: 0,
            queued_packets: queued.packets as u64,
            queued_bytes: queued.bytes as u64,
            in_flight_packets: self.line.in_flight_packets() as u64,
            buffer_bytes: self.ledger.held_bytes() as u64,
            average_queue: self.queue.average(now),
            busy_seconds: self.line.busy(now).as_secs_f64(),
            capacity_seconds: self.line.offered(now).as_secs_f64(),
            packet_seconds: self.ledger.waits.packet_seconds(),
            queue_delay_us: self.ledger.waits.percentiles(),
            stream_overflows: self.streams.overflows(),
            streams: Vec::new(),
            time_s: now.since_start().as_secs_f64(),
            sending_s: sending_for.as_secs_f64(),
            in_flight_bytes: self.line.in_flight_bytes() as u64,
            waits: self.ledger.waits.totals,
            ecn: self.ledger.ecn,
            queues: inner_queues.map(|(name, queue)| (name.into(), queue)).collect(),
            flows: Vec::new(),
        }
    }

    fn holds_too_much(&self) -> bool {
        let packet_bytes = self.queue.backlog().bytes + self.line.in_flight_bytes();
        self.ledger.held_bytes() > packet_bytes * MOST_BUFFER_PER_BYTE + BUFFER_SLACK
    }

    fn is_within_obeyed_advice(&mut self, segment: &Segment) -> bool {
        let Some(table) = &mut self.obeyed else { return true };
        let (now, flow) = (segment.arrived, segment.headers().flow);
        self.notices.extend(
            table.poll_request(now).map(|(gateway, quote)| Notice::Request(gateway, quote)),
        );
        let is_within = table.next_send(flow) <= now;
        if is_within {
            table.record_sent(now, flow);
        }
        is_within
    }

    /// Shows a data segment to the stream table and the quench threshold.
    fn meter(
        &mut self,
        cursor: &mut Cursor,
        segment: &Segment,
        input_backlog: u32,
        pool: &mut Pool,
    ) -> Class {
        let output_backlog = self.queue.data_backlog().packets;
        if let Some(quench) = &mut self.quench
            && quench.on_arrival(segment.arrived, segment, output_backlog)
        {
            self.notices.push(Notice::Quench(segment.quote(pool)));
        }
        match self.streams.observe(cursor, segment, Load { output_backlog, input_backlog }, pool) {
            Standing::Within => Class::Data,
            Standing::Excess => Class::Excess,
            Standing::Penalised => Class::Penalised,
        }
    }

    fn enqueue(&mut self, now: Time, segment: Segment, class: Class, pool: &mut Pool) {
        if !self.params.line.is_shaped() {
            return self.propagate(now, segment, pool);
        }
        self.queue.admit(now, segment, class);
        if self.line.is_idle() {
            self.start_next(now, pool);
        } else {
            self.collect_drops(now, pool);
        }
    }

    fn start_next(&mut self, now: Time, pool: &mut Pool) {
        if self.queue.backlog().packets > 0 && self.line.awaits_chance(now) {
            self.queue.pause(now);
        } else if let Some(segment) = self.queue.next(now) {
            self.ledger.note_started(now, &segment);
            self.line.start(now, segment);
        }
        self.collect_drops(now, pool);
    }

    /// Puts a segment that has just been sent in flight, or whatever the line makes of it.
    fn propagate(&mut self, now: Time, mut segment: Segment, pool: &mut Pool) {
        let fate = if segment.is_marked() { Fate::Marked } else { Fate::Sent };
        let waited = self.line.started_at() - segment.arrived;
        match self.line.draw_fault(now) {
            _ if !self.line.has_room_for(&segment) => {
                return self.ledger.drop(now, segment, DropReason::LineFull, pool);
            }
            None => {}
            Some(Fault::Lost(reason)) => return self.ledger.drop(now, segment, reason, pool),
            Some(Fault::Corrupted(choice)) => {
                self.ledger.counters.corrupted += 1;
                segment = self.ledger.copy_out(segment, pool, |copy| copy.corrupt(choice));
            }
            Some(Fault::Duplicated) => {
                self.ledger.counters.duplicated += 1;
                self.ledger.counters.generated += 1;
                self.ledger.note_in_flight(&segment);
                self.line.propagate(now, segment.clone());
            }
        }
        self.ledger.witness(now, waited, fate, &segment, pool);
        self.ledger.note_in_flight(&segment);
        self.line.propagate(now, segment);
    }

    fn collect_drops(&mut self, now: Time, pool: &mut Pool) {
        while let Some((segment, reason)) = self.queue.pop_dropped() {
            if self.quench.as_mut().is_some_and(|quench| quench.on_discard(now, &segment, reason)) {
                self.notices.push(Notice::Quench(segment.quote(pool)));
            }
            self.ledger.drop(now, segment, reason, pool);
        }
    }
}

fn obeyed_table(params: &PortParams, seed: u64) -> Option<AdviceTable> {
    params.streams.obeys.then(|| AdviceTable::new(seed, params.streams.meter.table_size))
}

/// The queue of an unshaped port is never used, so any rate will do for it.
fn queue_rate(params: &PortParams) -> Rate {
    params.line.mean_rate().unwrap_or(Rate::mbit(100_000))
}
