//! The keys of `[port.NAME.queue]`.

use super::section::{Read, Section};
use super::value;
use crate::queue::decbit::{self, PRIORITIES, Thresholds};
use crate::queue::{Backlog, Kind, Params, average, fifo};
use crate::units::Span;

const MOST_PACKETS: usize = 10_000_000;
/// With [`MOST_PACKETS`], this keeps the average's integral within 64 bits.
const LONGEST_AVERAGE: Span = Span::secs(300);

/// What a kind's defaults may depend on.
#[derive(Clone, Copy)]
struct Setting {
    limit: usize,
}

type KindReader = fn(&mut Section<'_>, Setting) -> Read<Kind>;

const KINDS: &[(&str, KindReader)] = &[("fifo", read_fifo), ("decbit", read_decbit)];

/// Keys that only some kinds have. The others let them be, so that `kind` can change alone.
const KIND_KEYS: &[&str] = &["drop", "mark_at", "discard_at", "hysteresis", "non_ecn", "priority"];

/// `packet_time` is how long the line takes to send `mtu` bytes.
pub fn read(section: &mut Section<'_>, mtu: u16, packet_time: Span) -> Read<Params> {
    let packets = section.or("limit", 1000, value::integer(1..=MOST_PACKETS))?;
    let mtu = usize::from(mtu);
    let bytes = section.or("limit_bytes", packets * mtu, value::bytes(mtu..=1 << 40))?;
    let read_kind = section.or("kind", read_decbit as KindReader, value::choice(KINDS))?;
    let kind = read_kind(section, Setting { limit: packets })?;
    section.ignore(KIND_KEYS, &format!("has no effect on a {} queue", <&str>::from(&kind)));
    Ok(Params {
        kind,
        limit: Backlog { packets, bytes },
        average: read_average(section, packet_time)?,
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

fn read_fifo(section: &mut Section<'_>, _: Setting) -> Read<Kind> {
    let drops_head =
        section.or("drop", false, value::choice(&[("tail", false), ("head", true)]))?;
    Ok(Kind::Fifo(fifo::Params { drops_head }))
}

fn read_decbit(section: &mut Section<'_>, Setting { limit, .. }: Setting) -> Read<Kind> {
    let common = read_thresholds(section, Thresholds { mark_at: 1.0, discard_at: limit }, limit)?;
    let mut priorities = [common; PRIORITIES];
    section.named_tables("priority", PRIORITIES, |name, section| {
        let Some(thresholds) = name.parse().ok().and_then(|class: usize| priorities.get_mut(class))
        else {
            return Err(section.whole_fault("a priority is a DSCP class, from 0 to 7"));
        };
        *thresholds = read_thresholds(section, common, limit)?;
        Ok(())
    })?;
    let hysteresis = section.or("hysteresis", 0.0, value::depth(limit))?;
    if hysteresis > 0.0 && priorities.iter().any(|thresholds| hysteresis >= thresholds.mark_at) {
        return Err(section.fault(
            "hysteresis",
            "must be less than every `mark_at`, or marking would never stop",
        ));
    }
    let drops_non_ecn =
        section.or("non_ecn", false, value::choice(&[("pass", false), ("drop", true)]))?;
    Ok(Kind::Decbit(decbit::Params { priorities, hysteresis, drops_non_ecn }))
}

fn read_thresholds(
    section: &mut Section<'_>,
    default: Thresholds,
    limit: usize,
) -> Read<Thresholds> {
    let mark_at = section.or("mark_at", default.mark_at, value::depth(limit))?;
    let discard_at = section.or("discard_at", default.discard_at, value::whole_depth(limit))?;
    if mark_at > discard_at as f64 {
        let key = if section.has("mark_at") { "mark_at" } else { "discard_at" };
        let cause =
            format!("`mark_at` ({mark_at} packets) is above `discard_at` ({discard_at} packets)");
        return Err(section.fault(key, cause));
    }
    Ok(Thresholds { mark_at, discard_at })
}
