//! One port: its stages, and changing and reading them. `forward.rs` takes packets through.

use std::ops::Range;

use super::PortParams;
use super::incoming::Incoming;
use super::ingress::LatestRoute;
use super::ledger::Ledger;
use super::notice::Notice;
use super::obedience::Obedience;
use super::quench::Quench;
use super::scone::Advice;
use super::stats::{FlowStats, PortStats, StreamStats};
use crate::net::line::Line;
use crate::net::queue::{Backlog, Kind, Queue};
use crate::net::rules::Rules;
use crate::net::rules::nat::Nat;
use crate::net::steer::auto::Translations;
use crate::net::steer::{self, Steering};
use crate::net::streams::Streams;
use crate::net::units::{Epoch, Rate, RateLimiter, Span, Time};
use crate::net::wire::{Packet, Pool, Quote, RuleAction, Segment, icmp, scone};

/// As Linux's `icmp_msgs_burst`.
const ICMP_BURST: u32 = 50;
/// A GSO packet's buffer lives as long as its last segment. While a port's buffers are more than this
/// many times its packets' size, and the slack besides, arriving GSO packets are copied apart instead.
const MOST_BUFFER_PER_BYTE: usize = 2;
const BUFFER_SLACK: usize = 1 << 20;
/// Nothing waits in the queue of an unshaped port, so any rate will do for it.
const UNSHAPED: Rate = Rate::mbit(100_000);

#[derive(Clone, Copy, Debug)]
pub enum Arrival {
    Data {
        input_backlog: u32,
        /// Between a GSO packet's segments, if they come from another router's line.
        spacing: Span,
    },
    /// The router's own message.
    Control,
    /// The router's own, which bypasses the rules, the queue and the line.
    Bypass,
    /// A BP-BL message in transit, which any host could have sent.
    Relayed,
}

impl Arrival {
    /// Data that was not read from a device just now.
    pub const OWN_DATA: Self = Self::Data { input_backlog: 0, spacing: Span::ZERO };

    pub fn spacing(self) -> Span {
        match self {
            Self::Data { spacing, .. } => spacing,
            _ => Span::ZERO,
        }
    }
}

