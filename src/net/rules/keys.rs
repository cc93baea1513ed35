//! A port's `only`, and the keys of `[[port.NAME.rule]]`.

use toml::Value;

use super::{Ending, Filter, Params, Pick, RuleParams, limit, policer};
use crate::net::keys::value::{self, Parsed};
use crate::net::keys::{Read, Section};
use crate::net::units::{Span, Time};
use crate::net::wire::Ecn;

const MOST_RULES: usize = 1000;
const ECN: [(&str, Ecn); 4] =
    [("clear", Ecn::NotEct), ("ect0", Ecn::Ect0), ("ect1", Ecn::Ect1), ("ce", Ecn::Ce)];
const LIMITS: [(&str, Ending); 3] = [
    ("stall_after", Ending::Stall),
    ("reset_after", Ending::Reset),
    ("close_after", Ending::Close),
];
/// A policer's bucket, unless it is given, holds this much of its rate.
const USUAL_BURST: Span = Span::millis(100);

pub fn read(section: &mut Section<'_>, mtu: u16) -> Read<Params> {
    Ok(Params {
        only: section.or("only", None, value::unless("all", filter))?,
        rules: section.listed_tables("rule", MOST_RULES, |keys| read_rule(keys, mtu.into()))?,
    })
}

fn read_rule(keys: &mut Section<'_>, mtu: usize) -> Read<RuleParams> {
    let [from, until] = ["from", "until"].map(|key| keys.get(key, moment));
    let holds = from?.unwrap_or(Time::ZERO)..until?.unwrap_or(Time::NEVER);
    if holds.is_empty() {
        return Err(keys.fault("until", "must be later than `from`"));
    }
    let polices = keys.has("police");
    let rule = RuleParams {
        keys: keys.written().into(),
        filter: keys.or("match", Filter::default(), filter)?,
        holds,
        drop: keys.get("drop", Pick::read)?,
        police: keys.table("police", |keys| polices.then(|| read_police(keys, mtu)).transpose())?,
        ecn: keys.get("ecn", value::choice(&ECN))?,
        dscp: keys.get("dscp", dscp)?,
        corrupt: keys.get("corrupt", Pick::read)?,
        most_in_a_row: keys.or("most_in_a_row", u32::MAX, value::integer(1..=1_000_000))?,
        delay: keys.or("delay", Span::ZERO, value::span(Span::ZERO..=Span::secs(3600)))?,
        limit: read_limit(keys)?,
    };
    if keys.has("most_in_a_row") && rule.drop.is_none() && rule.corrupt.is_none() {
        keys.warn("most_in_a_row", "has no effect without `drop` or `corrupt`");
    }
    Ok(rule)
}

fn read_limit(keys: &mut Section<'_>) -> Read<Option<limit::Params>> {
    let picked = keys.get("connections", Pick::read)?;
    let mut limit = None;
    for (key, ending) in LIMITS {
        let Some(bytes) = keys.get(key, value::bytes(0..=limit::MOST_BYTES))? else { continue };
        let connections = picked.clone().unwrap_or(Pick::Share(1.0));
        if limit.replace(limit::Params { ending, bytes: bytes as u32, connections }).is_some() {
            return Err(
                keys.fault(key, "a rule ends a connection in one way: write a rule for each")
            );
        }
    }
    if picked.is_some() && limit.is_none() {
        return Err(
            keys.fault("connections", "needs `stall_after`, `reset_after` or `close_after`")
        );
    }
    Ok(limit)
}

fn read_police(keys: &mut Section<'_>, mtu: usize) -> Read<policer::Params> {
    let rate = keys.require("rate", value::rate)?;
    let usual = (rate.bytes_per_second() * USUAL_BURST.as_secs_f64()) as usize;
    let burst = keys.or("burst", usual.max(2 * mtu), value::bytes(mtu..=1 << 36))?;
    Ok(policer::Params { rate, burst })
}

pub(super) fn filter(value: &Value) -> Parsed<Filter> {
    value::text(value)?.parse()
}

/// A time since the start.
pub(super) fn moment(value: &Value) -> Parsed<Time> {
    Ok(Time::ZERO + value::span(Span::ZERO..=Span::LONGEST_RUN)(value)?)
}

/// A number, or a name from RFC 2474, 2597, 3246 or 8622.
fn dscp(value: &Value) -> Parsed<u8> {
    match value.as_str().unwrap_or_default().trim().to_lowercase().as_bytes() {
        b"be" => Ok(0),
        b"le" => Ok(1),
        b"ef" => Ok(46),
        &[b'c', b's', class @ b'0'..=b'7'] => Ok((class - b'0') << 3),
        &[b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Ok((class - b'0') << 3 | (drop - b'0') << 1)
        }
        _ => value::integer(0..=63)(value)
            .map_err(|cause| format!("{cause}; a name such as \"ef\" or \"af41\" will do too")),
    }
}
