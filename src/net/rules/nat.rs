//! A NAT that forgets: what leaves by the port gets a new source at set times, or after a silence.
//!
//! Its mapping does not depend on the far end (RFC 4787 §4.1). Until the first rebinding, a new
//! socket keeps its own port.

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use super::keys::{filter, moment};
use super::{Filter, PacketFields};
use crate::net::keys::{Read, Section, value};
use crate::net::units::{Span, Time};
use crate::net::wire::translate::{self, End};
use crate::net::wire::{DropReason, Packet};

const MOST_BINDINGS: usize = 16_384;
/// RFC 4787 §4.3.
const USUAL_TIMEOUT: Span = Span::secs(120);
/// A full table is searched for idle bindings no more often than this.
const SWEEP_INTERVAL: Span = Span::secs(1);
/// New addresses end in these, in turn, and so stay in the host's own subnet.
const LAST_BYTES: std::ops::Range<u64> = 200..250;

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    filter: Filter,
    /// In order.
    rebind_at: Vec<Time>,
    /// From the last of those on, or from the start.
    rebind_every: Option<Span>,
    pub changes_address: bool,
    idle_timeout: Span,
}

impl Params {
    pub fn read(keys: &mut Section<'_>) -> Read<Option<Self>> {
        let period = || value::span(Span::millis(1)..=Span::secs(86_400));
        let is_meant =
            ["rebind_at", "rebind_every", "idle_timeout"].iter().any(|key| keys.has(key));
        let mut params = Self {
            filter: keys.or("match", Filter::default(), filter)?,
            rebind_at: keys.or("rebind_at", Vec::new(), value::list(moment))?,
            rebind_every: keys.or("rebind_every", None, value::unless("never", period()))?,
            changes_address: keys.or(
                "rebind",
                false,
                value::choice(&[("port", false), ("address", true)]),
            )?,
            idle_timeout: keys.or("idle_timeout", USUAL_TIMEOUT, period())?,
        };
        params.rebind_at.sort();
        let is_enabled = keys.or("enabled", is_meant, value::boolean)?;
        if !is_enabled && !keys.has("enabled") && (keys.has("rebind") || keys.has("match")) {
            keys.warn(
                "rebind_at",
                "is not set, nor is `rebind_every` or `idle_timeout`, so there is no NAT",
            );
        }
        Ok(is_enabled.then_some(params))
    }

    fn next_rebinding(&self, after: Time) -> Time {
        let last = self.rebind_at.last().copied().unwrap_or(Time::ZERO);
        let repeated =
            |every: Span| last + every * (1 + (after - last).as_nanos() / every.as_nanos());
        let listed = self.rebind_at.get(self.rebind_at.partition_point(|at| *at <= after));
        listed.copied().or(self.rebind_every.map(repeated)).unwrap_or(Time::NEVER)
    }
}

/// A protocol, an address and a port.
type Socket = (u8, SocketAddr);

struct Binding {
    outside: SocketAddr,
    last_sent: Time,
}

pub struct Nat {
    params: Params,
    by_inside: BTreeMap<Socket, Binding>,
    by_outside: BTreeMap<Socket, SocketAddr>,
    rebindings: u64,
    next_rebinding: Time,
    next_sweep: Time,
    random: Pcg64Mcg,
}

impl Nat {
    /// It keeps the bindings of `old`.
    pub fn reconfigured_from(
        old: Option<Box<Self>>,
        now: Time,
        params: Option<&Params>,
        seed: u64,
    ) -> Option<Box<Self>> {
        let params = params?;
        let mut nat = old.unwrap_or_else(|| {
            Box::new(Self {
                params: params.clone(),
                by_inside: BTreeMap::new(),
                by_outside: BTreeMap::new(),
                rebindings: 0,
                next_rebinding: Time::NEVER,
                next_sweep: now,
                random: Pcg64Mcg::seed_from_u64(seed.rotate_left(29)),
            })
        });
        nat.advance(now);
        (nat.next_rebinding, nat.params) = (params.next_rebinding(now), params.clone());
        Some(nat)
    }

