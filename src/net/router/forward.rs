//! The way of a packet, from the top down: validate, route, rules, streams, queue and line.
//! `output.rs` takes it from the line's far end.

use super::capture::Fate;
use super::ingress::{self, Decision};
use super::notice::Notice;
use super::port::{Arrival, Port};
use super::{Network, PortId};
use crate::net::line::faults::Fault;
use crate::net::queue::Class;
use crate::net::steer::LineUse;
use crate::net::streams::advice::Load;
use crate::net::streams::{Cursor, Standing};
use crate::net::units::{Span, Time};
use crate::net::wire::fragment::Fragmenter;
use crate::net::wire::translate::{self, End};
use crate::net::wire::{Buffer, DropReason, Offload, Packet, Pool, RuleAction, Segment, ending};

// In from an endpoint, and across the router.
impl Network {
    /// Takes a packet that was read from port `from`.
    #[inline]
    pub fn handle_packet(&mut self, now: Time, from: PortId, buffer: Buffer, offload: Offload) {
        self.validate(now, from, buffer, offload, Span::ZERO);
    }

    /// A GSO packet's segments come `spacing` apart, from `now` on.
    pub(super) fn validate(
        &mut self,
        now: Time,
        from: PortId,
        buffer: Buffer,
        offload: Offload,
        spacing: Span,
    ) {
        match Packet::parse(buffer, offload, &mut self.pool) {
            Ok(mut packet) => match self.receive(now, from, &mut packet) {
                Ok(()) => self.route(now, from, packet, spacing),
                Err(reason) => {
                    self.ports[from].ledger.refuse_each(now, packet, reason, &mut self.pool)
                }
            },
            Err(reason) => self.handle_unreadable(from, reason),
        }
        self.agenda.publish_router_of(from);
    }

    #[inline]
    fn receive(&mut self, now: Time, from: PortId, packet: &mut Packet) -> Result<(), DropReason> {
        self.ports[from].receive(now, packet)?;
        if !self.disruptions.is_empty() {
            self.disrupt(now, from, packet)?;
        }
        if self.ports[from].rules.ends_connections {
            self.end_at_limit(now, from, packet)?;
        }
        if self.routes.has_nodes() { self.pass_between_nodes(from, packet) } else { Ok(()) }
    }

    /// Counts a read that gave no valid packet.
    pub fn handle_unreadable(&mut self, from: PortId, reason: DropReason) {
        let ledger = &mut self.ports[from].ledger;
        ledger.counters.rx_packets += 1;
        ledger.count_drops(reason, 1);
    }

    /// Notes that port `from` has nothing more to read, so the router is keeping up with it.
    pub fn handle_input_drained(&mut self, from: PortId) {
        self.ports[from].input_backlog = 0;
    }

    fn route(&mut self, now: Time, from: PortId, mut packet: Packet, spacing: Span) {
        match ingress::decide(&self.routes, from, &self.ports[from].latest_route, &packet) {
            Decision::Bridge(to) => return self.send(now, to, packet, Arrival::OWN_DATA),
            Decision::Forward(to) => {
                packet.decrement_ttl();
                let arrival = match self.inspect_transit(now, from, &packet) {
                    true => Arrival::Relayed,
                    false => {
                        Arrival::Data { input_backlog: self.ports[from].input_backlog, spacing }
                    }
                };
                return self.send(now, to, packet, arrival);
            }
            _ if packet.segments() > 1 => return self.route_each_segment(now, from, packet),
            Decision::Fragment(to) => {
                packet.decrement_ttl();
                self.ports[from].ledger.counters.consumed += 1;
                let mut fragmenter = Fragmenter::new(&packet, self.routes.mtu(to));
                while let Some(fragment) = fragmenter.next(&mut self.pool) {
                    self.originate(now, to, fragment, Arrival::OWN_DATA);
                }
            }
            Decision::Local => self.serve(now, from, &packet),
            Decision::Drop(reason, error) => self.refuse(now, from, &packet, reason, error),
        }
        self.pool.give(packet.into_buffer());
    }

