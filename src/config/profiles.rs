//! Named paths, such as `3g`, which stand for a port's rate, delay and queue.

use toml::{Table, Value};

use crate::net::keys::{Read, Section, value};
use crate::net::queue::kinds::Entry;
use crate::net::units::Span;

const WEBPAGETEST: &str = "WebPageTest";
const CHROME: &str = "Chrome's DevTools";
const OWN: &str = "knee's own, not measured";
/// Room for TCP's first window twice over, however little the path holds.
const SHORTEST_QUEUE: f64 = 20.0;

#[derive(Clone, Copy)]
pub struct Profile {
    pub name: &'static str,
    pub down_kbit: u32,
    pub up_kbit: u32,
    pub rtt_ms: u32,
    /// Further keys, for each direction.
    pub faults: &'static [(&'static str, &'static str)],
    pub source: &'static str,
}

const fn profile(
    name: &'static str,
    [down_kbit, up_kbit, rtt_ms]: [u32; 3],
    source: &'static str,
) -> Profile {
    Profile { name, down_kbit, up_kbit, rtt_ms, faults: &[], source }
}

pub const PROFILES: &[Profile] = &[
    profile("fios", [20_000, 5000, 4], WEBPAGETEST),
    profile("cable", [5000, 1000, 28], WEBPAGETEST),
    profile("dsl", [1500, 384, 50], WEBPAGETEST),
    profile("dial", [49, 30, 120], WEBPAGETEST),
    profile("lte", [12_000, 12_000, 70], WEBPAGETEST),
    profile("4g", [9000, 9000, 170], WEBPAGETEST),
    profile("3gfast", [1600, 768, 150], WEBPAGETEST),
    profile("3g", [1600, 768, 300], WEBPAGETEST),
    profile("2g", [280, 256, 800], WEBPAGETEST),
    profile("edge", [240, 200, 840], WEBPAGETEST),
    profile("fast_4g", [9000, 1500, 60], CHROME),
    profile("slow_4g", [1600, 750, 150], CHROME),
    profile("satellite", [25_000, 3000, 600], OWN),
    Profile {
        faults: &[("jitter", "10ms"), ("loss", "1%")],
        ..profile("poor_wifi", [4000, 2000, 30], OWN)
    },
];

fn named(value: &Value) -> value::Parsed<Profile> {
    value::choice(&Vec::from_iter(PROFILES.iter().map(|profile| (profile.name, *profile))))(value)
}

fn is_up(value: &Value) -> value::Parsed<bool> {
    value::choice(&[("down", false), ("up", true)])(value)
}

/// Refuses the keys that [`expand`] has left, since it could make nothing of them.
pub fn check(port: &mut Section<'_>) -> Read<()> {
    match (port.get("profile", named)?, port.get("direction", is_up)?) {
        (None, Some(_)) => {
            Err(port.fault("direction", "chooses one half of a `profile`, and this port has none"))
        }
        _ => Ok(()),
    }
}

pub fn is_used_in(document: &Table) -> bool {
    let mut ports = document.get("port").and_then(Value::as_table).into_iter().flatten();
    ports.any(|(_, port)| port.get("profile").is_some())
}

/// Replaces each port's `profile` with those of its keys that the port does not have already.
pub fn expand(document: &mut Table) {
    let ports = document.get_mut("port").and_then(Value::as_table_mut).into_iter().flatten();
    ports.filter_map(|(_, port)| port.as_table_mut()).for_each(expand_port);
}

pub fn expand_port(port: &mut Table) {
    let direction = port.get("direction").map_or(Ok(false), is_up);
    if let (Some(Ok(profile)), Ok(is_up)) = (port.get("profile").map(named), direction) {
        port.retain(|key, _| key != "profile" && key != "direction");
        profile.fill(port, is_up);
    }
}

impl Profile {
    fn fill(&self, port: &mut Table, is_up: bool) {
        let kbit = if is_up { self.up_kbit } else { self.down_kbit };
        if port.get("trace").is_none_or(|trace| trace.as_str() == Some("none")) {
            port.entry("rate").or_insert(format!("{kbit}kbit").into());
        }
        let delay = format!("{}ms", f64::from(self.rtt_ms) / 2.0);
        for (key, text) in [("delay", delay.as_str())].iter().chain(self.faults) {
            port.entry(*key).or_insert((*text).into());
        }

        // One RTT of the line as it has turned out, whoever set its rate and delay.
        let rate = port.get("rate").and_then(|rate| value::rate(rate).ok());
        let bytes_per_second = rate.map_or(f64::from(kbit) * 125.0, |rate| rate.bytes_per_second());
        let delay = value::span(Span::ZERO..=Span::secs(3600))(&port["delay"]).unwrap_or_default();
        let limit = (bytes_per_second * 2.0 * delay.as_secs_f64() / 1500.0)
            .ceil()
            .clamp(SHORTEST_QUEUE, 1e6);
        if let Some(queue) = port.entry("queue").or_insert(Table::new().into()).as_table_mut() {
            let is_decbit = Entry::named("decbit").has_keys_in(queue);
            let kind =
                queue.entry("kind").or_insert(if is_decbit { "decbit" } else { "fifo" }.into());
            if kind.as_str() == Some("fifo") {
                queue.entry("limit").or_insert((limit as i64).into());
            }
        }
    }
}
