//! The keys of each kind of queue. The standard kinds have Linux's names and defaults.

use super::section::{Read, Section};
use super::value::{self, Parsed};
use crate::queue::decbit::{self, PRIORITIES, Thresholds};
use crate::queue::{Backlog, Kind, codel, dualpi2, fifo, fq_codel, pie, red};
use crate::units::Span;

/// What a kind's defaults may depend on.
#[derive(Clone, Copy)]
pub struct Setting {
    pub limit: Backlog,
    pub mtu: usize,
}

#[derive(Clone, Copy)]
pub struct Reader {
    pub default_limit: usize,
    pub read: fn(&mut Section<'_>, Setting) -> Read<Kind>,
}

pub const DEFAULT: Reader = Reader { default_limit: 1000, read: read_decbit };

pub const KINDS: &[(&str, Reader)] = &[
    ("fifo", Reader { default_limit: 1000, read: read_fifo }),
    ("decbit", DEFAULT),
    ("selective", Reader { default_limit: 10_240, read: |_, _| Ok(Kind::Selective) }),
    ("red", Reader { default_limit: 1000, read: read_red }),
    ("codel", Reader { default_limit: 1000, read: |keys, _| read_codel(keys).map(Kind::Codel) }),
    ("pie", Reader { default_limit: 1000, read: read_pie }),
    ("fq_codel", Reader { default_limit: 10_240, read: read_fq_codel }),
    ("dualpi2", Reader { default_limit: 10_000, read: read_dualpi2 }),
];

/// Keys that only some kinds have. The others let them be, so that `kind` can change alone.
pub const KEYS: &[&str] = &[
    "drop",
    "mark_at",
    "discard_at",
    "hysteresis",
    "non_ecn",
    "priority",
    "min",
    "max",
    "avpkt",
    "burst",
    "probability",
    "ecn",
    "harddrop",
    "target",
    "interval",
    "ce_threshold",
    "flows",
    "quantum",
    "drop_batch",
    "tupdate",
    "alpha",
    "beta",
    "bytemode",
    "coupling_factor",
    "step_thresh",
    "min_qlen_step",
    "classic_protection",
    "drop_on_overload",
];

fn read_fifo(section: &mut Section<'_>, _: Setting) -> Read<Kind> {
    let drops_head =
        section.or("drop", false, value::choice(&[("tail", false), ("head", true)]))?;
    Ok(Kind::Fifo(fifo::Params { drops_head }))
}

fn read_decbit(section: &mut Section<'_>, setting: Setting) -> Read<Kind> {
    let limit = setting.limit.packets;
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

fn read_red(keys: &mut Section<'_>, setting: Setting) -> Read<Kind> {
    let bytes = || value::bytes(1..=setting.limit.bytes);
    let max = keys.or("max", setting.limit.bytes / 4, bytes())? as f64;
    let min = keys.get("min", bytes())?.map_or(max / 3.0, |min| min as f64);
    if min >= max {
        return Err(keys.fault("min", format!("must be less than `max`, which is {max} bytes")));
    }
    let average_packet = keys.or("avpkt", 1000, value::bytes(20..=65_535))? as f64;
    let burst = (2.0 * min + max) / (3.0 * average_packet);
    Ok(Kind::Red(red::Params {
        min,
        max,
        probability: keys.or("probability", 0.02, value::number(0.0..=1.0))?,
        average_packet,
        burst: keys.or("burst", burst, value::number(min / average_packet..=1e9))?,
        ecn: keys.or("ecn", true, value::boolean)?,
        harddrop: keys.or("harddrop", false, value::boolean)?,
    }))
}

fn read_codel(keys: &mut Section<'_>) -> Read<codel::Params> {
    Ok(codel::Params {
        target: keys.or("target", Span::millis(5), time)?,
        interval: keys.or("interval", Span::millis(100), period)?,
        ecn: keys.or("ecn", true, value::boolean)?,
        ce_threshold: keys.or("ce_threshold", None, value::unless("none", time))?,
    })
}

fn read_fq_codel(keys: &mut Section<'_>, setting: Setting) -> Read<Kind> {
    Ok(Kind::FqCodel(fq_codel::Params {
        codel: read_codel(keys)?,
        flows: keys.or("flows", 1024, value::integer(1..=65_536))?,
        quantum: keys.or("quantum", setting.mtu, value::bytes(64..=1 << 20))?,
        drop_batch: keys.or("drop_batch", 64, value::integer(1..=1 << 20))?,
    }))
}

fn read_pie(keys: &mut Section<'_>, _: Setting) -> Read<Kind> {
    // Linux counts both gains in sixteenths of a hertz.
    let mut gain = |key, default| Ok(keys.or(key, default, value::number(0.0..=32.0))? / 16.0);
    Ok(Kind::Pie(pie::Params {
        alpha: gain("alpha", 2.0)?,
        beta: gain("beta", 20.0)?,
        target: keys.or("target", Span::millis(15), time)?,
        update_period: keys.or("tupdate", Span::millis(15), period)?,
        ecn: keys.or("ecn", true, value::boolean)?,
        bytemode: keys.or("bytemode", false, value::boolean)?,
    }))
}

fn read_dualpi2(keys: &mut Section<'_>, _: Setting) -> Read<Kind> {
    Ok(Kind::Dualpi2(dualpi2::Params {
        target: keys.or("target", Span::millis(15), time)?,
        update_period: keys.or("tupdate", Span::millis(16), period)?,
        alpha: keys.or("alpha", 0.16, value::number(0.0..=1e3))?,
        beta: keys.or("beta", 3.2, value::number(0.0..=1e3))?,
        coupling_factor: keys.or("coupling_factor", 2.0, value::number(1.0..=255.0))?,
        step_threshold: keys.or("step_thresh", Span::millis(1), time)?,
        step_min_packets: keys.or("min_qlen_step", 0, value::integer(0..=1 << 20))?,
        classic_protection: keys.or("classic_protection", 0.1, value::percentage)?,
        drops_on_overload: keys.or("drop_on_overload", true, value::boolean)?,
    }))
}

fn time(value: &toml::Value) -> Parsed<Span> {
    value::span(Span::ZERO..=Span::secs(60))(value)
}

fn period(value: &toml::Value) -> Parsed<Span> {
    value::span(Span::micros(100)..=Span::secs(60))(value)
}
