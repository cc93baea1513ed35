//! Checks on the ports' addresses and prefixes, taken together.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::net::keys::{KeyError, Read};
use crate::net::router::{PortParams, is_routable};

const MOST_PREFIXES: usize = 200_000;
/// RFC 8200 §5.
pub const SMALLEST_IPV6_MTU: u16 = 1280;

pub fn check(ports: &[PortParams]) -> Read<()> {
    if ports.is_empty() {
        return Err(KeyError::new(&["port"], "there are no ports: add a `[port.NAME]` table"));
    }
    let has_own_address = ports.iter().any(|port| !port.addresses.is_empty());
    let mut prefixes = HashMap::new();
    let mut addresses = HashMap::new();
    for port in ports {
        let fault =
            |key: &str, cause: String| Err(KeyError::new(&["port", &port.name, key], cause));
        if port.bridged_to.is_some() {
            if port.quench.is_some() || port.streams.advice.is_some() {
                let key = if port.quench.is_some() { "quench" } else { "streams" };
                return fault(key, "an attached port is no router, so it has no address to send quench or advice from".into());
            }
            continue;
        }
        if port.subnets.is_empty() && port.routes.is_empty() {
            return fault("host", "nothing routes to this port: give it `host` or `routes`".into());
        }
        let sends_messages = port.quench.is_some() || port.streams.advice.is_some();
        if sends_messages && !has_own_address {
            return fault(
                "address",
                "quench and advice need an `address` to come from, on some port".into(),
            );
        }
        if port.mtu < SMALLEST_IPV6_MTU && port.has_family(false) {
            return fault("mtu", format!("IPv6 needs at least {SMALLEST_IPV6_MTU}"));
        }
        if let Some(route) = port.routes.iter().find(|route| **route != route.trunc()) {
            return fault(
                "routes",
                format!("{route} has bits set past its length; did you mean {}?", route.trunc()),
            );
        }
        for (key, prefix) in keyed("host", &port.subnets).chain(keyed("routes", &port.routes)) {
            let prefix: IpNet = prefix.trunc();
            if let Some(other) =
                prefixes.insert(prefix, &port.name).filter(|other| **other != port.name)
            {
                return fault(key, format!("{prefix} already routes to port `{other}`"));
            }
            if prefixes.len() > MOST_PREFIXES {
                return fault(
                    key,
                    format!("the ports may have at most {MOST_PREFIXES} prefixes in all"),
                );
            }
        }
        let hosts: Vec<IpAddr> = port.subnets.iter().map(IpNet::addr).collect();
        for (key, address) in keyed("host", &hosts).chain(keyed("address", &port.addresses)) {
            if !is_routable(address) {
                return fault(
                    key,
                    format!("{address} is not an address that a router may forward to"),
                );
            }
            // The router may use one address on several ports, as an unnumbered router does.
            match addresses.insert(address, (key, &port.name)) {
                Some((other_key, other)) if key == "host" || other_key == "host" => {
                    return fault(
                        key,
                        format!("{address} is already the `{other_key}` of port `{other}`"),
                    );
                }
                _ => {}
            }
        }
    }
    Ok(())
}

/// "Too big" needs an address to come from, and path MTU discovery needs "too big" (RFC 1191).
pub fn warn_of_silent_mtus(ports: &[PortParams]) -> Vec<KeyError> {
    let warn = |(is_ipv4, family)| {
        let of_family = || ports.iter().filter(move |port| port.has_family(is_ipv4));
        let mut addresses = ports.iter().flat_map(|port| &port.addresses);
        let narrowest = of_family().min_by_key(|port| port.mtu)?;
        let is_silent = of_family().any(|port| port.mtu > narrowest.mtu)
            && !addresses.any(|address| address.is_ipv4() == is_ipv4);
        let cause = format!(
            "longer {family} packets will be lost in silence, since \"too big\" has no {family} \
             `address` to come from: give a port one"
        );
        is_silent.then(|| KeyError::new(&["port", &narrowest.name, "mtu"], cause))
    };
    [(true, "IPv4"), (false, "IPv6")].into_iter().filter_map(warn).collect()
}

fn keyed<T: Copy>(key: &'static str, items: &[T]) -> impl Iterator<Item = (&'static str, T)> {
    items.iter().map(move |item| (key, *item))
}
