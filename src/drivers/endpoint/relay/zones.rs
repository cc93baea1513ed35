//! Which of the caller's links a link-local IPv6 address is on. A packet does not carry its zone.

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};

use crate::sys::netlink::{DeviceInfo, IfIndex, Netlink};

#[derive(Default)]
pub struct Zones {
    /// The resolvers whose zones `resolv.conf` gives.
    named: Vec<(Ipv6Addr, IfIndex)>,
    /// For all others: the default route's device, or else the first that is up.
    usual: Option<IfIndex>,
    /// The names of those devices, which the command needs so as to write such an address.
    pub names: Vec<String>,
}

impl Zones {
    /// Of the calling thread's namespace.
    pub fn find() -> io::Result<Self> {
        let netlink = Netlink::open()?;
        let (mut devices, routes) = (netlink.devices()?, netlink.routes()?);
        let resolvers = std::fs::read_to_string("/etc/resolv.conf").unwrap_or_default();
        let named = Vec::from_iter(resolvers.lines().filter_map(|line| {
            let (address, zone) = line.strip_prefix("nameserver")?.trim().split_once('%')?;
            Some((address.parse().ok()?, netlink.find(zone).ok()?))
        }));
        devices.retain(|device| device.is_up && device.link != IfIndex::LOOPBACK);
        let is_default = |device: &&DeviceInfo| {
            routes.iter().any(|route| route.is_default() && route.link == Some(device.link))
        };
        let usual = devices.iter().find(is_default).or(devices.first()).map(|device| device.link);
        devices
            .retain(|it| Some(it.link) == usual || named.iter().any(|(_, link)| *link == it.link));
        Ok(Self { named, usual, names: devices.into_iter().map(|device| device.name).collect() })
    }

    pub fn place(&self, address: IpAddr, port: u16) -> SocketAddr {
        let mut placed = SocketAddr::new(address, port);
        if let SocketAddr::V6(placed) = &mut placed
            && placed.ip().is_unicast_link_local()
        {
            let named = self.named.iter().find(|(resolver, _)| resolver == placed.ip());
            placed.set_scope_id(
                named.map(|(_, link)| *link).or(self.usual).map_or(0, IfIndex::index),
            );
        }
        placed
    }
}
