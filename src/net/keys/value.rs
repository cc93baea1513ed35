//! Readers of single values. Each error says what was expected and what was found.

use std::fmt::Display;
use std::net::IpAddr;
use std::ops::RangeInclusive;

use ipnet::IpNet;
use toml::Value;

use super::quantity;
use crate::net::units::{Rate, Span};

pub type Parsed<T> = Result<T, String>;

const LINE_RATES: RangeInclusive<Rate> = Rate::bits_per_second(1000)..=Rate::mbit(100_000);

/// A value from a command line: TOML, or failing that a string without its quotes.
pub fn from_argument(text: &str) -> Value {
    text.trim().parse().unwrap_or_else(|_| Value::String(text.trim().into()))
}

pub fn boolean(value: &Value) -> Parsed<bool> {
    unquoted(value).as_bool().ok_or_else(|| expected("true or false", value))
}

pub fn text(value: &Value) -> Parsed<String> {
    match value.as_str() {
        Some("") => Err("is empty".into()),
        Some(text) => refuse_undecoded(text).map(|()| text.into()),
        None => Err(expected("text in quotes", value)),
    }
}

pub fn integer<T>(range: RangeInclusive<T>) -> impl Fn(&Value) -> Parsed<T>
where
    T: TryFrom<i64> + PartialOrd + Display,
{
    move |value| {
        let number =
            unquoted(value).as_integer().ok_or_else(|| expected("a whole number", value))?;
        let number = T::try_from(number).ok().filter(|number| range.contains(number));
        number.ok_or_else(|| out_of(&range, value))
    }
}

pub fn number(range: RangeInclusive<f64>) -> impl Fn(&Value) -> Parsed<f64> {
    move |value| match unquoted(value) {
        Value::Integer(number) => within(&range, number as f64, value),
        Value::Float(number) => within(&range, number, value),
        _ => Err(expected("a number", value)),
    }
}

pub fn rate(value: &Value) -> Parsed<Rate> {
    within(&LINE_RATES, with_unit(value, "a rate such as \"20mbit\"", quantity::rate)?, value)
}

pub fn span(range: RangeInclusive<Span>) -> impl Fn(&Value) -> Parsed<Span> {
    move |value| within(&range, with_unit(value, "a time such as \"10ms\"", quantity::span)?, value)
}

pub fn bytes(range: RangeInclusive<usize>) -> impl Fn(&Value) -> Parsed<usize> {
    move |value| {
        let bytes = with_unit(value, "a size such as \"64kB\"", quantity::bytes)?;
        within(&range, usize::try_from(bytes).unwrap_or(usize::MAX), value)
    }
}

/// A bare number is refused, because 0.5 could be a half or half a percent.
pub fn percentage(value: &Value) -> Parsed<f64> {
    match value {
        _ if unquoted(value) == Value::Integer(0) => Ok(0.0),
        _ => with_unit(value, "a percentage such as \"25%\"", quantity::percentage),
    }
}

/// A queue length: packets, or a percentage of `limit`.
pub fn depth(limit: usize) -> impl Fn(&Value) -> Parsed<f64> {
    move |value| match value {
        Value::String(text) if unquoted(value).is_str() => {
            Ok(quantity::percentage(text)? * limit as f64)
        }
        _ => number(0.0..=limit as f64)(value)
            .map_err(|cause| format!("{cause} (packets, up to the queue's limit)")),
    }
}

/// As [`depth`], rounded to a whole packet, and at least one.
pub fn whole_depth(limit: usize) -> impl Fn(&Value) -> Parsed<usize> {
    move |value| match depth(limit)(value)? {
        0.0 => Err("must be more than zero".into()),
        packets => Ok((packets.round() as usize).max(1)),
    }
}

/// `None` for the word `off`, and otherwise what `parse` reads.
pub fn unless<T>(
    off: &str,
    parse: impl Fn(&Value) -> Parsed<T>,
) -> impl Fn(&Value) -> Parsed<Option<T>> {
    move |value| match value.as_str() {
        Some(text) if text.eq_ignore_ascii_case(off) => Ok(None),
        _ => parse(value).map(Some),
    }
}

