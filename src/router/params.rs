//! All that the core needs to know of a router.

use std::fmt;
use std::net::IpAddr;

use ipnet::IpNet;

use super::quench;
use crate::{line, queue, streams};

#[derive(Clone, Debug, Default, PartialEq)]
pub struct Params {
    pub ports: Vec<PortParams>,
    /// ICMP errors that the traffic from one port may cause.
    pub icmp_per_second: u32,
}

#[derive(Clone, Debug, PartialEq)]
pub struct PortParams {
    pub name: String,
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
    pub site: Option<usize>,
    pub line: line::Params,
    pub queue: queue::Params,
    pub quench: Option<quench::Params>,
    pub streams: streams::Params,
    /// The most flows that are counted apart.
    pub flow_table_size: usize,
}

impl PortParams {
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
                let kind: &str = (&self.queue.kind).into();
                let trace = if matches!(self.line.capacity, line::Capacity::Trace(_)) {
                    "a trace of mean "
                } else {
                    ""
                };
                write!(f, "{trace}{rate}, {kind} queue of {} packets", self.queue.limit.packets)?;
            }
            None => write!(f, "unshaped")?,
        }
        match self.line.delay.as_nanos() {
            0 => Ok(()),
            _ => write!(f, ", {} delay", self.line.delay),
        }
    }
}
