//! The sending end of a connection, which always has more to send.
//!
//! Each transmission has a timer of its own, as in the networks of Jain's paper and in ATN's.

use std::collections::{BTreeSet, VecDeque};
use std::net::IpAddr;

use super::timer::{self, Timer};
use super::{Datagram, Feedback};
use crate::net::host::{Ack, Algorithm, Controller, Loss};
use crate::net::units::{Span, Time};
use crate::net::wire::bpbl::Message;
use crate::net::wire::{Ecn, Flow, Quote, icmp};

/// A transmission is lost once one this many later has been acknowledged.
const REORDERING: u64 = 3;
/// Bounds the sender's memory, whatever a receiver grants.
const MOST_CREDIT: u32 = 1 << 20;

#[derive(Clone, Debug)]
pub struct Params {
    pub algorithm: Algorithm,
    pub timer: timer::Params,
    /// What data packets carry.
    pub ecn: Ecn,
    /// Their IP length.
    pub size: u16,
}

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Counters {
    pub sent: u64,
    pub retransmitted: u64,
    /// Distinct packets that the receiver is known to have.
    pub delivered: u64,
    pub marks: u64,
    pub losses: u64,
    pub timeouts: u64,
    pub quenches: u64,
    pub advice: u64,
}

struct Transmission {
    sequence: u64,
    at: Time,
    /// Neither acknowledged nor given up.
    is_open: bool,
}

pub struct Sender {
    pub counters: Counters,
    flow: Flow,
    connection: u32,
    controller: Box<dyn Controller>,
    timer: Timer,
    timed_out_at: Time,
    /// One, until the receiver has shown that it is there.
    credit: u32,
    /// The lowest sequence number not yet acknowledged.
    unacked: u64,
    /// From `unacked` on, whether the receiver holds each packet that has been sent.
    held: VecDeque<bool>,
    to_retransmit: BTreeSet<u64>,
    /// The latest transmissions, from the oldest open one on.
    transmissions: VecDeque<Transmission>,
    in_flight: u64,
    /// Lets a fast retransmission out, though the window has just been cut.
    may_overstep: bool,
}

impl Sender {
    pub fn new(params: &Params, flow: Flow, seed: u64) -> Self {
        Self {
            counters: Counters::default(),
            flow,
            connection: seed as u32,
            controller: (params.algorithm.build)(flow, seed),
            timer: Timer::new(params.timer),
            timed_out_at: Time::ZERO,
            credit: 1,
            unacked: 0,
            held: VecDeque::new(),
            to_retransmit: BTreeSet::new(),
            transmissions: VecDeque::new(),
            in_flight: 0,
            may_overstep: false,
        }
    }

    /// The window in force, or for a sender that has none, the packets in flight.
    pub fn window(&self) -> f64 {
        match self.controller.window() {
            f64::INFINITY if self.controller.has_fast_retransmit() => self.in_flight as f64,
            window => window.min(self.credit.into()),
        }
    }

    /// When [`Self::poll_send`] is next worth calling.
    pub fn deadline(&self) -> Time {
        let sendable = self.next_sequence().map_or(Time::NEVER, |_| self.controller.next_send());
        sendable.min(self.next_timeout())
    }

    pub fn poll_send(&mut self, now: Time) -> Option<Datagram> {
        self.expire(now);
        let sequence = self.next_sequence().filter(|_| self.controller.next_send() <= now)?;
        if self.to_retransmit.remove(&sequence) {
            self.counters.retransmitted += 1;
        } else {
            self.held.push_back(false);
        }
        self.may_overstep = false;
        self.transmissions.push_back(Transmission { sequence, at: now, is_open: true });
        self.in_flight += 1;
        self.counters.sent += 1;
        self.controller.on_send(now);
        let (connection, transmission) = (self.connection, self.counters.sent - 1);
        Some(Datagram {
            connection,
            sequence,
            transmission,
            cumulative: self.unacked,
            sent_at: now,
            feedback: None,
        })
    }

    /// Returns the RTT that the ACK measures, unless it is not ours.
    pub fn handle_ack(&mut self, now: Time, ack: &Datagram) -> Option<Span> {
        let is_ours = ack.connection == self.connection
            && ack.transmission < self.counters.sent
            && ack.sent_at <= now
            && ack.cumulative.max(ack.sequence + 1) <= self.unacked + self.held.len() as u64;
        let feedback = ack.feedback.filter(|_| is_ours)?;
        let advanced = self.note_received(ack, feedback);
        self.counters.marks += u64::from(feedback.was_marked);

        // An answer that comes after its timer is still a sample: the one that the timer most needs.
        let sent_at = ack.sent_at;
        if feedback.is_held
            && let Some(index) = ack.transmission.checked_sub(self.oldest_transmission())
            && std::mem::replace(&mut self.transmissions[index as usize].is_open, false)
        {
            self.in_flight -= 1;
        }
        self.timer.add_sample(now - sent_at);
        let credit = self.credit.into();
        self.controller.on_ack(&Ack {
            now,
            sent_at,
            advanced,
            is_marked: feedback.was_marked,
            credit,
        });

        self.forget_closed();
        while self.controller.has_fast_retransmit()
            && self.oldest_transmission() + REORDERING <= ack.transmission
        {
            self.give_up_oldest(now, false);
        }
        Some(now - sent_at)
    }

