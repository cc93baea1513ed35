//! The keys of a port's `nat`, and of a node's.

use std::net::{IpAddr, SocketAddr};

use crate::net::keys::{Read, Section, value};
use crate::net::rules::Filter;
use crate::net::rules::keys::{filter, moment};
use crate::net::units::{Span, Time};

/// RFC 4787 §4.3.
const USUAL_TIMEOUT: Span = Span::secs(120);

/// Each with its mapping and its filtering. One that maps for each peer also draws its ports at random.
const PRESETS: [(&str, [Dependence; 2]); 3] = [
    ("home", [Dependence::None, Dependence::AddressAndPort]),
    ("corporate", [Dependence::AddressAndPort; 2]),
    ("carrier", [Dependence::None; 2]),
];
/// RFC 4787 §4.1 and §5.
const DEPENDENCES: [(&str, Dependence); 3] = [
    ("endpoint_independent", Dependence::None),
    ("address_dependent", Dependence::Address),
    ("address_and_port_dependent", Dependence::AddressAndPort),
];

/// What of the far end counts, for a mapping or for a filter.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Dependence {
    None,
    Address,
    AddressAndPort,
}

impl Dependence {
    pub fn on(self, peer: SocketAddr) -> Option<SocketAddr> {
        match self {
            Self::None => None,
            Self::Address => Some(SocketAddr::new(peer.ip(), 0)),
            Self::AddressAndPort => Some(peer),
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Params {
    pub(super) filter: Filter,
    /// In order.
    rebind_at: Vec<Time>,
    /// From the last of those on, or from the start.
    rebind_every: Option<Span>,
    pub changes_address: bool,
    pub(super) idle_timeout: Span,
    pub(super) mapping: Dependence,
    pub(super) filtering: Dependence,
    /// A node's private address and its public one, in each family.
    pub addresses: Vec<[IpAddr; 2]>,
    /// Hosts that reach every port of the node, as a test's own must.
    pub trusted: Vec<IpAddr>,
}

impl Params {
    pub fn read(keys: &mut Section<'_>) -> Read<Option<Self>> {
        let is_meant =
            ["rebind_at", "rebind_every", "idle_timeout"].iter().any(|key| keys.has(key));
        let params = Self {
            filter: keys.or("match", Filter::default(), filter)?,
            changes_address: keys.or(
                "rebind",
                false,
                value::choice(&[("port", false), ("address", true)]),
            )?,
            ..Self::read_times(keys, [Dependence::None; 2])?
        };
        let is_enabled = keys.or("enabled", is_meant, value::boolean)?;
        if !is_enabled && !keys.has("enabled") && (keys.has("rebind") || keys.has("match")) {
            keys.warn(
                "rebind_at",
                "is not set, nor is `rebind_every` or `idle_timeout`, so there is no NAT",
            );
        }
        Ok(is_enabled.then_some(params))
    }

    /// A node's `nat`: a preset's name, or a table.
    pub fn read_for_node(node: &mut Section<'_>) -> Read<Option<Self>> {
        let read = |keys: &mut Section<'_>, [mapping, filtering]: [Dependence; 2]| {
            let mapping = keys.or("mapping", mapping, value::choice(&DEPENDENCES))?;
            let filtering = keys.or("filtering", filtering, value::choice(&DEPENDENCES))?;
            Self::read_times(keys, [mapping, filtering])
        };
        if node.peek("nat").is_none_or(|nat| !nat.is_table()) {
            let preset = node.get("nat", value::choice(&PRESETS))?;
            return Ok(preset.map(|preset| Section::defaults(|keys| read(keys, preset)).0));
        }
        node.table("nat", |keys| {
            let preset = keys.or("preset", PRESETS[0].1, value::choice(&PRESETS))?;
            read(keys, preset).map(Some)
        })
    }

    fn read_times(keys: &mut Section<'_>, [mapping, filtering]: [Dependence; 2]) -> Read<Self> {
        let period = || value::span(Span::millis(1)..=Span::secs(86_400));
        let mut rebind_at = keys.or("rebind_at", Vec::new(), value::list(moment))?;
        rebind_at.sort();
        Ok(Self {
            filter: Filter::default(),
            rebind_at,
            rebind_every: keys.or("rebind_every", None, value::unless("never", period()))?,
            changes_address: false,
            idle_timeout: keys.or("idle_timeout", USUAL_TIMEOUT, period())?,
            mapping,
            filtering,
            addresses: Vec::new(),
            trusted: Vec::new(),
        })
    }

    pub(super) fn next_rebinding(&self, after: Time) -> Time {
        let last = self.rebind_at.last().copied().unwrap_or(Time::ZERO);
        let repeated =
            |every: Span| last + every * (1 + (after - last).as_nanos() / every.as_nanos());
        let listed = self.rebind_at.get(self.rebind_at.partition_point(|at| *at <= after));
        listed.copied().or(self.rebind_every.map(repeated)).unwrap_or(Time::NEVER)
    }
}
