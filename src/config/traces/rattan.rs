//! Rattan's traces, in both the plain and the "human" form of the `netem-trace` crate.
//!
//! The crate draws the random models, so that a seed gives Rattan's own rates. It does not play the
//! patterns, since it reads only one of the two forms, and would repeat an empty one without end.

use std::panic::{AssertUnwindSafe, catch_unwind};

use netem_trace::BwTrace;
use netem_trace::model::{NormalizedBwConfig, SawtoothBwConfig};
use serde::Deserialize;
use serde_json::value::RawValue;
use serde_json::{Value, json};

use super::errors::shown;
use super::json::{for_each, parse, tree};
use super::rows::Rows;
use crate::config::text::check_toml_size;
use crate::net::keys::quantity;
use crate::net::keys::value::Parsed;
use crate::net::units::Span;

const DEEPEST: u32 = 32;
const GIGA: u64 = 1_000_000_000;

#[derive(Deserialize)]
#[expect(clippy::enum_variant_names, reason = "the names are Rattan's")]
enum Model<'a> {
    #[serde(borrow)]
    StaticBwConfig(&'a RawValue),
    StaticDelayConfig(&'a RawValue),
    StaticLossConfig(&'a RawValue),
    #[serde(alias = "RepeatedDelayPatternConfig", alias = "RepeatedLossPatternConfig")]
    RepeatedBwPatternConfig(Pattern<'a>),
    TraceBwConfig(Pattern<'a>),
    NormalizedBwConfig(&'a RawValue),
    SawtoothBwConfig(&'a RawValue),
}

#[derive(Deserialize)]
struct Pattern<'a> {
    #[serde(borrow)]
    pattern: &'a RawValue,
    count: Option<u64>,
}

pub fn read(model: &RawValue) -> Parsed<Rows> {
    let mut player = Player { rows: Rows::default() };
    player.play(model, 0)?;
    let repeats_for_ever = matches!(
        parse(model),
        Ok(Model::RepeatedBwPatternConfig(Pattern { count: None | Some(0), .. }))
    );
    if !repeats_for_ever && player.rows.mark()[0] > 1 {
        player.rows.warn("knee repeats it, where Rattan would hold its last value");
    }
    Ok(player.rows)
}

pub fn is_toml(text: &str) -> bool {
    let mut lines = text.lines().map(|line| line.trim_start_matches(['[', ' ', '\t']));
    let first = lines.find(|line| !line.is_empty() && !line.starts_with('#'));
    first
        .and_then(|line| line.split_once([']', '.', '=']))
        .is_some_and(|(name, _)| name.trim().ends_with("Config"))
}

pub fn read_toml(text: &str) -> Parsed<Rows> {
    check_toml_size(text).map_err(|cause| format!(" {cause}"))?;
    let table: toml::Table = text.parse().map_err(|error: toml::de::Error| {
        let before = error.span().and_then(|span| text.get(..span.start)).unwrap_or_default();
        format!("{}: {}", 1 + before.matches('\n').count(), error.message())
    })?;
    let model = serde_json::value::to_raw_value(&table).map_err(|error| error.to_string());
    model.and_then(|model| read(&model)).map_err(|cause| format!(" {cause}"))
}

struct Player {
    rows: Rows,
}

impl Player {
    fn play(&mut self, model: &RawValue, depth: u32) -> Parsed<()> {
        let model = parse(model).map_err(|cause| match cause.split(',').next() {
            Some(name) if name.ends_with("Config`") => {
                format!(
                    "{} is not one of Rattan's models that knee reads",
                    name.trim_start_matches("unknown variant ")
                )
            }
            _ if cause.contains("`pattern`") => cause,
            _ => "this JSON is neither one of Rattan's models nor a report of iperf3's or irtt's"
                .into(),
        })?;
        let or = |keys: &RawValue, key: &str, default: &str| {
            plain(tree(keys)?.get(key).filter(|value| !value.is_null()).unwrap_or(&default.into()))
        };
        let keys = match model {
            Model::StaticBwConfig(keys) => {
                self.rows.add_rate(rate(&or(keys, "bw", "12Mbps")?)?).map(|()| keys)
            }
            Model::StaticDelayConfig(keys) => {
                self.rows.add_delay(span(&or(keys, "delay", "10ms")?)?.as_secs_f64()).map(|()| keys)
            }
            Model::StaticLossConfig(keys) => {
                match tree(keys)?["loss"].as_array().map(Vec::as_slice) {
                    Some([share]) => self
                        .rows
                        .add_loss(share.as_f64().ok_or("a loss is not a number")?)
                        .map(|()| keys),
                    _ => {
                        Err("a `loss` must be a list of one share; for bursts, use `burst_loss`"
                            .into())
                    }
                }
            }
            Model::RepeatedBwPatternConfig(pattern) => return self.repeat(&pattern, depth),
            Model::TraceBwConfig(pattern) => return self.list(pattern.pattern),
            Model::NormalizedBwConfig(keys) => {
                return self.draw(&tree(keys)?, NormalizedBwConfig::build);
            }
            Model::SawtoothBwConfig(keys) => {
                return self.draw(&tree(keys)?, SawtoothBwConfig::build);
            }
        }?;
        self.rows.add_duration(span(&or(keys, "duration", "1s")?)?)
    }

    fn repeat(&mut self, &Pattern { pattern, count }: &Pattern<'_>, depth: u32) -> Parsed<()> {
        let (count, first) = (count.unwrap_or(0), self.rows.mark());
        if depth >= DEEPEST {
            return Err(format!("patterns may be {DEEPEST} deep"));
        } else if count == 0 && depth > 0 {
            return Err("only the outermost pattern may repeat for ever".into());
        }
        for_each(pattern, |model| self.play(model, depth + 1))?;
        if self.rows.mark() == first {
            return Err("a `pattern` is empty".into());
        }
        // The whole trace repeats in any case.
        self.rows.repeat_since(first, if depth == 0 { 0 } else { count - 1 })
    }

    fn list(&mut self, pattern: &RawValue) -> Parsed<()> {
        for_each(pattern, |entry| {
            let (lasts, rates) =
                parse(entry).map_err(|_| "a `pattern` needs a time and a list of rates")?;
            let lasts = span(&plain(&tree(lasts)?)?)?;
            for_each(rates, |each| {
                self.rows.add_duration(lasts)?;
                self.rows.add_rate(rate(&plain(&tree(each)?)?)?)
            })
        })
    }

    fn draw<C: serde::de::DeserializeOwned, M: BwTrace>(
        &mut self,
        keys: &Value,
        build: fn(C) -> M,
    ) -> Parsed<()> {
        let config = serde_json::from_value(plain(keys)?).map_err(|error| error.to_string())?;
        // The crate's way to refuse a model's bounds is to panic.
        let play = AssertUnwindSafe(|| {
            let mut model = build(config);
            while let Some((rate, lasts)) = model.next_bw() {
                self.rows.add_duration(lasts.into())?;
                self.rows.add_rate(rate.as_bps() as f64)?;
            }
            Ok(())
        });
        catch_unwind(play).unwrap_or_else(|_| Err("a model's bounds do not fit one another".into()))
    }
}

/// Turns each rate and time that is written as text into the crate's plain form.
fn plain(value: &Value) -> Parsed<Value> {
    Ok(match value {
        Value::String(text) if text.ends_with("bps") || text.contains("bit") => {
            let part = |word: &str| match word.trim_end_matches(char::is_alphabetic).parse() {
                Ok(0.0) => Ok(0),
                _ => quantity::rate(&word.replace("bps", "bit"))
                    .map(|rate| rate.as_bits_per_second()),
            };
            let bits = sum_of(text, part)?;
            json!({ "gbps": bits / GIGA, "bps": bits % GIGA })
        }
        Value::String(text) => {
            let part = |word: &str| {
                quantity::span(
                    &word.strip_suffix('m').map_or(word.into(), |minutes| format!("{minutes}min")),
                )
            };
            let nanos = sum_of(text, |word| part(word).map(Span::as_nanos))?;
            json!({ "secs": nanos / GIGA, "nanos": nanos % GIGA })
        }
        Value::Array(items) => items.iter().map(plain).collect::<Parsed<_>>()?,
        Value::Object(keys) => keys
            .iter()
            .map(|(key, value)| Ok((key.clone(), plain(value)?)))
            .collect::<Parsed<_>>()?,
        other => other.clone(),
    })
}

/// As in `1s 500ms`.
fn sum_of(text: &str, part: impl Fn(&str) -> Parsed<u64>) -> Parsed<u64> {
    part(text).or_else(|_| {
        text.split_whitespace().try_fold(0u64, |sum, word| Ok(sum.saturating_add(part(word)?)))
    })
}

fn rate(value: &Value) -> Parsed<f64> {
    let parts = value["gbps"].as_f64().zip(value["bps"].as_f64());
    parts
        .map(|(gigabits, bits)| gigabits * 1e9 + bits)
        .ok_or_else(|| format!("{} is not a rate", shown(&value.to_string())))
}

fn span(value: &Value) -> Parsed<Span> {
    let parts = value["secs"].as_u64().zip(value["nanos"].as_u64());
    let span = |(seconds, nanos)| Span::secs(1) * seconds + Span::nanos(nanos);
    parts.map(span).ok_or_else(|| format!("{} is not a time", shown(&value.to_string())))
}