    /// Off the fast path a GSO packet is split, since its segments may fare differently.
    fn route_each_segment(&mut self, now: Time, from: PortId, gso: Packet) {
        let gso = self.pool.share(gso);
        for index in 0..gso.segments() {
            let packet = Segment::new(gso.clone(), index, now).detach(&mut self.pool);
            self.route(now, from, packet, Span::ZERO);
        }
        let freed = self.pool.unshare(gso);
        self.pool.give_any(freed);
    }

    #[inline]
    pub(super) fn send(&mut self, now: Time, to: PortId, packet: Packet, arrival: Arrival) {
        if !self.shard.owns(to) {
            return self.hand_over(to, packet, arrival);
        }
        self.ports[to].accept(now, packet, arrival, &mut self.pool);
        self.settle(now, to);
        // With no link between two nodes, the port is another router's.
        if self.routes.has_nodes() {
            self.agenda.publish_router_of(to);
        }
    }
}

// In by a port, as the answer to what has left by it.
impl Port {
    #[inline]
    fn receive(&mut self, now: Time, packet: &mut Packet) -> Result<(), DropReason> {
        self.note_read(packet);
        if let Some(nat) = &mut self.host_nat {
            nat.translate_request(self.epoch.run_time(now), packet)?;
        }
        if let Some(nat) = self.nat.as_mut().filter(|_| !self.rules.bypasses(packet)) {
            nat.translate_reply(self.epoch.run_time(now), packet)?;
        }
        if let Some(steering) = self.steering.as_mut().filter(|_| !self.rules.bypasses(packet)) {
            steering.steer(now, packet, |flow| self.obedience.as_ref()?.allowance(now, flow));
        }
        Ok(())
    }
}

// Through the output port.
impl Port {
    /// Takes a packet apart into its segments.
    fn accept(&mut self, now: Time, mut packet: Packet, arrival: Arrival, pool: &mut Pool) {
        let now = self.advance(now, pool);
        if let Some(nat) = &mut self.host_nat
            && nat.translate_reply(self.epoch.run_time(now), &mut packet).is_err()
        {
            return self.ledger.refuse_each(now, packet, DropReason::Filtered, pool);
        }
        let is_own = matches!(arrival, Arrival::Bypass);
        let bypasses = is_own || self.rules.bypasses(&packet);
        let has_rules = !self.rules.is_empty() && !matches!(arrival, Arrival::Control);
        packet.steered = self.steering.as_mut().filter(|_| !bypasses).and_then(|steering| {
            let delay = self.rules.delay_of(self.epoch.run_time(now), &packet);
            steering.note_outgoing(now + delay, &packet, self.translations.as_deref_mut())
        });
        self.follow_auto(now);
        packet.era = (!bypasses).then(|| self.ledger.changeover.era());
        let must_wait = bypasses && !is_own && self.ledger.changeover.could_overtake(&packet);
        let copies_apart = packet.segments() > 1 && self.holds_too_much();
        let mut cursor = self.streams.find(packet.headers().flow);
        let packet = self.ledger.admit(now, packet, pool);
        for index in 0..packet.segments() {
            let due = now + arrival.spacing() * index.into();
            let mut segment = Segment::new(packet.clone(), index, due);
            if bypasses {
                self.bypass(segment, must_wait, pool);
                continue;
            }
            if copies_apart {
                segment = self.ledger.copy_out(segment, pool, |_| {});
            }
            if has_rules {
                let Some(kept) = self.apply_rules(segment, pool) else { continue };
                segment = kept;
            }
            if self.params.scone.is_some() {
                segment = self.advise(segment, pool);
            }
            // Only a queue needs its arrivals in the order of their times.
            if segment.arrived > due || due > now && self.params.line.is_shaped() {
                self.incoming.push(segment);
            } else {
                self.take_in(segment, arrival, &mut cursor, pool);
            }
        }
        self.ledger.release(packet, pool);
    }

