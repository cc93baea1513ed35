//! The keys of `[port.NAME.queue]` that every kind has.

use std::sync::LazyLock;

use super::kinds::{Entry, KINDS};
use super::{Backlog, Params, Setting, average};
use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{Read, Section};
use crate::net::units::Span;

/// What stored files have always meant.
const DEFAULT_KIND: &str = "decbit";
const MOST_PACKETS: usize = 10_000_000;
/// With [`MOST_PACKETS`], this keeps the average's integral within 64 bits.
const LONGEST_AVERAGE: Span = Span::secs(300);

static ALL_KEYS: LazyLock<Vec<&str>> =
    LazyLock::new(|| KINDS.iter().flat_map(Entry::keys).collect());

/// `packet_time` is how long the line takes to send `mtu` bytes.
pub fn read(section: &mut Section<'_>, mtu: u16, packet_time: Span, is_auto: bool) -> Read<Params> {
    let choices = KINDS.iter().map(|entry| (entry.name, entry)).collect::<Vec<_>>();
    let default = Entry::named(if is_auto { "steer" } else { DEFAULT_KIND });
    let entry = section.or("kind", default, value::choice(&choices))?;
    let packets = section.or("limit", entry.default_limit, value::integer(1..=MOST_PACKETS))?;
    let mtu = usize::from(mtu);
    let bytes = section.or("limit_bytes", packets * mtu, value::bytes(mtu..=1 << 40))?;
    let limit = Backlog { packets, bytes };
    let kind = (entry.read)(section, Setting { limit, mtu })?;
    // The other kinds' keys are let be, so that `kind` can change alone.
    section.ignore(&ALL_KEYS, &format!("has no effect on a {} queue", entry.name));
    Ok(Params { kind, limit, mtu, is_auto, average: read_average(section, packet_time)? })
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

/// A target or a threshold.
pub(super) fn time(value: &toml::Value) -> Parsed<Span> {
    value::span(Span::ZERO..=Span::secs(60))(value)
}

/// The time between a controller's steps.
pub(super) fn period(value: &toml::Value) -> Parsed<Span> {
    value::span(Span::micros(100)..=Span::secs(60))(value)
}
