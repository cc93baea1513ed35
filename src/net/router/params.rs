//! All that the core needs to know of a network, and the keys of a port.

use std::fmt;
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use super::{mesh::Mesh, quench, scone};
use crate::net::keys::{Read, Section, value};
use crate::net::rules::{self, nat};
use crate::net::steer::auto;
use crate::net::units::Span;
use crate::net::{line, queue, streams};

/// RFC 791.
const SMALLEST_MTU: u16 = 68;
/// A worker copies a port's whole table at once, so that its rows add up.
pub const MOST_FLOWS: usize = 16_384;

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Params {
    pub ports: Vec<PortParams>,
    /// ICMP errors that the traffic from one port may cause.
    pub icmp_per_second: u32,
    pub mesh: Mesh,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PortParams {
    pub name: String,
    /// The router that it belongs to, counting from zero.
    pub router: usize,
    /// The port of another router that it leads to. With none, it leads to an endpoint.
    pub peer: Option<PortId>,
    /// The port by which all that comes from this one leaves, unrouted and unchanged.
    pub bridged_to: Option<String>,
    /// On a node's attachment: what comes from it for other nodes.
    pub to_other_nodes: Option<rules::Filter>,
    /// Its keys, if they were written for a link and not for the port itself.
    pub link_keys: Option<Arc<toml::Table>>,
    /// In place of the one that follows from the network's.
    pub seed: Option<u64>,
    /// The router's own.
    pub addresses: Vec<IpAddr>,
    /// The subnets on the port's link.
    pub subnets: Vec<IpNet>,
    /// Further prefixes behind the port.
    pub routes: Vec<IpNet>,
    pub mtu: u16,
    /// Whether a packet's source must route back to this port.
    pub checks_source: bool,
    /// Ports that lead into one namespace have the same, and its packets may come by any of them.
    pub namespace: Option<usize>,
    pub rules: rules::Params,
    pub nat: Option<nat::Params>,
    /// One that stands before the port's endpoint, and so acts on the way in.
    pub host_nat: Option<nat::Params>,
    pub line: line::Params,
    pub auto: Option<auto::Params>,
    pub queue: queue::Params,
    pub quench: Option<quench::Params>,
    pub scone: Option<scone::Advice>,
    pub streams: streams::Params,
    /// The most flows that are counted apart.
    pub flow_table_size: usize,
}

impl PortParams {
    /// Reads all but the addresses.
    pub fn read(
        name: &str,
        section: &mut Section<'_>,
        traces: line::keys::Traces<'_>,
    ) -> Read<Self> {
        let mtu = section.or("mtu", 1500, value::integer(SMALLEST_MTU..=u16::MAX))?;
        let line = line::keys::read(section, traces)?;
        let packet_time = line.mean_rate().map_or(Span::ZERO, |rate| rate.time_for(mtu.into()));
        let queue = section
            .table("queue", |section| queue::keys::read(section, mtu, packet_time, line.is_auto))?;
        let auto = section.table("auto", |keys| auto::Params::read(keys, line.is_auto))?;
        let limit = queue.limit.packets;
        Ok(Self {
            name: name.into(),
            router: 0,
            peer: None,
            bridged_to: None,
            to_other_nodes: None,
            link_keys: None,
            seed: None,
            addresses: Vec::new(),
            subnets: Vec::new(),
            routes: Vec::new(),
            mtu,
            checks_source: true,
            namespace: None,
            rules: rules::keys::read(section, mtu)?,
            nat: section.table("nat", nat::Params::read)?,
            host_nat: None,
            scone: scone::Advice::read(section, &line)?,
            line,
            auto,
            queue,
            flow_table_size: section.or("flow_table_size", 1024, value::integer(0..=MOST_FLOWS))?,
            quench: section.table("quench", |section| quench::Params::read(section, limit))?,
            streams: section
                .table("streams", |section| streams::keys::read(section, limit, packet_time))?,
        })
    }

    pub fn read_addresses(&mut self, section: &mut Section<'_>) -> Read<()> {
        self.subnets = section.or("host", Vec::new(), value::list(value::prefix))?;
        self.addresses = section.or("address", Vec::new(), value::list(value::address))?;
        self.routes = section.or("routes", Vec::new(), value::list(value::prefix))?;
        self.checks_source = section.or("check_source", true, value::boolean)?;
        Ok(())
    }

    /// A port with every default: unshaped, and with no delay.
    pub fn plain(name: &str) -> Self {
        Section::defaults(|section| Self::read(name, section, &|_, _, _| Err(String::new()))).0
    }

    /// About the longest that the port delays a packet, besides its queue.
    pub fn long_delay(&self) -> Span {
        let traced = self.line.measured.delay.as_ref().map_or(Span::ZERO, |steps| steps.most());
        let line = &self.line;
        line.delay + line.jitter.size + line.aggregation + traced + self.rules.longest_delay()
    }

    /// Whether it can drop or alter a packet, besides in its queue.
    pub fn has_faults(&self) -> bool {
        self.line.faults != line::faults::Params::default()
            || self.line.measured.loss.is_some()
            || !self.rules.rules.is_empty()
            || self.nat.is_some()
            || self.scone.is_some()
    }

    /// Whether it does anything to what leaves by it, besides routing it.
    pub fn acts_on_packets(&self) -> bool {
        self.line.is_shaped()
            || self.long_delay() > Span::ZERO
            || self.has_faults()
            || self.steers()
    }

    /// Whether it does anything to what comes in by it.
    pub fn acts_on_replies(&self) -> bool {
        self.nat.is_some() || self.auto.is_some() || self.steers() || self.rules.has_limit()
    }

    pub fn corrupts(&self) -> bool {
        self.line.faults.corrupt > 0.0
    }

    pub fn changes_addresses(&self) -> bool {
        self.nat.as_ref().is_some_and(|nat| nat.changes_address)
    }

    /// Whether it lowers TCP's windows.
    pub fn steers(&self) -> bool {
        self.streams.obeys || matches!(self.queue.kind, queue::Kind::Steer(_))
    }

    /// Everything that routes to this port.
    pub fn prefixes(&self) -> impl Iterator<Item = IpNet> {
        self.subnets.iter().chain(&self.routes).map(IpNet::trunc)
    }

    pub fn has_family(&self, is_ipv4: bool) -> bool {
        let addresses = self.prefixes().map(|prefix| prefix.addr());
        (addresses.chain(self.addresses.iter().copied()))
            .any(|address| address.is_ipv4() == is_ipv4)
    }
}

impl fmt::Display for PortParams {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "port {}: ", self.name)?;
        match self.line.mean_rate() {
            Some(rate) => {
                let kind = self.queue.kind.name();
                let trace = if self.line.capacity.is_trace() { "a trace of mean " } else { "" };
                write!(f, "{trace}{rate}, {kind} queue of {} packets", self.queue.limit.packets)?;
            }
            None if self.line.is_auto => write!(f, "it finds its rate")?,
            None if self.line.measured != line::Measured::default() => write!(f, "no rate")?,
            None => write!(f, "unshaped")?,
        }
        if self.line.delay > Span::ZERO {
            write!(f, ", {} delay", self.line.delay)?;
        }
        write!(f, "{}", self.line.measured)
    }
}

/// At first, a port's place in [`Params::ports`]. The ports of all routers are numbered together.
pub type PortId = usize;
