//! Running rivals in turn, and printing how they compare.

use anyhow::Result;

pub type Trial<'a> = (String, Box<dyn FnMut() -> Result<f64> + 'a>);

pub fn median(values: &[f64]) -> f64 {
    let mut sorted = values.to_vec();
    sorted.sort_by(f64::total_cmp);
    sorted
        .get(sorted.len() / 2)
        .map_or(f64::NAN, |upper| upper.midpoint(sorted[(sorted.len() - 1) / 2]))
}

/// Runs each trial once a round, so that a noisy spell falls on all alike, and prints each one's
/// median and range. With `has_baseline` it adds the ratio to the first.
pub fn compare(
    title: &str,
    rounds: usize,
    has_baseline: bool,
    mut trials: Vec<Trial<'_>>,
) -> Result<()> {
    let mut results = vec![Vec::new(); trials.len()];
    for _ in 0..rounds {
        for ((_, trial), values) in trials.iter_mut().zip(&mut results) {
            values.push(trial()?);
        }
    }
    println!("\n{title}");
    for ((name, _), values) in trials.iter().zip(&results) {
        let [low, high] =
            [f64::min, f64::max].map(|pick| values.iter().copied().fold(f64::NAN, pick));
        let range = format!("({low:.2} to {high:.2})");
        let ratio = has_baseline.then(|| format!("{:.3} x", median(values) / median(&results[0])));
        println!("  {name:<34}{:>10.2}  {range:<24}{}", median(values), ratio.unwrap_or_default());
    }
    Ok(())
}