pub struct Port {
    pub params: PortParams,
    pub seed: u64,
    pub ledger: Ledger,
    /// Reads from the device since it last had nothing to give.
    pub input_backlog: u32,
    pub latest_route: LatestRoute,
    /// How far its schedule has been played.
    pub time: Time,
    pub epoch: Epoch,
    pub incoming: Incoming,
    pub rules: Rules,
    pub nat: Option<Box<Nat>>,
    pub host_nat: Option<Box<Nat>>,
    pub obedience: Option<Obedience>,
    pub steering: Option<Box<Steering>>,
    pub translations: Option<Box<Translations>>,
    pub streams: Streams,
    pub queue: Queue,
    pub line: Line,
    pub quench: Option<Quench>,
    pub notices: Vec<Notice>,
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
            latest_route: LatestRoute::default(),
            streams: Streams::new(&params.streams, params.line.mean_rate(), seed),
            time: Time::ZERO,
            epoch: Epoch::default(),
            incoming: Incoming::default(),
            rules: Rules::reconfigured_from(Rules::default(), &params.rules, seed),
            nat: Nat::reconfigured_from(None, Time::ZERO, params.nat.as_ref(), seed),
            host_nat: Nat::reconfigured_from(None, Time::ZERO, params.host_nat.as_ref(), seed),
            obedience: Obedience::reconfigured_from(None, params, seed),
            steering: Steering::reconfigured_from(None, steering_params(params), seed),
            queue: Queue::new(params.queue.clone(), queue_rate(params), !seed),
            line: Line::new(params.line.clone(), seed),
            quench: params.quench.map(Quench::new),
            translations: None,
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
        let now = self.advance(now, pool);
        if params.rules.only != self.params.rules.only {
            self.ledger.changeover.begin_era(self.params.rules.only.as_ref());
        }
        self.streams.reconfigure(&params.streams, params.line.mean_rate(), self.seed);
        self.rules =
            Rules::reconfigured_from(std::mem::take(&mut self.rules), &params.rules, self.seed);
        let run_time = self.epoch.run_time(now);
        self.nat =
            Nat::reconfigured_from(self.nat.take(), run_time, params.nat.as_ref(), self.seed);
        let host_nat = params.host_nat.as_ref();
        self.host_nat = Nat::reconfigured_from(self.host_nat.take(), run_time, host_nat, self.seed);
        self.obedience = Obedience::reconfigured_from(self.obedience.take(), params, self.seed);
        self.steering =
            Steering::reconfigured_from(self.steering.take(), steering_params(params), self.seed);
        self.queue.reconfigure(now, params.queue.clone(), queue_rate(params));
        self.line.reconfigure(now, params.line.clone());
        self.ledger.flows.resize(params.flow_table_size);
        self.quench = params.quench.map(Quench::new);
        self.params = params.clone();
        self.advance(now, pool);
    }

    /// Gives the line the rate that `auto` has come to, if that is new.
    pub fn follow_auto(&mut self, now: Time) {
        let auto = self.steering.as_mut().and_then(|steering| steering.auto.as_mut());
        if let Some(rate) = auto.and_then(|auto| auto.take_new_rate()) {
            self.line.set_rate(now, rate);
            self.queue.set_rate(rate.unwrap_or(UNSHAPED));
        }
    }

    /// Lowers the signal of a SCONE packet.
    pub fn advise(&mut self, segment: Segment, pool: &mut Pool) -> Segment {
        let Some(old) = segment.datagram().and_then(scone::signal_of) else { return segment };
        self.ledger.counters.scone_packets += 1;
        let auto = self.steering.as_ref().and_then(|steering| steering.auto.as_ref());
        let rate = match (self.params.scone, auto) {
            (Some(Advice::Fixed(rate)), _) => Some(rate),
            (_, Some(auto)) => auto.usable_rate(self.time),
            (_, None) => self.params.line.mean_rate(),
        };
        let Some(new) = rate.map(scone::signal_for).filter(|new| *new < old) else {
            return segment;
        };
        let mut segment = self.ledger.copy_out(segment, pool, |copy| scone::set_signal(copy, new));
        self.ledger.touch(&mut segment, RuleAction::Advised);
        segment
    }

    pub fn set_epoch(&mut self, now: Time, epoch: Epoch) {
        self.epoch = epoch;
        self.line.set_epoch(now, epoch);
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

    pub fn answer_request(&mut self, now: Time, quote: Quote, pool: &mut Pool) {
        let now = self.advance(now, pool);
        self.streams.answer(now, quote);
    }

    pub fn deadline(&self) -> Time {
        if self.ledger.changeover.has_free_segment() {
            return self.time;
        }
        // An arrival may call for a message at once.
        let answers = self.quench.is_some() || self.params.streams.advice.is_some();
        let due = |next| if answers { next } else { self.line.soonest_arrival(next) };
        let incoming = self.incoming.next_arrival().map_or(Time::NEVER, due);
        self.line.deadline().min(self.streams.deadline()).min(incoming)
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

    pub fn flows(&self, now: Time) -> Vec<FlowStats> {
        let mut rows = self.ledger.flows.stats(now);
        let Some(steering) = &self.steering else { return rows };
        for row in &mut rows {
            if let Some(window) = row.flow().and_then(|flow| steering.window_of(&flow)) {
                (row.window_bytes, row.not_steered) = (window.ok(), window.err());
            }
        }
        rows
    }

    pub fn stream_count(&self) -> usize {
        self.streams.count()
    }

    /// Without the flows and the streams.
    pub fn stats(&self, now: Time) -> PortStats {
        let queued =
            self.queue.backlog() + self.line.sending().map(Backlog::of).unwrap_or_default();
        let sending_for = self.line.sending().map_or(Span::ZERO, |_| now - self.line.started_at());
        let auto = self.steering.as_ref().and_then(|steering| steering.auto.as_ref());
        let inner_queues = self.queue.inner_queues().into_iter();
        let (parked_packets, parked_bytes) = self.ledger.changeover.parked();
        PortStats {
            queue: self.queue.kind().name().to_owned(),
            rate_bps: self.params.line.mean_rate().map(Rate::as_bits_per_second),
            counters: self.ledger.counters,
            dropped: self.ledger.drops_by_name(),
            kernel_dropped: 0,
            queued_packets: queued.packets as u64,
            queued_bytes: queued.bytes as u64,
            in_flight_packets: (self.line.in_flight_packets()
                + self.incoming.packets()
                + parked_packets) as u64,
            buffer_bytes: self.ledger.held_bytes() as u64,
            average_queue: self.queue.average(now),
            // What is not the bottleneck says nothing of its utilisation.
            busy_seconds: auto.map_or(self.line.busy(now).as_secs_f64(), |_| 0.0),
            auto: auto.map(|auto| auto.stats(now)),
            capacity_seconds: self.line.offered(now).as_secs_f64(),
            packet_seconds: self.ledger.waits.packet_seconds(),
            queue_delay_us: self.ledger.waits.percentiles(),
            stream_overflows: self.streams.overflows(),
            streams: Vec::new(),
            time_s: now.since_start().as_secs_f64(),
            sending_s: sending_for.as_secs_f64(),
            in_flight_bytes: (self.line.in_flight_bytes() + parked_bytes) as u64,
            waits: self.ledger.waits.totals,
            ecn: self.ledger.ecn,
            queues: inner_queues.map(|(name, queue)| (name.into(), queue)).collect(),
            flows: Vec::new(),
            rules: self.rules.stats(),
            capacity_bytes: Some(self.line.capacity_bytes(now)),
            queue_delay_buckets: self.ledger.waits.buckets(),
            settings: Default::default(),
        }
    }

    pub fn holds_too_much(&self) -> bool {
        let packet_bytes =
            self.queue.backlog().bytes + self.line.in_flight_bytes() + self.incoming.bytes();
        self.ledger.held_bytes() > packet_bytes * MOST_BUFFER_PER_BYTE + BUFFER_SLACK
    }
}

fn steering_params(params: &PortParams) -> steer::Params {
    let (steers, line) = (matches!(params.queue.kind, Kind::Steer(_)), params.line.mean_rate());
    steer::Params {
        steers,
        line,
        auto: params.auto,
        obeys: params.streams.obeys,
        mtu: params.mtu.into(),
    }
}

fn queue_rate(params: &PortParams) -> Rate {
    params.line.mean_rate().unwrap_or(UNSHAPED)
}
