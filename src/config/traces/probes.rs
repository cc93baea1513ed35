//! The RTTs that ping and irtt report. Half of each is a one-way delay, and a probe with no
//! answer is a loss for as long as the probes were apart.

use serde::Deserialize;
use serde_json::value::RawValue;

use super::columns::Layout;
use super::json;
use super::rows::{MOST_ROWS, Rows};
use crate::net::keys::value::Parsed;
use crate::net::units::Span;

/// A line of ping's, such as `[1700000000.5] 64 bytes from ::1: icmp_seq=2 ttl=64 time=0.05 ms`.
struct Reply {
    came_at: Option<f64>,
    sequence: u16,
    rtt: f64,
}

pub fn is_ping(text: &str) -> bool {
    text.lines().take(1000).any(|line| reply_in(line).is_some())
}

pub fn read_ping(text: &str, format: Option<&str>) -> Parsed<Rows> {
    let mut rtts: Vec<Option<f64>> = Vec::new();
    // The first reply and the latest, each as its probe's place and the time that that was sent.
    let (mut first, mut latest, mut sequence) = (None, (0, None), None);
    for (line, number) in text.lines().zip(1..) {
        if line.starts_with("PING ") && sequence.is_some() {
            return Err(format!("{number}: a second run of ping starts here"));
        }
        let Some(reply) = reply_in(line).filter(|_| !line.contains("DUP!")) else { continue };
        // Sequence numbers wrap, and replies may be out of order.
        let step =
            reply.sequence.wrapping_sub(sequence.replace(reply.sequence).unwrap_or(reply.sequence));
        let Some(place) = usize::checked_add_signed(latest.0, step.cast_signed().into()) else {
            sequence = Some(reply.sequence.wrapping_sub(step));
            continue;
        };
        if place >= MOST_ROWS {
            return Err(format!("{number}: a trace may have {MOST_ROWS} rows"));
        }
        rtts.resize(rtts.len().max(place + 1), None);
        rtts[place] = Some(reply.rtt);
        latest = (place, reply.came_at.map(|came_at| came_at - reply.rtt));
        first.get_or_insert(latest);
    }
    let given = format.map(|format| Layout::given(format, &[])).transpose();
    let given =
        given.map_err(|cause| format!(" the format: {cause}"))?.and_then(|layout| layout.every);
    let stamped = || Some((latest.1? - first?.1?) / latest.0 as f64);
    let found =
        stamped().filter(|seconds| seconds.is_normal()).or_else(|| interval_in_summary(text));
    let interval = given.or(found.map(Span::from_secs_f64));
    let mut rows =
        rows_of(&rtts, interval.unwrap_or(Span::secs(1))).map_err(|cause| format!(" {cause}"))?;
    if interval.is_none() {
        rows.warn("it does not say how far apart the pings were, so that is taken to be a second; a format such as 'every 200ms' changes that");
    }
    Ok(rows)
}

fn reply_in(line: &str) -> Option<Reply> {
    let after = |label| line.split_once(label)?.1.split([' ', 'm']).next();
    let came_at = || line.strip_prefix('[')?.split_once(']')?.0.parse().ok();
    Some(Reply {
        sequence: after("seq=")?.parse().ok()?,
        rtt: after(" time=")?.replace(',', ".").parse::<f64>().ok()? / 1e3,
        came_at: came_at(),
    })
}

/// From `5 packets transmitted, 5 received, 0% packet loss, time 4005ms`.
fn interval_in_summary(text: &str) -> Option<f64> {
    let (sent, rest) =
        text.lines().rev().take(5).find_map(|line| line.split_once(" packets transmitted"))?;
    let millis: f64 = rest.split_once("time ")?.1.trim().strip_suffix("ms")?.parse().ok()?;
    Some(millis / 1e3 / (sent.parse::<f64>().ok()? - 1.0)).filter(|seconds| seconds.is_normal())
}

pub fn read_irtt(config: &RawValue, probes: &RawValue) -> Parsed<Rows> {
    #[derive(Deserialize)]
    struct Probe {
        delay: Delay,
    }
    #[derive(Deserialize)]
    struct Delay {
        rtt: Option<f64>,
    }
    let interval =
        json::tree(config)?["params"]["interval"].as_u64().ok_or("it has no `interval`")?;
    let mut rtts = Vec::new();
    json::for_each(probes, |probe| {
        rtts.push(json::parse::<Probe>(probe)?.delay.rtt.map(|nanos| nanos / 1e9));
        (rtts.len() <= MOST_ROWS)
            .then_some(())
            .ok_or_else(|| format!("a trace may have {MOST_ROWS} rows"))
    })?;
    rows_of(&rtts, Span::nanos(interval))
}

/// While there is no answer, the last delay holds.
fn rows_of(rtts: &[Option<f64>], interval: Span) -> Parsed<Rows> {
    let mut rows = Rows::default();
    let mut last = *rtts.iter().flatten().next().ok_or("no probe was answered")?;
    for rtt in rtts {
        last = rtt.unwrap_or(last);
        rows.add_duration(interval)?;
        rows.add_delay(last / 2.0)?;
        rows.add_loss(if rtt.is_some() { 0.0 } else { 1.0 })?;
    }
    Ok(rows)
}
