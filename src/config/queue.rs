//! The keys of `[port.NAME.queue]`.

use super::disciplines::{self, Setting};
use super::section::{Read, Section};
use super::value;
use crate::queue::{Backlog, Params, average};
use crate::units::Span;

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
