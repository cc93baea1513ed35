//! The keys of a port that describe its line.

use toml::Value;

use super::faults::{self, BurstLoss, Outage};
use super::jitter::{self, Shape};
use super::{Capacity, Framing, Measured, Params, TraceFile};
use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{Read, Section};
use crate::net::units::Span;

const FRAMINGS: [(&str, Framing); 2] = [
    ("ethernet", Framing { overhead: 38, min_size: 84 }),
    ("docsis", Framing { overhead: 18, min_size: 64 }),
];

/// What a key's trace must hold. That also settles what a column of bare numbers is.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum TraceKind {
    Rate,
    Delay,
    Loss,
}

impl TraceKind {
    /// Its key, and the one that says what the file's columns are.
    pub fn keys(self) -> [&'static str; 2] {
        match self {
            Self::Rate => ["trace", "trace_format"],
            Self::Delay => ["delay_trace", "delay_trace_format"],
            Self::Loss => ["loss_trace", "loss_trace_format"],
        }
    }
}

/// Gives the trace at a path, which has the columns named if any are.
pub type Traces<'a> = &'a dyn Fn(&str, TraceKind, Option<&str>) -> Parsed<TraceFile>;

pub fn read(section: &mut Section<'_>, traces: Traces<'_>) -> Read<Params> {
    let is_auto = section.peek("rate").and_then(Value::as_str) == Some("auto");
    let no_rate = if is_auto { "auto" } else { "none" };
    let rate = section.or("rate", None, value::unless(no_rate, value::rate))?;
    let TraceFile { capacity, measured, .. } = read_trace(section, TraceKind::Rate, traces)?;
    let measured = Measured {
        delay: read_trace(section, TraceKind::Delay, traces)?.measured.delay.or(measured.delay),
        loss: read_trace(section, TraceKind::Loss, traces)?.measured.loss.or(measured.loss),
        ..measured
    };
    if (is_auto || rate.is_some()) && capacity.is_trace() {
        return Err(section.fault("trace", "a line has a `rate` or a `trace`: set one to \"none\""));
    }
    let burst = section.or("burst", 0, value::bytes(0..=1 << 30))?;
    if burst > 0 && rate.is_none() {
        section.warn("burst", "has no effect without a `rate`");
    }
    let capacity = rate.map_or(capacity, Capacity::Rate);
    let mut framing = section.or("overhead", Framing::default(), framing)?;
    framing.min_size = section.or("min_size", framing.min_size, value::integer(0..=u16::MAX))?;
    let services = [("fixed", false), ("exponential", true)];
    let (batch_time, in_flight) =
        (value::span(Span::ZERO..=Span::secs(10)), value::bytes(1 << 20..=1 << 36));
    Ok(Params {
        capacity,
        is_auto,
        burst: rate.filter(|_| burst > 0).map_or(Span::ZERO, |rate| rate.time_for(burst as u32)),
        measured,
        framing,
        has_random_service: section.or("service", false, value::choice(&services))?,
        delay: section.or("delay", Span::ZERO, time)?,
        eases_delay: section.or("ease_delay", true, value::boolean)?,
        jitter: read_jitter(section)?,
        aggregation: section.or("aggregate", Span::ZERO, batch_time)?,
        reorders: section.or("reorder", false, value::boolean)?,
        faults: read_faults(section)?,
        in_flight_bytes: section.or("in_flight_bytes", 256 << 20, in_flight)?,
        joins_segments: true,
        feeds_router: false,
    })
}

fn read_trace(section: &mut Section<'_>, wanted: TraceKind, traces: Traces<'_>) -> Read<TraceFile> {
    let [key, format_key] = wanted.keys();
    let format = section.or(format_key, None, value::unless("auto", value::text))?;
    let load = |path: &Value| traces(&value::text(path)?, wanted, format.as_deref());
    let file: TraceFile = section.or(key, None, value::unless("none", load))?.unwrap_or_default();
    file.warnings.iter().for_each(|warning| section.warn(key, warning));
    Ok(file)
}

fn read_jitter(section: &mut Section<'_>) -> Read<jitter::Params> {
    let shapes =
        [("uniform", Shape::Uniform), ("normal", Shape::Normal), ("pareto", Shape::Pareto)];
    Ok(jitter::Params {
        size: section.or("jitter", Span::ZERO, time)?,
        shape: section.or("jitter_shape", Shape::Uniform, value::choice(&shapes))?,
        correlation: section.or("jitter_correlation", 0.0, value::percentage)?,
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
    Ok(Outage {
        every,
        lasts: keys.require("lasts", value::span(Span::ZERO..=every))?,
        is_random: keys.or("random", false, value::boolean)?,
    })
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
