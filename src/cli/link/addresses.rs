//! The addresses of a link's two ends.

use std::net::Ipv4Addr;

use anyhow::{Context, Result};
use ipnet::{IpNet, Ipv4Net};
use toml::Value;

use crate::net::keys::Settings;
use crate::sys::netlink::{Netlink, Route};

/// The first two bytes of a link's IPv4 addresses.
pub type Block = [u8; 2];

/// The range that RFC 2544 keeps for tests.
pub const USUAL_BLOCK: Block = [198, 18];
/// The rest of that range, and then the last parts of the shared and private ones.
const OTHER_BLOCKS: [Block; 4] = [[198, 19], [100, 127], [172, 31], [10, 254]];

/// The first that the caller does not use for anything but other links. Some proxies and VPNs have
/// an address in the usual one, and hand out the rest of it.
pub fn free_block() -> Result<Block> {
    let netlink = Netlink::open()?;
    let (devices, mut routes) = (netlink.devices()?, netlink.routes()?);
    let is_knees = |route: &Route| {
        devices.iter().any(|it| Some(it.link) == route.link && it.name.starts_with("knee"))
    };
    // A shorter prefix is a part of a default route.
    routes.retain(|route| route.prefix.prefix_len() >= 8 && !is_knees(route));
    let is_free = |&[first, second]: &Block| {
        let block = IpNet::V4(Ipv4Net::new_assert(Ipv4Addr::new(first, second, 0, 0), 16));
        !routes.iter().any(|route| block.contains(&route.prefix) || route.prefix.contains(&block))
    };
    [USUAL_BLOCK].into_iter().chain(OTHER_BLOCKS).find(is_free).context(
        "this machine has routes into every range that a link can take its addresses from: \
         198.18.0.0/15, 100.127.0.0/16, 172.31.0.0/16 and 10.254.0.0/16",
    )
}

/// Link `number` has a /24 of its block.
pub fn keys([first, second]: Block, number: u8, has_ipv6: bool) -> Settings {
    let mut keys = Settings::new();
    for (name, base) in [("client", 0), ("server", 4)] {
        let addresses = |host: u8, v4_len, v6_len| {
            let host = base + host;
            let both = [
                format!("{first}.{second}.{number}.{host}{v4_len}"),
                format!("fd6b:6e65:{number:x}:{base}::{host}{v6_len}"),
            ];
            Value::from(both[..if has_ipv6 { 2 } else { 1 }].to_vec())
        };
        let values = [
            ("netns", name.into()),
            ("host", addresses(2, "/30", "/64")),
            ("address", addresses(1, "", "")),
        ];
        keys.extend(values.map(|(key, value)| (format!("port.{name}.{key}"), value)));
    }
    // The addresses that a NAT rebinds to.
    keys.push(("port.client.routes".into(), format!("{first}.{second}.{number}.192/26").into()));
    keys
}

/// The number of the link that this process is behind, if it is behind one.
pub fn enclosing_number() -> Option<u8> {
    let peer: Ipv4Addr = std::env::var("KNEE_PEER").ok()?.parse().ok()?;
    Some(peer.octets()[2])
}
