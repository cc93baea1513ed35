//! One point of a sweep, averaged over its seeds.

use indexmap::{IndexMap, IndexSet};
use serde::Serialize;

use super::{Metrics, Outcome, Provenance};
use crate::net::keys::value::label;
use crate::net::router::stats::Buckets;

/// Student's t at 97.5%, for 1 to 10 degrees of freedom.
const T_QUANTILES: [f64; 10] =
    [12.706, 4.303, 3.182, 2.776, 2.571, 2.447, 2.365, 2.306, 2.262, 2.228];

#[derive(Clone, Debug, Serialize)]
pub struct Point {
    #[serde(skip_serializing_if = "IndexMap::is_empty")]
    pub parameters: IndexMap<String, toml::Value>,
    pub runs: usize,
    /// The means over the seeds, and the first seed's series.
    #[serde(flatten)]
    pub mean: Outcome,
    /// Half the width of each mean's 95% confidence interval.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ci95: Option<Outcome>,
    /// Of the totals over the seeds: the least, the median and the most.
    #[serde(skip)]
    pub spread: Option<[Metrics; 3]>,
    pub provenance: Provenance,
}

impl Point {
    /// Its parameters' values, if it is one of a sweep.
    pub fn name(&self) -> Option<String> {
        let labels: Vec<String> = self.parameters.values().map(label).collect();
        (!labels.is_empty()).then(|| labels.join(", "))
    }

    /// A sentence for each thing that never met a packet.
    pub fn unmet(&self) -> impl Iterator<Item = String> {
        self.mean.unmet.iter().map(|unmet| match self.name() {
            Some(name) => format!("with {}, {}", name.escape_debug(), unmet.message),
            None => unmet.message.clone(),
        })
    }

    /// `runs` has the outcome with each seed, and at least one.
    pub fn new(provenance: Provenance, mut runs: Vec<Outcome>) -> Self {
        let statistics: [fn(&[f64]) -> f64; 3] =
            [|it| spread_of(it)[0], |it| spread_of(it)[1], |it| spread_of(it)[2]];
        Self {
            parameters: provenance.parameters.clone(),
            provenance,
            spread: (runs.len() > 1).then(|| statistics.map(|it| combine(&runs, it).summary)),
            runs: runs.len(),
            ci95: (runs.len() > 1).then(|| combine(&runs, half_interval)),
            mean: Outcome {
                series: std::mem::take(&mut runs[0].series),
                passages: mean_passages(&runs),
                unmet: IndexSet::<_>::from_iter(runs.iter().flat_map(|run| run.unmet.clone()))
                    .into_iter()
                    .collect(),
                unscheduled_changes: std::mem::take(&mut runs[0].unscheduled_changes),
                fell_behind: runs.iter().filter_map(|run| run.fell_behind).max(),
                ..combine(&runs, mean)
            },
        }
    }
}

/// Applies `statistic` to each figure across the runs, which all have the same flows and ports.
fn combine(runs: &[Outcome], statistic: fn(&[f64]) -> f64) -> Outcome {
    let across = |pick: &dyn Fn(&Outcome) -> Option<&Metrics>| -> Metrics {
        let values = |name| {
            let all = runs.iter().filter_map(pick).map(|metrics| metrics[name]);
            Vec::from_iter(all.filter(|value: &f64| !value.is_nan()))
        };
        let names = pick(&runs[0]).into_iter().flat_map(Metrics::keys);
        names.map(|&name| (name, statistic(&values(name)))).collect()
    };
    Outcome {
        summary: across(&|run| Some(&run.summary)),
        // A live source that ends by itself may be missing from some runs.
        flows: runs[0]
            .flows
            .keys()
            .map(|name| (name.clone(), across(&|run| run.flows.get(name))))
            .collect(),
        ports: runs[0]
            .ports
            .keys()
            .map(|name| (name.clone(), across(&|run| run.ports.get(name))))
            .collect(),
        ..Outcome::default()
    }
}

/// The mean rates, with the first seed's delays.
fn mean_passages(runs: &[Outcome]) -> IndexMap<String, (f64, Buckets)> {
    let mut passages = runs[0].passages.clone();
    for (name, (rate, _)) in &mut passages {
        *rate =
            mean(&Vec::from_iter(runs.iter().filter_map(|run| Some(run.passages.get(name)?.0))));
    }
    passages
}

/// The least, the median and the most of those that are numbers.
pub fn spread_of(values: &[f64]) -> [f64; 3] {
    let mut sorted = Vec::from_iter(values.iter().copied().filter(|value| !value.is_nan()));
    sorted.sort_by(f64::total_cmp);
    let Some(last) = sorted.len().checked_sub(1) else { return [f64::NAN; 3] };
    [sorted[0], sorted[last / 2].midpoint(sorted[last.div_ceil(2)]), sorted[last]]
}

fn mean(values: &[f64]) -> f64 {
    values.iter().sum::<f64>() / values.len() as f64
}

fn half_interval(values: &[f64]) -> f64 {
    let Some(freedom @ 1..) = values.len().checked_sub(1) else { return f64::NAN };
    let (mean, degrees) = (mean(values), freedom as f64);
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / degrees;
    // Beyond the table, Fisher's expansion is good to three decimals.
    let t = T_QUANTILES
        .get(freedom - 1)
        .copied()
        .unwrap_or(1.96 + 2.372 / degrees + 3.0 / (degrees * degrees));
    t * (variance / values.len() as f64).sqrt()
}

#[cfg(test)]
mod tests {
    use super::half_interval;

    #[test]
    fn intervals_follow_students_t() {
        assert!((half_interval(&[1.0, 2.0, 3.0]) - 4.303 / 3f64.sqrt()).abs() < 1e-9);
        // Sixteen values with a standard error of 1/sqrt(15); t for 15 degrees is 2.131.
        assert!((half_interval(&[[1.0, -1.0]; 8].concat()) * 15f64.sqrt() - 2.131).abs() < 1e-3);
    }
}
