//! The intervals that iperf and iperf3 report, as text or as JSON.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::columns::Role;
use super::json;
use super::rows::Rows;
use crate::net::keys::value::Parsed;
use crate::net::units::Span;

#[derive(Deserialize)]
struct Interval {
    start: f64,
    end: f64,
    #[serde(rename = "bits_per_second")]
    rate: f64,
    #[serde(default)]
    omitted: bool,
}

pub fn is_log(text: &str) -> bool {
    text.lines().take(200).any(|line| interval_in(line).is_some())
}

pub fn read_log(text: &str) -> Parsed<Rows> {
    let has_sums = text.contains("[SUM]");
    let (mut rows, mut reached) = (Rows::default(), 0.0);
    for (line, number) in text.lines().zip(1..) {
        if line.contains("[TX-") || line.contains("[RX-") {
            return Err(format!(
                "{number}: it has two directions: keep the lines of one, without their [TX] or [RX]"
            ));
        }
        let is_wanted = !has_sums || line.contains("[SUM]");
        // The totals at the end start again from zero.
        if let Some(interval) =
            interval_in(line).filter(|it| is_wanted && !it.omitted && it.start >= reached - 0.05)
        {
            reached = interval.end;
            add(&mut rows, &interval).map_err(|cause| format!("{number}: {cause}"))?;
        }
    }
    Ok(rows)
}

pub fn read_json(intervals: &RawValue) -> Parsed<Rows> {
    #[derive(Deserialize)]
    struct Streams {
        sum: Interval,
    }
    let mut rows = Rows::default();
    json::for_each(intervals, |interval| {
        let Streams { sum } =
            json::parse(interval).map_err(|cause| format!("an interval: {cause}"))?;
        if sum.omitted { Ok(()) } else { add(&mut rows, &sum) }
    })?;
    Ok(rows)
}

fn add(rows: &mut Rows, interval: &Interval) -> Parsed<()> {
    rows.add_duration(Span::from_secs_f64(interval.end - interval.start))?;
    rows.add_rate(interval.rate)
}

/// As in `[  5]   1.00-2.00   sec  2.38 MBytes  19.9 Mbits/sec`.
fn interval_in(line: &str) -> Option<Interval> {
    let (times, figures) = line.rsplit_once(']')?.1.split_once(" sec ")?;
    let (start, end) = times.split_once('-')?;
    let mut words = figures.split_whitespace().skip(2);
    let (rate, unit) = (words.next()?.parse::<f64>().ok()?, words.next()?);
    Some(Interval {
        start: start.trim().parse().ok()?,
        end: end.trim().parse().ok()?,
        rate: rate * Role::Rate.scale(unit)?,
        omitted: line.contains("(omitted)"),
    })
}
