//! The transmission table (Zhang, §5.2): what gateways have said about each destination.

use std::collections::BTreeMap;
use std::net::IpAddr;

use arrayvec::ArrayVec;

use crate::net::streams::FlowHasher;
use crate::net::units::{Span, Time};
use crate::net::wire::bpbl::{Body, Limit, Message};
use crate::net::wire::{Flow, Quote};

const MOST_DESTINATIONS: usize = 4096;
const MOST_GATEWAYS: usize = 4;
/// Advice must quote a flow that has sent within this time.
const MEMORY: Span = Span::secs(10);
/// These bound the harm that one message can do, whoever sent it.
const LONGEST_LIFETIME: Span = Span::secs(60);
const LONGEST_PAUSE: Span = Span::millis(500);

pub struct AdviceTable {
    /// Packets a second that may be sent under any advice.
    pub floor: f64,
    /// To the gateways. What was sent in this time before advice came is the excess.
    pub rtt: Span,
    recent: Recent,
    /// By host pair.
    destinations: BTreeMap<Flow, Destination>,
    next_chore: Time,
}

/// What a host pair may send.
#[derive(Clone, Copy)]
pub struct Allowance {
    pub packets_per_second: f64,
    /// How far it has run ahead of that.
    pub lead: Span,
}

struct Destination {
    advice: ArrayVec<Advice, MOST_GATEWAYS>,
    /// When the next packet would be due if all were evenly spaced.
    due: Time,
}

struct Advice {
    gateway: IpAddr,
    gap: Span,
    /// How far ahead of even spacing a burst may run.
    burst: Span,
    expires: Time,
    ask_at: Time,
    ask_every: Span,
    quote: Quote,
}

impl AdviceTable {
    /// About `flows` flows can be told apart at a time.
    pub fn new(seed: u64, flows: usize) -> Self {
        Self {
            floor: 1.0,
            rtt: Span::millis(20),
            recent: Recent {
                hasher: FlowHasher::new(seed),
                slots: vec![Default::default(); flows],
            },
            destinations: BTreeMap::new(),
            next_chore: Time::NEVER,
        }
    }

    /// The earliest time for the flow's next packet.
    pub fn next_send(&self, flow: Flow) -> Time {
        let Some(destination) = self.destinations.get(&flow.host_pair()) else {
            return Time::ZERO;
        };
        let allowed_by = |advice: &Advice| {
            (Time::ZERO + (destination.due.since_start() - advice.burst)).min(advice.expires)
        };
        destination.lowest().map_or(Time::ZERO, allowed_by)
    }

    /// Packets a second, if there is a limit.
    pub fn limit(&self, now: Time, flow: Flow) -> Option<f64> {
        let advice = self.destinations.get(&flow.host_pair())?.advice.iter();
        let gap = advice.filter(|advice| now < advice.expires).map(|advice| advice.gap).max()?;
        Some(1.0 / gap.as_secs_f64())
    }

    pub fn allowance(&self, now: Time, flow: Flow) -> Option<Allowance> {
        let packets_per_second = self.limit(now, flow)?;
        Some(Allowance { packets_per_second, lead: self.next_send(flow) - now })
    }

    pub fn record_sent(&mut self, now: Time, flow: Flow) {
        self.recent.count(now, flow, self.rtt);
        if flow != flow.host_pair() {
            self.recent.count(now, flow.host_pair(), self.rtt);
        }
        if let Some(destination) = self.destinations.get_mut(&flow.host_pair()) {
            destination.advice.retain(|advice| now < advice.expires);
            if let Some(gap) = destination.lowest().map(|advice| advice.gap) {
                destination.due = destination.due.max(now) + gap;
            }
        }
    }

    /// Returns whether the message was advice about traffic that was really sent.
    pub fn handle_advice(&mut self, now: Time, gateway: IpAddr, message: &Message) -> bool {
        let (Body::Advice { limit, lifetime }, quote) = (message.body, message.quote) else {
            return false;
        };
        let pair = quote.flow.host_pair();
        self.forget_expired(now);
        let is_full =
            self.destinations.len() >= MOST_DESTINATIONS && !self.destinations.contains_key(&pair);
        if is_full || self.recent.find(now, quote.flow).is_none() {
            return false;
        }
        let advice = limit.map(|limit| self.advice(now, gateway, limit, lifetime, quote));
        self.next_chore = self.next_chore.min(advice.as_ref().map_or(now, |advice| advice.ask_at));

        let destination = self
            .destinations
            .entry(pair)
            .or_insert(Destination { advice: ArrayVec::new(), due: now });
        let (old_gap, old_burst) =
            destination.lowest().map_or_else(Default::default, |old| (old.gap, old.burst));
        let waits = destination.due - (now + old_burst);
        destination.replace(gateway, advice);
        let Some(&Advice { gap, burst, .. }) =
            destination.lowest().filter(|lowest| lowest.gap != old_gap)
        else {
            return true;
        };
        let pause = if gap > old_gap {
            // Stop until the gateway has drained what was sent too fast before its advice came.
            let sent = self.recent.take_count(now, pair, self.rtt);
            (gap.scaled(sent) - self.rtt).min(LONGEST_PAUSE).max(waits)
        } else {
            waits.scaled(gap.as_secs_f64() / old_gap.as_secs_f64())
        };
        destination.due = now + pause + burst;
        true
    }