/// One of some words, in any case and with `-` for `_`.
pub fn choice<T: Clone>(options: &[(&str, T)]) -> impl Fn(&Value) -> Parsed<T> {
    move |value| {
        let word = text(value)?.trim().to_lowercase().replace('-', "_");
        if let Some((_, option)) = options.iter().find(|(name, _)| *name == word) {
            return Ok(option.clone());
        }
        let names: Vec<&str> = options.iter().map(|(name, _)| *name).collect();
        let hint = nearest(&word, &names).map(|name| format!("; did you mean `{name}`?"));
        Err(format!("{value} is not one of {}{}", names.join(", "), hint.unwrap_or_default()))
    }
}

/// A list, or one item without the brackets.
pub fn list<T>(parse: impl Fn(&Value) -> Parsed<T>) -> impl Fn(&Value) -> Parsed<Vec<T>> {
    move |value| match value {
        Value::Array(items) => items.iter().map(&parse).collect(),
        item => Ok(vec![parse(item)?]),
    }
}

pub fn address(value: &Value) -> Parsed<IpAddr> {
    let text = text(value)?;
    text.trim().parse().map_err(|_| match text.contains('/') {
        true => format!("{value} has a prefix length: give the address alone"),
        false => format!("{value} is not an IP address"),
    })
}

pub fn prefix(value: &Value) -> Parsed<IpNet> {
    (text(value)?.trim().parse()).map_err(|_| {
        format!("{value} is not an address with a prefix length, such as \"10.0.1.2/24\"")
    })
}

/// The candidate that `word` is most likely a slip for.
pub fn nearest<'a>(word: &str, candidates: &[&'a str]) -> Option<&'a str> {
    // Comparing is quadratic, and nothing this long is a slip.
    let word = word.get(..word.len().min(64))?.to_lowercase();
    let distance = |candidate: &&str| strsim::osa_distance(&word, candidate);
    let is_near = |candidate: &&str| {
        distance(candidate) <= candidate.len().div_ceil(3)
            || strsim::jaro_winkler(&word, candidate) > 0.85
    };
    candidates.iter().copied().filter(is_near).min_by_key(distance)
}

pub fn expected(what: &str, found: &Value) -> String {
    match found {
        Value::Table(_) => format!("expected {what}, found a table"),
        Value::Array(_) => format!("expected {what}, found a list"),
        _ => format!("expected {what}, found {found}"),
    }
}

/// Most values need quotes, so people put them round numbers too.
pub fn unquoted(value: &Value) -> Value {
    value.as_str().map_or_else(|| value.clone(), from_argument)
}

fn with_unit<T>(value: &Value, what: &str, parse: impl Fn(&str) -> Parsed<T>) -> Parsed<T> {
    match value {
        Value::String(text) => refuse_undecoded(text).and_then(|()| parse(text)),
        Value::Integer(_) | Value::Float(_) => parse(&value.to_string()),
        _ => Err(expected(what, value)),
    }
}

fn within<T: PartialOrd + Display>(
    range: &RangeInclusive<T>,
    parsed: T,
    value: &Value,
) -> Parsed<T> {
    if range.contains(&parsed) { Ok(parsed) } else { Err(out_of(range, value)) }
}

fn out_of<T: Display>(range: &RangeInclusive<T>, value: &Value) -> String {
    format!("{value} is not between {} and {}", range.start(), range.end())
}

/// Refuses a value with a byte that could not be decoded when its file was read.
fn refuse_undecoded(text: &str) -> Result<(), String> {
    match text.contains(char::REPLACEMENT_CHARACTER) {
        true => Err("holds a byte that is not UTF-8: save the file as UTF-8".into()),
        false => Ok(()),
    }
}

/// A value for people, without quotes.
pub fn label(value: &Value) -> String {
    value.as_str().map_or_else(|| value.to_string(), Into::into)
}

/// As a user would write it.
impl From<Span> for Value {
    fn from(span: Span) -> Self {
        format!("{}ms", span.as_millis_f64()).into()
    }
}
