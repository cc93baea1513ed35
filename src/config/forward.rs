//! `proxy.NAME` and `publish.NAME`: ports of the caller's that lead across a link.

use std::net::IpAddr;

use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{KeyError, Read, Section};

pub const PROXY: &str = "proxy";
pub const PUBLISH: &str = "publish";
const MOST: usize = 256;

#[derive(Clone, Debug, PartialEq)]
pub struct Forward {
    pub key: String,
    /// With none, it listens on both loopback addresses.
    pub address: Option<IpAddr>,
    /// Zero stands for any that is free.
    pub port: u16,
    /// A proxy's. A published port leads to the command's own host.
    pub target_host: Option<String>,
    pub target_port: u16,
}

pub fn read_all(root: &mut Section<'_>) -> Read<Vec<Forward>> {
    let mut all = Vec::new();
    for kind in [PROXY, PUBLISH] {
        for (name, value) in root.table(kind, |names| Ok(names.rest()))? {
            let read = |text: String| Forward::parse(kind, &name, &text);
            let forward = value::unless("none", |value| value::text(value).and_then(read))(&value);
            all.extend(forward.map_err(|cause| KeyError::new(&[kind, &name], cause))?);
            if all.len() > MOST {
                return Err(root.fault(kind, format!("a link may have {MOST} ports in all")));
            }
        }
    }
    Ok(all)
}

impl Forward {
    fn parse(kind: &str, name: &str, text: &str) -> Parsed<Self> {
        let form = match kind {
            PROXY => "[ADDRESS:]PORT:HOST:PORT, such as 16379:localhost:6379",
            _ => "[ADDRESS:]PORT:PORT, such as 8080:3000",
        };
        let misshapen = || format!("{text:?} is not {form}; an IPv6 address goes in brackets");
        let (address, port, target_host, target_port) = match (kind, &fields(text)[..]) {
            (PROXY, &[port, host, target]) => (None, port, Some(host), target),
            (PROXY, &[address, port, host, target]) => (Some(address), port, Some(host), target),
            (PUBLISH, &[port, target]) => (None, port, None, target),
            (PUBLISH, &[address, port, target]) => (Some(address), port, None, target),
            _ => return Err(misshapen()),
        };
        Ok(Self {
            key: format!("{kind}.{name}"),
            address: address.map(str::parse).transpose().map_err(|_| misshapen())?,
            port: port.parse().map_err(|_| misshapen())?,
            target_host: target_host.map(String::from),
            target_port: target_port.parse().ok().filter(|port| *port > 0).ok_or_else(misshapen)?,
        })
    }
}

/// Colons part them, except in brackets.
fn fields(text: &str) -> Vec<&str> {
    let mut is_bracketed = false;
    let parts = text.split(|letter| {
        is_bracketed = letter == '[' || is_bracketed && letter != ']';
        letter == ':' && !is_bracketed
    });
    parts.map(|part| part.trim_matches(['[', ']'])).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn addresses_of_both_families_are_read_and_other_shapes_are_refused() {
        let proxy = Forward::parse(PROXY, "db", "[::]:0:[fd00::1]:6379").unwrap();
        assert_eq!((proxy.address, proxy.port), ("::".parse().ok(), 0));
        assert_eq!((proxy.target_host.as_deref(), proxy.target_port), (Some("fd00::1"), 6379));
        let published = Forward::parse(PUBLISH, "web", "0.0.0.0:8080:3000").unwrap();
        assert_eq!((published.port, published.target_host), (8080, None));
        for text in ["6379", "1:2", "1:db:0", "1:::1:2", "db:1:db:2", "70000:db:1"] {
            assert!(Forward::parse(PROXY, "db", text).unwrap_err().contains("is not"), "{text}");
        }
    }
}