    fn bypass(&mut self, mut segment: Segment, must_wait: bool, pool: &mut Pool) {
        if must_wait && self.ledger.changeover.parked().1 >= self.params.line.in_flight_bytes {
            return self.ledger.drop(segment.arrived, segment, DropReason::LineFull, pool);
        }
        self.ledger.touch(&mut segment, RuleAction::Bypassed);
        self.ledger.witness(segment.arrived, Span::ZERO, Fate::Sent, &segment, pool, || None);
        self.ledger.note_in_flight(&segment);
        if must_wait { self.ledger.changeover.park(segment) } else { self.line.bypass(segment) }
    }

    /// Gives the segment back, unless it is dropped. A delay puts its arrival off.
    fn apply_rules(&mut self, mut segment: Segment, pool: &mut Pool) -> Option<Segment> {
        let verdict = self.rules.judge(self.epoch.run_time(segment.arrived), &segment);
        let is_delayed = verdict.delay > Span::ZERO;
        let is_full = is_delayed && self.incoming.bytes() >= self.params.line.in_flight_bytes;
        if let Some(reason) = verdict.drop.or(is_full.then_some(DropReason::LineFull)) {
            self.ledger.drop(segment.arrived, segment, reason, pool);
            return None;
        }
        if let Some(end) = verdict.cut_at {
            segment = self.ledger.copy_out(segment, pool, |copy| ending::cut_short(copy, end));
        }
        if verdict.traffic_class != segment.headers().traffic_class {
            segment = self
                .ledger
                .copy_out(segment, pool, |copy| copy.set_traffic_class(verdict.traffic_class));
            self.ledger.touch(&mut segment, RuleAction::Rewritten);
        }
        if let Some(choice) = verdict.corrupt {
            let mut had_data = false;
            segment =
                self.ledger.copy_out(segment, pool, |copy| had_data = copy.corrupt_unseen(choice));
            had_data.then(|| self.ledger.touch(&mut segment, RuleAction::Corrupted));
        }
        if is_delayed {
            segment.arrived += verdict.delay;
            self.ledger.touch(&mut segment, RuleAction::Delayed);
        }
        Some(segment)
    }