    /// A gateway whose advice is half spent, and the quote to ask it with.
    pub fn poll_request(&mut self, now: Time) -> Option<(IpAddr, Quote)> {
        if now < self.next_chore {
            return None;
        }
        self.forget_expired(now);
        let mut all =
            self.destinations.values_mut().flat_map(|destination| &mut destination.advice);
        if let Some(advice) = all.find(|advice| advice.ask_at <= now) {
            advice.ask_at = now + advice.ask_every;
            return Some((advice.gateway, advice.quote));
        }
        let all = self.destinations.values().flat_map(|destination| &destination.advice);
        self.next_chore =
            all.map(|advice| advice.ask_at.min(advice.expires)).min().unwrap_or(Time::NEVER);
        None
    }

    fn forget_expired(&mut self, now: Time) {
        if now >= self.next_chore {
            self.destinations.retain(|_, destination| {
                destination.advice.retain(|advice| now < advice.expires);
                !destination.advice.is_empty()
            });
        }
    }

    fn advice(
        &self,
        now: Time,
        gateway: IpAddr,
        limit: Limit,
        lifetime: Span,
        quote: Quote,
    ) -> Advice {
        let gap = Span::from_secs_f64(1.0 / limit.packets_per_second().max(self.floor))
            .max(Span::nanos(1));
        let lifetime = lifetime.min(LONGEST_LIFETIME);
        Advice {
            gateway,
            gap,
            // A burst is owed back when other advice takes over, so it is a pause too.
            burst: (gap * u64::from(limit.burst_length.saturating_sub(1))).min(LONGEST_PAUSE),
            expires: now + lifetime,
            ask_at: now + lifetime / 2,
            ask_every: (lifetime / 8).max(Span::millis(10)),
            quote,
        }
    }
}

impl Destination {
    fn lowest(&self) -> Option<&Advice> {
        self.advice.iter().max_by_key(|advice| advice.gap)
    }

    /// With too many gateways, the most generous one is forgotten.
    fn replace(&mut self, gateway: IpAddr, advice: Option<Advice>) {
        self.advice.retain(|other| other.gateway != gateway);
        let Some(advice) = advice else { return };
        if !self.advice.is_full() {
            self.advice.push(advice);
        } else if let Some(highest) = self.advice.iter_mut().min_by_key(|other| other.gap)
            && advice.gap > highest.gap
        {
            *highest = advice;
        }
    }
}

/// Fingerprints of the flows that have sent lately, in a fixed space.
struct Recent {
    hasher: FlowHasher,
    slots: Vec<[Trace; 4]>,
}

#[derive(Clone, Copy, Default)]
struct Trace {
    hash: u64,
    last: Time,
    /// Packets, each weighing less as it ages: about one RTT's worth.
    count: f64,
}

impl Trace {
    fn count_at(&self, now: Time, rtt: Span) -> f64 {
        self.count * (-(now - self.last).as_secs_f64() / rtt.as_secs_f64().max(1e-6)).exp()
    }
}

impl Recent {
    fn count(&mut self, now: Time, flow: Flow, rtt: Span) {
        let (hash, bucket) = self.bucket(flow);
        let worth = |trace: &&mut Trace| (trace.hash == hash, trace.hash == 0, now - trace.last);
        if let Some(trace) = bucket.iter_mut().max_by_key(worth) {
            let before = if trace.hash == hash { trace.count_at(now, rtt) } else { 0.0 };
            *trace = Trace { hash, last: now, count: before + 1.0 };
        }
    }

    fn find(&mut self, now: Time, flow: Flow) -> Option<&mut Trace> {
        let (hash, bucket) = self.bucket(flow);
        bucket.iter_mut().find(|trace| trace.hash == hash && now - trace.last < MEMORY)
    }

    /// Resets the count, so that the same packets are not paid for twice.
    fn take_count(&mut self, now: Time, flow: Flow, rtt: Span) -> f64 {
        self.find(now, flow).map_or(0.0, |trace| {
            let count = trace.count_at(now, rtt);
            trace.count = 0.0;
            count
        })
    }

    fn bucket(&mut self, flow: Flow) -> (u64, &mut [Trace; 4]) {
        let hash = self.hasher.hash(&flow);
        let index = (hash % self.slots.len() as u64) as usize;
        (hash, &mut self.slots[index])
    }
}
