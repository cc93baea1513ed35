//! Mahimahi's traces: on each line, the millisecond of a delivery opportunity one packet.

use super::errors::{advice, shown};
use crate::net::keys::value::Parsed;
use crate::net::line::Trace;
use crate::net::line::keys::TraceKind;

pub fn read(text: &str) -> Parsed<Trace> {
    let mut opportunities = Vec::new();
    for (line, number) in text.lines().zip(1..) {
        let word = line.split('#').next().unwrap_or_default().trim();
        if word.is_empty() {
            continue;
        }
        let millis = read_millis(word, opportunities.is_empty())
            .map_err(|cause| format!("{number}: {cause}"))?;
        if let Some(before) = opportunities.last().filter(|&&before| millis < before) {
            return Err(format!(
                "{number}: {millis} comes after {before}, and times must never decrease{}",
                if_rates()
            ));
        }
        opportunities.push(millis);
    }
    Trace::new(opportunities)
        .ok_or_else(|| " a trace needs a last time above zero, which is its period".into())
}

fn if_rates() -> String {
    format!(
        ". A bare column is read as Mahimahi's; if these are rates, {}",
        advice(TraceKind::Rate)
    )
}

fn read_millis(word: &str, is_first: bool) -> Parsed<u32> {
    /// Eleven days, or the year 2001 in seconds.
    const SURELY_A_DATE: f64 = 1e9;
    let shown = shown(word);
    match (word.parse(), word.parse::<f64>()) {
        (_, Ok(SURELY_A_DATE..)) if is_first => Err(format!(
            "{shown} looks like a time since 1970, and a trace counts milliseconds from its start: \
             subtract the first time from each"
        )),
        (Ok(millis), _) => Ok(millis),
        _ if word.bytes().all(|byte| byte.is_ascii_digit()) => {
            Err(format!("{shown} ms is past the end of the longest trace, which is 49 days"))
        }
        _ if word.contains(['\0', char::REPLACEMENT_CHARACTER]) => {
            Err("this is not text: if it is packed with anything but gzip, unpack it".into())
        }
        _ => Err(format!("{shown:?} is not a whole number of milliseconds{}", if_rates())),
    }
}