    #[inline]
    fn take_in(
        &mut self,
        segment: Segment,
        arrival: Arrival,
        cursor: &mut Cursor,
        pool: &mut Pool,
    ) {
        let now = segment.arrived;
        let class = match arrival {
            Arrival::Control | Arrival::Bypass => Class::Control,
            Arrival::Relayed if self.queue.has_room_to_relay() => Class::Control,
            Arrival::Relayed => self.meter(cursor, &segment, 0, pool),
            Arrival::Data { input_backlog, .. } => {
                if let Some(obedience) = &mut self.obedience
                    && !obedience.admits(&segment, self.steering.as_deref(), &mut self.notices)
                {
                    return self.ledger.drop(now, segment, DropReason::OverAdvice, pool);
                }
                self.meter(cursor, &segment, input_backlog, pool)
            }
        };
        self.enqueue(now, segment, class, pool);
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
            return self.propagate(now, Span::ZERO, segment, pool);
        }
        if self.line.queue_limit(now).is_some_and(|limit| self.queue.backlog().packets >= limit) {
            return self.ledger.drop(now, segment, DropReason::QueueFull, pool);
        }
        self.queue.admit(now, segment, class);
        if self.line.is_idle() {
            self.start_next(now, pool);
        } else {
            self.collect_drops(now, pool);
        }
    }

    /// Gives a line that is free the next segment.
    fn start_next(&mut self, now: Time, pool: &mut Pool) {
        if self.queue.backlog().packets > 0 && self.line.awaits_opportunity(now) {
            self.queue.pause(now);
        } else if let Some(segment) = self.queue.next(now) {
            self.ledger.note_started(now, &segment);
            self.line.start(now, segment);
        }
        self.collect_drops(now, pool);
    }

    fn collect_drops(&mut self, now: Time, pool: &mut Pool) {
        while let Some((segment, reason)) = self.queue.pop_dropped() {
            if self.quench.as_mut().is_some_and(|quench| quench.on_discard(now, &segment, reason)) {
                self.notices.push(Notice::Quench(segment.quote(pool)));
            }
            self.ledger.drop(now, segment, reason, pool);
        }
    }

    /// Plays the port's schedule up to `now`. Returns the port's time, which is later than that if
    /// an endpoint's packet has come while one from another router was still to be handled.
    pub(super) fn advance(&mut self, now: Time, pool: &mut Pool) -> Time {
        self.time = self.time.max(now);
        while let Some(segment) = self.incoming.pop_arrived(self.time) {
            self.play_line(segment.arrived, pool);
            let mut cursor = self.streams.find(segment.headers().flow);
            self.take_in(segment, Arrival::OWN_DATA, &mut cursor, pool);
        }
        self.play_line(self.time, pool);
        while let Some(mut segment) = self.ledger.changeover.unpark() {
            segment.arrived = segment.arrived.max(self.time);
            self.line.bypass(segment);
        }
        self.time
    }

    fn play_line(&mut self, now: Time, pool: &mut Pool) {
        loop {
            let free_at = if let Some((done, segment)) = self.line.finish(now) {
                self.ledger.waits.note_sent(done - segment.arrived);
                let waited = self.line.started_at() - segment.arrived;
                if let Some(steering) = &mut self.steering {
                    let line =
                        || LineUse { busy: self.line.busy(done), offered: self.line.offered(done) };
                    if let Some(has_many_flows) = steering.note_sent(done, waited, &segment, line) {
                        self.queue.signals_steered = has_many_flows;
                    }
                }
                self.follow_auto(done);
                self.propagate(done, waited, segment, pool);
                done
            } else if let Some(opportunity) = self.line.take_opportunity(now) {
                opportunity
            } else {
                break;
            };
            self.start_next(free_at, pool);
        }
        self.streams.advance(now, self.queue.data_backlog().packets);
    }

    /// Puts a segment that has just been sent in flight, or whatever the line makes of it.
    fn propagate(&mut self, now: Time, waited: Span, mut segment: Segment, pool: &mut Pool) {
        let fate = if segment.is_marked() { Fate::Marked } else { Fate::Sent };
        let flow = segment.headers().flow;
        let run_time = self.epoch.run_time(now);
        match self.nat.as_mut().map_or(Ok(None), |nat| nat.source_for(run_time, &segment.packet)) {
            Ok(None) => {}
            Ok(Some(source)) => {
                segment = self.ledger.copy_out(segment, pool, |copy| {
                    translate::set_socket(copy, End::Source, source)
                });
                self.ledger.touch(&mut segment, RuleAction::Translated);
            }
            Err(reason) => return self.ledger.drop(now, segment, reason, pool),
        }
        match self.line.draw_fault(now) {
            _ if !self.line.has_room_for(&segment) => {
                return self.ledger.drop(now, segment, DropReason::LineFull, pool);
            }
            None => {}
            Some(Fault::Lost(reason)) => return self.ledger.drop(now, segment, reason, pool),
            Some(Fault::Corrupted(choice)) => {
                self.ledger.touch(&mut segment, RuleAction::Corrupted);
                segment = self.ledger.copy_out(segment, pool, |copy| copy.corrupt(choice));
            }
            Some(Fault::Duplicated) => {
                self.ledger.counters.duplicated += 1;
                self.ledger.counters.generated += 1;
                self.ledger.witness(now, waited, fate, &segment, pool, || None);
                self.ledger.note_in_flight(&segment);
                self.line.propagate(now, segment.clone());
            }
        }
        let window = || self.steering.as_ref()?.window_of(&flow);
        self.ledger.witness(now, waited, fate, &segment, pool, window);
        self.ledger.note_in_flight(&segment);
        self.line.propagate(now, segment);
    }
}
