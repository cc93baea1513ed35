//! Running a sweep's points on all cores.

use std::ops::Range;

use anyhow::Result;
use rayon::prelude::*;

use super::simulate;
use crate::config::scenario::Scenario;
use crate::config::scenario::sweep::Sweep;
use crate::net::units::Span;
use crate::results::Point;

/// Runs some of a sweep's points, calling `progress` after each run.
pub fn run(
    sweep: &Sweep,
    points: Range<usize>,
    series_step: impl Fn(&Scenario) -> Option<Span> + Sync,
    progress: impl Fn() + Sync,
) -> Result<Vec<Point>> {
    let run_point = |point| {
        let scenario = sweep.scenario(point)?;
        let run_seed = |offset: usize| {
            let step = series_step(&scenario).filter(|_| offset == 0);
            let outcome = simulate(&scenario, scenario.seed + offset as u64, step);
            progress();
            outcome
        };
        Ok(Point::new(sweep, point, (0..sweep.seeds).into_par_iter().map(run_seed).collect()))
    };
    points.into_par_iter().map(run_point).collect()
}