    /// Takes an ICMP message whose checksum is right. Any about another flow is ignored.
    pub fn handle_icmp(&mut self, now: Time, gateway: IpAddr, message: &[u8]) {
        if icmp::quenched_flow(gateway, message) == Some(self.flow) {
            self.counters.quenches += 1;
            self.controller.on_quench(now);
        } else if let Some(advice) = Message::decode(message, gateway) {
            self.counters.advice += u64::from(self.controller.on_advice(now, gateway, &advice));
        }
    }

    /// A gateway to ask for fresh advice, and the quote to ask with.
    pub fn poll_request(&mut self, now: Time) -> Option<(IpAddr, Quote)> {
        self.controller.poll_request(now)
    }

    /// The packet to send next, if the windows allow one.
    fn next_sequence(&self) -> Option<u64> {
        let sequence =
            self.to_retransmit.first().copied().unwrap_or(self.unacked + self.held.len() as u64);
        let ahead = sequence - self.unacked;
        let used = if self.controller.has_fast_retransmit() { self.in_flight } else { ahead };
        let has_room = (used as f64) < self.controller.window().round() || self.may_overstep;
        (has_room && ahead < self.credit.into()).then_some(sequence)
    }

    /// Updates what the receiver is known to have. Returns how far `unacked` moved.
    fn note_received(&mut self, ack: &Datagram, feedback: Feedback) -> u64 {
        if feedback.is_held
            && let Some(held) =
                ack.sequence.checked_sub(self.unacked).and_then(|at| self.held.get_mut(at as usize))
        {
            self.counters.delivered += u64::from(!std::mem::replace(held, true));
            self.to_retransmit.remove(&ack.sequence);
        }
        let Some(advanced) = ack.cumulative.checked_sub(self.unacked) else {
            return 0;
        };
        self.counters.delivered +=
            self.held.drain(..advanced as usize).filter(|held| !held).count() as u64;
        self.unacked = ack.cumulative;
        self.credit = feedback.credit.clamp(1, MOST_CREDIT);
        while self.to_retransmit.first().is_some_and(|&sequence| sequence < self.unacked) {
            self.to_retransmit.pop_first();
        }
        // A receiver that waits for a packet that it once held has lost its cache.
        if let Some(held @ true) = self.held.front_mut() {
            *held = false;
            self.counters.delivered -= 1;
            self.to_retransmit.insert(self.unacked);
        }
        advanced
    }

    fn next_timeout(&self) -> Time {
        self.transmissions.front().map_or(Time::NEVER, |oldest| oldest.at + self.timer.timeout())
    }

    fn expire(&mut self, now: Time) {
        let mut backs_off = false;
        while self.next_timeout() <= now {
            let sent_at = self.transmissions[0].at;
            backs_off |= self.give_up_oldest(now, true) && sent_at >= self.timed_out_at;
        }
        if backs_off {
            self.timed_out_at = now;
            self.timer.back_off();
        }
    }

    /// Returns whether its packet is lost, rather than only its ACK.
    fn give_up_oldest(&mut self, now: Time, is_timeout: bool) -> bool {
        let Some(Transmission { sequence, at, .. }) = self.transmissions.pop_front() else {
            return false;
        };
        self.in_flight -= 1;
        self.forget_closed();
        let is_lost =
            sequence.checked_sub(self.unacked).is_some_and(|ahead| !self.held[ahead as usize]);
        if is_lost {
            self.to_retransmit.insert(sequence);
            self.counters.losses += 1;
            self.counters.timeouts += u64::from(is_timeout);
            let window = self.controller.window();
            self.controller.on_loss(&Loss { now, sent_at: at, is_timeout });
            self.may_overstep |=
                self.controller.window() < window && self.controller.has_fast_retransmit();
        }
        is_lost
    }

    fn oldest_transmission(&self) -> u64 {
        self.counters.sent - self.transmissions.len() as u64
    }

    fn forget_closed(&mut self) {
        while self.transmissions.pop_front_if(|oldest| !oldest.is_open).is_some() {}
    }
}
