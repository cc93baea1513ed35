//! The keys of a port that describe its line.

use std::sync::Arc;

use toml::Value;

use super::faults::{self, BurstLoss, Outage};
use super::{Capacity, Framing, Params, Trace};
use crate::keys::value::{self, Parsed};
use crate::keys::{Read, Section};
use crate::units::Span;

const FRAMINGS: [(&str, Framing); 2] = [
    ("ethernet", Framing { overhead: 38, min_size: 84 }),
    ("docsis", Framing { overhead: 18, min_size: 64 }),
];

/// Gives the trace at a path.
pub type Traces<'a> = &'a dyn Fn(&str) -> Parsed<Arc<Trace>>;

pub fn read(section: &mut Section<'_>, traces: Traces<'_>) -> Read<Params> {
    let rate = section.or("rate", None, value::unless("none", value::rate))?;
    let trace =
        section.or("trace", None, value::unless("none", |path| traces(&value::text(path)?)))?;
    let capacity = match (rate, trace) {
        (Some(_), Some(_)) => {
            return Err(
                section.fault("trace", "a line has a `rate` or a `trace`: set one to \"none\"")
            );
        }
        (Some(rate), None) => Capacity::Rate(rate),
        (None, trace) => trace.map_or(Capacity::Unshaped, Capacity::Trace),
    };
    let mut framing = section.or("overhead", Framing::default(), framing)?;
    framing.min_size = section.or("min_size", framing.min_size, value::integer(0..=u16::MAX))?;
    Ok(Params {
        capacity,
        framing,
        has_random_service: section.or(
            "service",
            false,
            value::choice(&[("fixed", false), ("exponential", true)]),
        )?,
        delay: section.or("delay", Span::ZERO, time)?,
        eases_delay: section.or("ease_delay", true, value::boolean)?,
        jitter: section.or("jitter", Span::ZERO, time)?,
        reorders: section.or("reorder", false, value::boolean)?,
        faults: read_faults(section)?,
        in_flight_bytes: section.or(
            "in_flight_bytes",
            256 << 20,
            value::bytes(1 << 20..=1 << 36),
        )?,
        joins_segments: true,
        feeds_router: false,
    })
}

fn read_faults(section: &mut Section<'_>) -> Read<faults::Params> {
    let has_bursts = section.has("burst_loss");
    let has_outages = section.has("outage");
    Ok(faults::Params {
        loss: section.or("loss", 0.0, value::percentage)?,
        burst_loss: section
            .table("burst_loss", |keys| has_bursts.then(|| read_burst_loss(keys)).transpose())?,
        duplicate: section.or("duplicate", 0.0, value::percentage)?,
        corrupt: section.or("corrupt", 0.0, value::percentage)?,
        is_down: section.or("down", false, value::boolean)?,
        outage: section
            .table("outage", |keys| has_outages.then(|| read_outage(keys)).transpose())?,
    })
}

fn read_burst_loss(keys: &mut Section<'_>) -> Read<BurstLoss> {
    Ok(BurstLoss {
        enter: keys.require("enter", value::percentage)?,
        leave: keys.require("leave", value::percentage)?,
        loss: keys.or("loss", 1.0, value::percentage)?,
    })
}

fn read_outage(keys: &mut Section<'_>) -> Read<Outage> {
    let every = keys.require("every", value::span(Span::millis(1)..=Span::secs(86_400)))?;
    Ok(Outage { every, lasts: keys.require("lasts", value::span(Span::ZERO..=every))? })
}

fn framing(value: &Value) -> Parsed<Framing> {
    match value::unquoted(value) {
        Value::String(_) => value::choice(&FRAMINGS)(value),
        _ => Ok(Framing { overhead: value::integer(0..=1000)(value)?, min_size: 0 }),
    }
}

fn time(value: &Value) -> Parsed<Span> {
    value::span(Span::ZERO..=Span::secs(3600))(value)
}
