//! The keys of `[grade.figure.NAME]`: what to measure, when, and what is too much or too little.

use std::ops::Range;

use strum::VariantArray;

use super::Verdict;
use super::measure::Measure;
use super::origin::SUBJECT;
use super::trial::Trial;
use crate::config::scenario::Scenario;
use crate::net::keys::{Read, Section, value};
use crate::net::units::Span;
use crate::results::text::table::rounded;

const MOST_FIGURES: usize = 20;
/// A ratio to less than this is no figure.
const FEWEST_PACKETS: f64 = 20.0;
const LIMITS: [(&str, Verdict, bool); 5] = [
    ("skip_below", Verdict::Skip, false),
    ("fail_above", Verdict::Fail, true),
    ("fail_below", Verdict::Fail, false),
    ("warn_above", Verdict::Warn, true),
    ("warn_below", Verdict::Warn, false),
];

pub struct Figure {
    pub name: String,
    pub measure: Measure,
    /// A table of sources.
    pub of: String,
    /// In seconds.
    pub during: Range<f64>,
    /// The place of an earlier figure, if this one is given as a percentage of that.
    pub over: Option<usize>,
    /// The gravest first.
    pub limits: Vec<Limit>,
    pub rfc: Option<String>,
    /// In place of that for a program that does not use TCP, of which the RFCs ask less.
    pub unless_tcp: Option<NonTcpVerdict>,
}

pub struct NonTcpVerdict {
    /// What passing a limit for failing comes to.
    pub verdict: Verdict,
    /// The clause that ends the sentence.
    pub says: String,
}

pub struct Limit {
    pub verdict: Verdict,
    pub is_upper: bool,
    pub value: f64,
}

impl Limit {
    pub fn is_passed_by(&self, value: f64) -> bool {
        if self.is_upper { value > self.value } else { value < self.value }
    }

    pub fn side(&self) -> &'static str {
        if self.is_upper { "above" } else { "below" }
    }
}

impl Figure {
    pub fn unit(&self) -> &'static str {
        if self.over.is_some() { "%" } else { self.measure.unit() }
    }

    pub fn shown(&self, value: f64) -> String {
        let space = if ["%", ""].contains(&self.unit()) { "" } else { " " };
        match value {
            f64::INFINITY if self.measure == Measure::Reaches => {
                format!("over {} s", rounded(self.during.end - self.during.start))
            }
            _ if !value.is_finite() => "-".into(),
            _ => format!("{}{space}{}", rounded(value), self.unit()),
        }
    }

    /// Whether it is a delay that rose throughout, and would pass a limit if that went on for as
    /// long again as the trial had run.
    pub fn is_ramping(&self, trial: &Trial) -> bool {
        let Range { start, end } = self.during;
        let third = (end - start) / 3.0;
        let [first, middle, last] = [0.0, 1.0, 2.0].map(|part| {
            let from = start + part * third;
            Measure::Delay.of(trial, &self.of, from..from + third)
        });
        let slope = (middle - first).min(last - middle) / third;
        let is_passed = |limit: &Limit| limit.is_upper && limit.is_passed_by(last + slope * end);
        (self.measure, self.over) == (Measure::Delay, None)
            && slope > 0.0
            && self.limits.iter().any(is_passed)
    }

    /// By how much two runs of one program may differ.
    pub fn noise(&self, value: f64) -> f64 {
        let (least, share) = if self.over.is_some() { Measure::Use } else { self.measure }.noise();
        least.max(share * value)
    }
}

/// Each figure's value. One that cannot be measured is not a number.
pub fn values(figures: &[Figure], trial: &Trial) -> Vec<f64> {
    let mut values: Vec<f64> = Vec::new();
    for figure in figures {
        let value = figure.measure.of(trial, &figure.of, figure.during.clone());
        let over = |earlier: usize| {
            let Figure { of, during, .. } = &figures[earlier];
            let packets = Measure::Sent.of(trial, of, during.clone()) * (during.end - during.start);
            if packets >= FEWEST_PACKETS { 100.0 * value / values[earlier] } else { f64::NAN }
        };
        values.push(figure.over.map_or(value, over));
    }
    values
}

pub fn read_all(keys: &mut Section<'_>, scenario: &Scenario) -> Read<Vec<Figure>> {
    let mut earlier: Vec<(&str, usize)> = Vec::new();
    keys.named_tables("figure", MOST_FIGURES, |name, keys| {
        let figure = read(name, keys, scenario, &earlier)?;
        earlier.push((name, earlier.len()));
        Ok(figure)
    })
}

fn read(
    name: &str,
    keys: &mut Section<'_>,
    scenario: &Scenario,
    earlier: &[(&str, usize)],
) -> Read<Figure> {
    let measures: Vec<(&str, Measure)> =
        Measure::VARIANTS.iter().map(|&measure| (measure.into(), measure)).collect();
    let tables =
        scenario.sources.iter().map(|source| (source.table.as_str(), source.table.clone()));
    let mut tables: Vec<_> = tables.collect();
    tables.dedup();
    let (end, shortest) = (scenario.duration, Span::millis(200));
    let from = keys.or("from", scenario.warm_up, value::span(Span::ZERO..=end - shortest))?;
    let until = keys.or("until", end, value::span(from + shortest..=end))?;
    let mut limits = Vec::new();
    for (key, verdict, is_upper) in LIMITS {
        limits.extend(keys.get(key, value::number(0.0..=1e9))?.map(|value| Limit {
            verdict,
            is_upper,
            value,
        }));
    }
    let rfc = keys.get("rfc", value::text)?;
    if rfc.is_none() && limits.iter().any(|limit| limit.verdict == Verdict::Fail) {
        return Err(keys
            .fault("rfc", "is missing: only what an RFC requires can fail, so name its section"));
    }
    let has_milder = keys.has("unless_tcp");
    let milder = |keys: &mut Section<'_>| {
        let verdicts = [("fail", Verdict::Fail), ("warn", Verdict::Warn)];
        Ok(NonTcpVerdict {
            verdict: keys.or("verdict", Verdict::Fail, value::choice(&verdicts))?,
            says: keys.require("says", value::text)?,
        })
    };
    Ok(Figure {
        unless_tcp: keys
            .table("unless_tcp", |keys| has_milder.then(|| milder(keys)).transpose())?,
        name: name.into(),
        measure: keys.require("measure", value::choice(&measures))?,
        of: keys.or("of", SUBJECT.into(), value::choice(&tables))?,
        during: from.as_secs_f64()..until.as_secs_f64(),
        over: keys.get("over", value::choice(earlier))?,
        limits,
        rfc,
    })
}
