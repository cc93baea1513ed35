//! A NAT, which forgets its bindings at set times or after a silence.
//!
//! A port's NAT does only that. A node's also has a public address, and maps and filters in one of
//! the ways of RFC 4787. Until the first rebinding, a socket with one mapping keeps its own port.

mod params;

use std::collections::BTreeMap;
use std::net::{IpAddr, SocketAddr};

use rand::{RngExt, SeedableRng};
use rand_pcg::Pcg64Mcg;

use params::Dependence;
pub use params::Params;

use super::PacketFields;
use crate::net::units::{Span, Time};
use crate::net::wire::icmp::Ping;
use crate::net::wire::translate::{self, End};
use crate::net::wire::{DropReason, Packet};

const MOST_BINDINGS: usize = 16_384;
/// A full table is searched for idle bindings no more often than this.
const SWEEP_INTERVAL: Span = Span::secs(1);
/// New addresses end in these, in turn, and so stay in the host's own subnet.
const LAST_BYTES: std::ops::Range<u64> = 200..250;

/// A protocol, an address and a port.
type Socket = (u8, SocketAddr);

/// A socket, and as much of its peer as counts.
type Key = (Socket, Option<SocketAddr>);

struct Binding {
    outside: SocketAddr,
    last_sent: Time,
}

pub struct Nat {
    params: Params,
    by_inside: BTreeMap<Key, Binding>,
    by_outside: BTreeMap<Socket, Key>,
    /// By the outside socket, when it last sent to a peer that may answer.
    permissions: BTreeMap<Key, Time>,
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
                permissions: BTreeMap::new(),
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
        let Some((inside, peer)) = sockets_of(packet, End::Source) else { return Ok(None) };
        let is_error = packet.headers().is_icmp();
        if !is_error
            && !self.params.filter.matches(&PacketFields::of(packet, packet.segment_len(0)))
        {
            return Ok(None);
        }
        let key = (inside, self.params.mapping.on(peer));
        let outside = match self.by_inside.get_mut(&key) {
            Some(binding) if now - binding.last_sent < self.params.idle_timeout => {
                binding.last_sent = if is_error { binding.last_sent } else { now };
                binding.outside
            }
            _ if is_error => inside.1,
            _ => self.bind(now, key).ok_or(DropReason::NatFull)?,
        };
        if let permitted @ Some(_) = self.params.filtering.on(peer).filter(|_| !is_error) {
            let key = ((inside.0, outside), permitted);
            if !self.permissions.contains_key(&key) && !self.has_room(now) {
                return Err(DropReason::NatFull);
            }
            self.permissions.insert(key, now);
        }
        Ok(Some(outside).filter(|outside| *outside != inside.1))
    }

    /// Gives what a node sends its public source.
    pub fn translate_request(&mut self, now: Time, packet: &mut Packet) -> Result<(), DropReason> {
        if self.translate_address_alone(packet, End::Source) {
            return Ok(());
        }
        let source = self.source_for(now, packet)?.ok_or(DropReason::NoBinding)?;
        translate::set_socket(packet, End::Source, source);
        Ok(())
    }

    /// Gives a packet from outside its true destination.
    pub fn translate_reply(&mut self, now: Time, packet: &mut Packet) -> Result<(), DropReason> {
        self.advance(now);
        if self.translate_address_alone(packet, End::Destination) {
            return Ok(());
        }
        let Some((outside, peer)) = sockets_of(packet, End::Destination) else {
            let hides_node = !self.params.addresses.is_empty();
            return if hides_node { Err(DropReason::NoBinding) } else { Ok(()) };
        };
        let is_fresh =
            |sent: Option<Time>| sent.is_some_and(|at| now - at < self.params.idle_timeout);
        let is_permitted = match self.params.filtering.on(peer) {
            None => true,
            peer => is_fresh(self.permissions.get(&(outside, peer)).copied()),
        };
        let is_alive = |key: &&Key| is_fresh(self.by_inside.get(key).map(|it| it.last_sent));
        let fields = || PacketFields::of(packet, packet.segment_len(0)).reversed();
        match self.by_outside.get(&outside).filter(is_alive).filter(|_| is_permitted) {
            Some(&((_, inside), _)) if inside != outside.1 => {
                translate::set_socket(packet, End::Destination, inside)
            }
            None if self.params.filter.matches(&fields()) => return Err(DropReason::NoBinding),
            _ => {}
        }
        Ok(())
    }

    /// A node's own pings need no binding, since it is alone behind its NAT. Nor does a trusted host.
    fn translate_address_alone(&self, packet: &mut Packet, end: End) -> bool {
        let (flow, is_inward) = (packet.headers().flow, end == End::Destination);
        let (own, peer) = if is_inward { (flow.dst, flow.src) } else { (flow.src, flow.dst) };
        let Some(pair) =
            self.params.addresses.iter().find(|pair| pair[usize::from(is_inward)] == own)
        else {
            return false;
        };
        let is_free = self.params.trusted.contains(&peer)
            || Ping::of(packet).is_some_and(|ping| ping.is_reply == is_inward);
        is_free.then(|| translate::set_address(packet, end, own, pair[usize::from(!is_inward)]));
        is_free
    }

    fn advance(&mut self, now: Time) {
        if now >= self.next_rebinding {
            self.by_inside.clear();
            self.by_outside.clear();
            self.permissions.clear();
            self.rebindings += 1;
            self.next_rebinding = self.params.next_rebinding(now);
        }
    }

    fn bind(&mut self, now: Time, key @ ((protocol, own), _): Key) -> Option<SocketAddr> {
        let lapsed = self.by_inside.remove(&key).map(|old| old.outside);
        lapsed.map(|outside| self.by_outside.remove(&(protocol, outside)));
        if !self.has_room(now) {
            return None;
        }
        let mut outside = SocketAddr::new(self.address_for(own.ip()), own.port());
        let mut must_move =
            lapsed.is_some() || self.rebindings > 0 || self.params.mapping != Dependence::None;
        while must_move
            || Some(outside) == lapsed
            || self.by_outside.contains_key(&(protocol, outside))
        {
            outside.set_port(self.random.random_range(1024..=u16::MAX));
            must_move = outside.port() == own.port();
        }
        self.by_inside.insert(key, Binding { outside, last_sent: now });
        self.by_outside.insert((protocol, outside), key);
        Some(outside)
    }

    /// For a binding, and for a permission. It makes room if it can.
    fn has_room(&mut self, now: Time) -> bool {
        let is_full = |nat: &Self| nat.by_inside.len().max(nat.permissions.len()) >= MOST_BINDINGS;
        if is_full(self) && now >= self.next_sweep {
            self.next_sweep = now + SWEEP_INTERVAL;
            self.by_inside.retain(|_, binding| now - binding.last_sent < self.params.idle_timeout);
            self.by_outside.retain(|_, key| self.by_inside.contains_key(key));
            self.permissions.retain(|_, sent| now - *sent < self.params.idle_timeout);
        }
        !is_full(self)
    }

    fn address_for(&self, own: IpAddr) -> IpAddr {
        if let Some([_, public]) = self.params.addresses.iter().find(|[private, _]| *private == own)
        {
            return *public;
        }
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

/// The socket at one end, and its peer.
fn sockets_of(packet: &Packet, end: End) -> Option<(Socket, SocketAddr)> {
    let other = if end == End::Source { End::Destination } else { End::Source };
    Some((translate::socket_of(packet, end)?, translate::socket_of(packet, other)?.1))
}
