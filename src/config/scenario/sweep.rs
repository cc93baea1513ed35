//! `[sweep]`, `[variant.NAME]` and `seeds`: one scenario, run many ways.

use anyhow::{Context, Result, ensure};
use indexmap::IndexMap;
use toml::Value;

use super::{Driver, Scenario};
use crate::config::{Document, anchor_trace};
use crate::net::keys::{Read, Section, Settings, value};

const MOST_RUNS: usize = 100_000;

/// Every combination of one choice from each axis is a point, and each point is run `seeds` times.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub base: Document,
    pub axes: Vec<Axis>,
    pub seeds: usize,
    pub driver: Driver,
    /// In place of axes: the points of an earlier run.
    pub listed: Vec<(Parameters, Document)>,
}

/// A point's label on each axis.
pub type Parameters = IndexMap<String, Value>;

#[derive(Clone, Debug)]
pub struct Axis {
    pub name: String,
    pub choices: Vec<Choice>,
}

#[derive(Clone, Debug)]
pub struct Choice {
    pub label: Value,
    settings: Settings,
}

impl Sweep {
    /// `extra` are `KEY=VALUE,VALUE,...` or `KEY=FIRST..LAST`, and replace the file's axes of the same key.
    pub fn read(document: Document, extra: &[String]) -> Result<Self> {
        let ((mut axes, seeds), _) = document.read(read_axes)?;
        let read = |argument: &String| {
            axis_of_argument(argument).with_context(|| format!("cannot sweep {argument:?}"))
        };
        let extra: Vec<Axis> = extra.iter().map(read).collect::<Result<_>>()?;
        axes.retain(|axis| extra.iter().all(|extra| extra.name != axis.name));
        // A key that was set on the command line is meant to stay set.
        axes.retain(|axis| !document.is_assigned(&axis.name));
        for choice in axes.last_mut().into_iter().flat_map(|axis| &mut axis.choices) {
            choice.settings.extend(document.assignments());
        }
        for axis in extra {
            ensure!(
                !document.is_assigned(&axis.name)
                    && axes.iter().all(|other| other.name != axis.name),
                "{} is given twice, and can have only one --set or --sweep",
                axis.name.escape_debug()
            );
            axes.push(axis);
        }
        let runs = axes.iter().fold(seeds, |runs, axis| runs.saturating_mul(axis.choices.len()));
        let name = document.name();
        ensure!(
            runs <= MOST_RUNS,
            "{name}: the sweep has {runs} runs, and the most is {MOST_RUNS}"
        );
        Ok(Self { base: document, axes, seeds, driver: Driver::default(), listed: Vec::new() })
    }

    pub fn points(&self) -> usize {
        self.listed.len().max(self.axes.iter().map(|axis| axis.choices.len()).product())
    }

    pub fn parameters(&self, point: usize) -> Parameters {
        let labels = self.choices(point).into_iter().map(|choice| choice.label.clone());
        let of_axes = || self.axes.iter().map(|axis| axis.name.clone()).zip(labels).collect();
        self.listed.get(point).map_or_else(of_axes, |(parameters, _)| parameters.clone())
    }

    /// A point's choice on each axis. The last axis varies fastest.
    pub fn choices(&self, mut point: usize) -> Vec<&Choice> {
        let pick = |axis: &'_ Axis| {
            let choice = point % axis.choices.len();
            point /= axis.choices.len();
            choice
        };
        let picks: Vec<usize> = self.axes.iter().rev().map(pick).collect();
        let picked = self.axes.iter().zip(picks.into_iter().rev());
        picked.map(|(axis, pick)| &axis.choices[pick]).collect()
    }

    pub fn document(&self, point: usize) -> Result<Document> {
        let mut document = self.listed.get(point).map_or(&self.base, |(_, own)| own).clone();
        self.choices(point).iter().try_for_each(|choice| document.set_all(&choice.settings))?;
        Ok(document)
    }

    pub fn scenario(&self, point: usize) -> Result<Scenario> {
        let choices = self.choices(point);
        let result =
            self.document(point).and_then(|document| Scenario::read(&document, self.driver));
        if choices.is_empty() {
            return result;
        }
        result.with_context(|| {
            let chosen = self.axes.iter().zip(choices);
            let labels = chosen.map(|(axis, choice)| format!("{} = {}", axis.name, choice.label));
            format!("{}, with {}", self.base.name(), labels.collect::<Vec<_>>().join(" and "))
        })
    }
}

impl Axis {
    fn of_key(key: &str, values: Vec<Value>) -> Self {
        let choice =
            |value: Value| Choice { settings: vec![(key.into(), value.clone())], label: value };
        Self { name: key.into(), choices: values.into_iter().map(choice).collect() }
    }
}

fn read_axes(root: &mut Section<'_>) -> Read<(Vec<Axis>, usize)> {
    let variant = |name: &str, keys: &mut Section<'_>| {
        Ok(Choice { label: name.into(), settings: keys.rest() })
    };
    let variants = root.named_tables("variant", MOST_RUNS, variant)?;
    let mut axes = Vec::from_iter(
        (!variants.is_empty()).then(|| Axis { name: "variant".into(), choices: variants }),
    );
    root.table("sweep", |sweep| {
        if sweep.has("seeds") {
            return Err(sweep.fault("seeds", "belongs at the top of the file, before any table"));
        }
        for (key, values) in sweep.rest() {
            axes.push(Axis::of_key(
                &key,
                values_of(values).map_err(|cause| sweep.fault(&key, cause))?,
            ));
        }
        Ok(())
    })?;
    let seeds = root.or("seeds", 1, value::integer(1..=MOST_RUNS))?;
    root.rest();
    Ok((axes, seeds))
}

fn axis_of_argument(argument: &str) -> Result<Axis> {
    let (key, values) =
        argument.split_once('=').context("expected KEY=VALUE,VALUE,... or KEY=FIRST..LAST")?;
    let values = match values.contains("..") && !values.contains('/') {
        true => values.into(),
        false => Value::Array(values.split(',').map(value::from_argument).collect()),
    };
    let mut axis = Axis::of_key(key.trim(), values_of(values).map_err(anyhow::Error::msg)?);
    for setting in axis.choices.iter_mut().flat_map(|choice| &mut choice.settings) {
        *setting = anchor_trace(setting.clone())?;
    }
    Ok(axis)
}

fn values_of(values: Value) -> value::Parsed<Vec<Value>> {
    let ends = values.as_str().and_then(|range| range.split_once(".."));
    let ends = ends.and_then(|(first, last)| {
        first.trim().parse::<i64>().ok().zip(last.trim().parse::<i64>().ok())
    });
    match (values, ends) {
        (Value::Array(values), _) if !values.is_empty() => Ok(values),
        (_, Some((first, last))) if first <= last && last.abs_diff(first) < MOST_RUNS as u64 => {
            Ok((first..=last).map(Value::from).collect())
        }
        _ => Err(format!(
            "expected a list of values, or a range such as \"1..30\" of at most {MOST_RUNS}"
        )),
    }
}
