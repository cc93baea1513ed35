//! The sockets of the calling thread's namespace, as `/proc/net` lists them.

use std::fs;
use std::net::{IpAddr, SocketAddr};

/// Each table of `/proc/net`, and the state in it of a socket that waits.
const TABLES: [(&str, &str); 4] = [("tcp", "0A"), ("tcp6", "0A"), ("udp", "07"), ("udp6", "07")];

pub struct Listener {
    pub address: SocketAddr,
}

impl Listener {
    pub fn is_on_loopback(&self) -> bool {
        self.address.ip().to_canonical().is_loopback()
    }
}

/// Those on `port`, or on any, whether TCP or UDP.
pub fn listeners(port: Option<u16>) -> Vec<Listener> {
    let mut found = Vec::new();
    for (table, waiting) in TABLES {
        found.extend(rows(table, |fields| match fields {
            [_, local, _, state, ..] if *state == waiting => {
                Some(Listener { address: address_in(local)? })
            }
            _ => None,
        }));
    }
    found.retain(|listener| port.is_none_or(|port| listener.address.port() == port));
    found
}

/// The local and remote addresses of each TCP connection that a program may still use.
pub fn connections() -> Vec<[SocketAddr; 2]> {
    const OPEN: [&str; 4] = ["01", "04", "05", "08"];
    let ends = |fields: &[&str]| match fields {
        [_, local, remote, state, ..] if OPEN.contains(state) => {
            Some([address_in(local)?, address_in(remote)?])
        }
        _ => None,
    };
    // Reading a table takes milliseconds, however empty it is.
    let is_used = |&(_, counts, name): &(&str, &str, &str)| {
        rows(counts, |fields| {
            matches!(fields, [own, "inuse", "0", ..] if *own == name).then_some(())
        })
        .is_empty()
    };
    let tables = [("tcp", "sockstat", "TCP:"), ("tcp6", "sockstat6", "TCP6:")];
    tables.into_iter().filter(is_used).flat_map(|(table, ..)| rows(table, ends)).collect()
}

/// For each TCP socket that its program has closed, the bytes that its peer has still to
/// acknowledge. The FIN counts as one.
pub fn unacknowledged_of_closed() -> Vec<u64> {
    const FIN_SENT: [&str; 3] = ["04", "09", "0B"];
    let unacknowledged = |fields: &[&str]| match fields {
        [_, _, _, state, queues, _, _, _, _, "0", ..] if FIN_SENT.contains(state) => {
            u64::from_str_radix(queues.split_once(':')?.0, 16).ok()
        }
        _ => None,
    };
    ["tcp", "tcp6"].into_iter().flat_map(|table| rows(table, unacknowledged)).collect()
}

fn rows<T>(table: &str, pick: impl Fn(&[&str]) -> Option<T>) -> Vec<T> {
    let text = fs::read_to_string(format!("/proc/thread-self/net/{table}")).unwrap_or_default();
    text.lines().filter_map(|line| pick(&Vec::from_iter(line.split_whitespace()))).collect()
}

/// The kernel prints an address as 32-bit words in its own byte order.
fn address_in(field: &str) -> Option<SocketAddr> {
    let (address, port) = field.split_once(':')?;
    let word = |at| Some(u32::from_str_radix(address.get(at..at + 8)?, 16).ok()?.to_ne_bytes());
    let address = match address.len() {
        8 => IpAddr::from(word(0)?),
        _ => <[u8; 16]>::try_from([word(0)?, word(8)?, word(16)?, word(24)?].as_flattened())
            .ok()?
            .into(),
    };
    Some(SocketAddr::new(address, u16::from_str_radix(port, 16).ok()?))
}
