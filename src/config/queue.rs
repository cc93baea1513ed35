//! The keys of `[port.NAME.queue]`.

use toml::Value;

use super::disciplines::{self, Setting};
use super::section::{KeyError, Read, Section};
use super::{Document, value};
use crate::queue::{Backlog, Params, average};
use crate::router::PortParams;
use crate::units::Span;

const DECBIT_KEYS: [&str; 5] = ["mark_at", "discard_at", "hysteresis", "non_ecn", "priority"];
const MOST_PACKETS: usize = 10_000_000;
/// With [`MOST_PACKETS`], this keeps the average's integral within 64 bits.
const LONGEST_AVERAGE: Span = Span::secs(300);

/// `packet_time` is how long the line takes to send `mtu` bytes.
pub fn read(section: &mut Section<'_>, mtu: u16, packet_time: Span) -> Read<Params> {
    let reader = section.or("kind", disciplines::DEFAULT, value::choice(disciplines::KINDS))?;
    let packets = section.or("limit", reader.default_limit, value::integer(1..=MOST_PACKETS))?;
    let mtu = usize::from(mtu);
    let bytes = section.or("limit_bytes", packets * mtu, value::bytes(mtu..=1 << 40))?;
    let limit = Backlog { packets, bytes };
    let kind = (reader.read)(section, Setting { limit, mtu })?;
    section.ignore(disciplines::KEYS, &format!("has no effect on a {} queue", <&str>::from(&kind)));
    Ok(Params { kind, limit, mtu, average: read_average(section, packet_time)? })
}

/// Gives each port that names no kind `fq_codel`, or `decbit` if it has one of that kind's keys.
pub fn prefer_fq_codel(document: &mut Document) -> anyhow::Result<()> {
    let ports = document.get("port").and_then(Value::as_table).cloned().unwrap_or_default();
    for (name, port) in &ports {
        let queue = port.get("queue");
        let has = |key: &&str| queue.is_some_and(|queue| queue.get(key).is_some());
        if !has(&"kind") && queue.is_none_or(Value::is_table) {
            let kind = if DECBIT_KEYS.iter().any(has) { "decbit" } else { "fq_codel" };
            document.set(&format!("port.{name}.queue.kind"), kind.into())?;
        }
    }
    Ok(())
}

/// Whether a port says more of its queue than [`prefer_fq_codel`] does.
pub fn is_chosen(port: &Section<'_>) -> bool {
    let mut keys = port.peek("queue").and_then(Value::as_table).into_iter().flatten();
    keys.any(|(key, value)| key != "kind" || value.as_str() != Some("fq_codel"))
}

/// Stored files must keep their default, but few who leave it be want it.
pub fn warn_of_default(params: &PortParams, port: &Section<'_>) -> Option<KeyError> {
    let has = |key| port.peek("queue").is_some_and(|queue| queue.get(key).is_some());
    (params.line.is_shaped() && !has("kind") && !has("mark_at")).then(|| {
        port.whole_fault(
            "its queue is decbit with mark_at = 1, which holds Linux TCP with ECN far under the \
             line's rate: set queue.kind = \"fq_codel\", or queue.kind = \"decbit\" to keep it",
        )
    })
}

fn read_average(section: &mut Section<'_>, packet_time: Span) -> Read<average::Params> {
    use average::Params::{Exponential, Instantaneous, Regeneration, Window};

    let length = || value::span(Span::nanos(1)..=LONGEST_AVERAGE);
    let interval = section.or("average_interval", Span::millis(100), length())?;
    let regeneration = Regeneration {
        min_idle: section.or("min_idle", (packet_time / 2).max(Span::nanos(1)), length())?,
        max_cycle: section.or(
            "max_cycle",
            (packet_time * 50).clamp(Span::millis(200), LONGEST_AVERAGE),
            length(),
        )?,
    };
    let kinds = [
        ("regeneration", regeneration),
        ("instantaneous", Instantaneous),
        ("window", Window { interval }),
        ("exponential", Exponential { interval }),
    ];
    section.or("average", regeneration, value::choice(&kinds))
}
