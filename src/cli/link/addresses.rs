//! The addresses of a link's two ends.

use toml::Value;

use crate::keys::Settings;

/// Link `number` has 198.18.`number`.0/24, of the range that RFC 2544 keeps for tests.
pub fn keys(number: u8, has_ipv6: bool) -> Settings {
    let mut keys = Settings::new();
    for (name, base) in [("client", 0), ("server", 4)] {
        let addresses = |host: u8, v4_len, v6_len| {
            let host = base + host;
            let both = [
                format!("198.18.{number}.{host}{v4_len}"),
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
    keys
}

/// The number of the link that this process is behind, if it is behind one.
pub fn enclosing_number() -> Option<u8> {
    let peer: std::net::Ipv4Addr = std::env::var("KNEE_PEER").ok()?.parse().ok()?;
    Some(peer.octets()[2])
}