    /// The source that a packet should leave with, if it is not its own.
    pub fn source_for(
        &mut self,
        now: Time,
        packet: &Packet,
    ) -> Result<Option<SocketAddr>, DropReason> {
        self.advance(now);
        let Some(inside) = translate::socket_of(packet, End::Source) else { return Ok(None) };
        let is_error = packet.headers().is_icmp();
        if !is_error
            && !self.params.filter.matches(&PacketFields::of(packet, packet.segment_len(0)))
        {
            return Ok(None);
        }
        let outside = match self.by_inside.get_mut(&inside) {
            Some(binding) if now - binding.last_sent < self.params.idle_timeout => {
                binding.last_sent = if is_error { binding.last_sent } else { now };
                binding.outside
            }
            _ if is_error => inside.1,
            _ => self.bind(now, inside).ok_or(DropReason::NatFull)?,
        };
        Ok(Some(outside).filter(|outside| *outside != inside.1))
    }

    /// Gives a packet that came in by the port its true destination.
    pub fn translate_reply(&mut self, now: Time, packet: &mut Packet) -> Result<(), DropReason> {
        self.advance(now);
        let Some(outside) = translate::socket_of(packet, End::Destination) else { return Ok(()) };
        let is_alive = |inside: &&SocketAddr| {
            let binding = self.by_inside.get(&(outside.0, **inside));
            binding.is_some_and(|binding| now - binding.last_sent < self.params.idle_timeout)
        };
        match self.by_outside.get(&outside).filter(is_alive) {
            Some(&inside) if inside != outside.1 => {
                translate::set_socket(packet, End::Destination, inside)
            }
            None if self
                .params
                .filter
                .matches(&PacketFields::of(packet, packet.segment_len(0)).reversed()) =>
            {
                return Err(DropReason::NoBinding);
            }
            _ => {}
        }
        Ok(())
    }

    fn advance(&mut self, now: Time) {
        if now >= self.next_rebinding {
            self.by_inside.clear();
            self.by_outside.clear();
            self.rebindings += 1;
            self.next_rebinding = self.params.next_rebinding(now);
        }
    }

    fn bind(&mut self, now: Time, inside @ (protocol, own): Socket) -> Option<SocketAddr> {
        let lapsed = self.by_inside.remove(&inside).map(|old| old.outside);
        lapsed.map(|outside| self.by_outside.remove(&(protocol, outside)));
        if self.by_inside.len() >= MOST_BINDINGS && !self.sweep(now) {
            return None;
        }
        let mut outside = SocketAddr::new(self.address_for(own.ip()), own.port());
        let mut must_move = lapsed.is_some() || self.rebindings > 0;
        while must_move
            || Some(outside) == lapsed
            || self.by_outside.contains_key(&(protocol, outside))
        {
            outside.set_port(self.random.random_range(1024..=u16::MAX));
            must_move = outside.port() == own.port();
        }
        self.by_inside.insert(inside, Binding { outside, last_sent: now });
        self.by_outside.insert((protocol, outside), own);
        Some(outside)
    }

    /// Says whether it has made room.
    fn sweep(&mut self, now: Time) -> bool {
        if now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.by_inside.retain(|_, binding| now - binding.last_sent < self.params.idle_timeout);
            self.by_outside
                .retain(|(protocol, _), own| self.by_inside.contains_key(&(*protocol, *own)));
        }
        self.by_inside.len() < MOST_BINDINGS
    }

    fn address_for(&self, own: IpAddr) -> IpAddr {
        if !self.params.changes_address || self.rebindings == 0 {
            return own;
        }
        let last = LAST_BYTES.start + (self.rebindings - 1) % (LAST_BYTES.end - LAST_BYTES.start);
        match own {
            IpAddr::V4(own) => IpAddr::V4((own.to_bits() & !0xff | last as u32).into()),
            IpAddr::V6(own) => IpAddr::V6((own.to_bits() & !0xff | u128::from(last)).into()),
        }
    }
}
