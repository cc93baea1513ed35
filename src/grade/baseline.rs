//! An earlier run's JSON, and what has grown worse since.

use std::collections::BTreeMap;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Deserialize;

use super::judgement::Judgement;
use super::{Case, Verdict};
use crate::results::Provenance;

#[derive(Default, Deserialize)]
pub struct Baseline {
    cases: Vec<Earlier>,
    pub provenance: Option<Provenance>,
}

#[derive(Deserialize)]
struct Earlier {
    name: String,
    verdict: Verdict,
    #[serde(default)]
    figures: BTreeMap<String, Measured>,
}

#[derive(Deserialize)]
struct Measured {
    value: Option<f64>,
}

impl Baseline {
    pub fn read(path: &Path) -> Result<Self> {
        let file =
            std::fs::File::open(path).with_context(|| format!("cannot read {}", path.display()))?;
        serde_json::from_reader(std::io::BufReader::new(file))
            .with_context(|| format!("{} is not what `knee grade --json` prints", path.display()))
    }

    pub fn has(&self, case: &Case) -> bool {
        self.cases.iter().any(|earlier| earlier.name == case.name)
    }

    /// A figure regresses when it moves toward one of its limits by more than its noise.
    pub fn regressions(&self, case: &Case, now: &Judgement) -> Vec<String> {
        let earlier = self
            .cases
            .iter()
            .find(|earlier| earlier.name == case.name && earlier.verdict != Verdict::Skip);
        let Some(earlier) = earlier else { return Vec::new() };
        if now.verdict == Verdict::Skip || now.values.iter().all(|value| value.is_nan()) {
            let was_measured = earlier.figures.values().any(|figure| figure.value.is_some());
            return Vec::from_iter(was_measured.then(|| "it can no longer be judged".into()));
        }
        let regression = |(figure, &value): (&super::figure::Figure, &f64)| {
            let before = earlier.figures.get(&figure.name)?.value?;
            let mut limits = figure.limits.iter().filter(|limit| limit.verdict != Verdict::Skip);
            let is_worse = limits.any(|limit| {
                // Between two limits, a move toward the middle is none for the worse.
                let other = figure.limits.iter().find(|other| {
                    other.is_upper != limit.is_upper && other.verdict != Verdict::Skip
                });
                let is_nearer = other
                    .is_none_or(|other| (value - limit.value).abs() < (value - other.value).abs());
                is_nearer
                    && (if limit.is_upper { value - before } else { before - value })
                        > figure.noise(before)
            });
            is_worse.then(|| {
                let (before, now) = (figure.shown(before), figure.shown(value));
                format!("{} went from {before} to {now}", figure.name)
            })
        };
        case.rules.figures.iter().zip(&now.values).filter_map(regression).collect()
    }
}
