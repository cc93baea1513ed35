//! The keys of `[port.NAME.streams]`.

use super::{MeterParams, Params, advice};
use crate::net::keys::{Read, Section, value};
use crate::net::units::Span;

const MOST_THRESHOLDS: usize = 16;
const MOST_ENTRIES: usize = 1 << 20;

/// `packet_time` is how long the line takes to send a full packet.
pub fn read(section: &mut Section<'_>, limit: usize, packet_time: Span) -> Read<Params> {
    let by_flow = section.or("key", false, value::choice(&[("hosts", false), ("flow", true)]))?;
    // A slow line needs longer periods, for a stream to fit more than N packets in one.
    let filter_period = section.or("t_hpf", Span::millis(100).max(packet_time * 50), period)?;
    let table_size = section.or("table_size", 1024, value::integer(1..=MOST_ENTRIES))?;
    let meter = MeterParams {
        filter_period,
        filter_threshold: section.or("n", 4, value::integer(0..=1_000_000))?,
        filter_size: section.or(
            "filter_size",
            (table_size * 2).max(1024),
            value::integer(4..=4 * MOST_ENTRIES),
        )?,
        erase_period: section.or("t_e", filter_period * 5, period)?,
        table_size,
    };
    let advises = section.or("advise", false, value::boolean)?;
    let advice = read_advice(section, limit, meter.erase_period)?;
    Ok(Params {
        by_flow,
        meter,
        advice: advises.then_some(advice),
        obeys: section.or("obey", false, value::boolean)?,
    })
}

fn read_advice(
    section: &mut Section<'_>,
    limit: usize,
    erase_period: Span,
) -> Read<advice::Params> {
    let mut default = vec![(limit / 20).clamp(1, 8), (limit / 10).clamp(1, 100), limit.div_ceil(2)];
    default.dedup();
    let thresholds = section.or("advise_at", default, value::list(value::whole_depth(limit)))?;
    if !(1..=MOST_THRESHOLDS).contains(&thresholds.len()) || !thresholds.is_sorted_by(|a, b| a < b)
    {
        let cause =
            format!("needs 1 to {MOST_THRESHOLDS} queue lengths, each above the one before");
        return Err(section.fault("advise_at", cause));
    }
    let reserve = section.or("reserve", 0.05, value::percentage)?;
    if reserve > 0.9 {
        return Err(section.fault("reserve", "may be at most 90%"));
    }
    let patience = Span::secs(3).max(erase_period * 4);
    Ok(advice::Params {
        thresholds,
        input_threshold: section.or("input_backlog_at", 2000, value::integer(1..=u32::MAX))?,
        reserve,
        burst_period: section.or("burst_period", Span::millis(20), period)?,
        lifetime: section.or("lifetime", patience, period)?,
        grace: section.or("grace", patience, period)?,
    })
}

fn period(value: &toml::Value) -> value::Parsed<Span> {
    value::span(Span::millis(1)..=Span::secs(3600))(value)
}
