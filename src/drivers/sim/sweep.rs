//! Running a sweep's points on all cores.

use std::ops::Range;
use std::path::Path;

use anyhow::Result;
use rayon::prelude::*;

use super::engine::simulate_into;
use super::outputs::Outputs;
use super::simulate;
use crate::config::scenario::Scenario;
use crate::config::scenario::sweep::Sweep;
use crate::net::units::Span;
use crate::results::{Point, Provenance};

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
        let provenance = Provenance::of_point(sweep, point, &scenario)?;
        Ok(Point::new(provenance, (0..sweep.seeds).into_par_iter().map(run_seed).collect()))
    };
    points.into_par_iter().map(run_point).collect()
}

/// Runs one point with one seed, and writes its recording and its packets to these files.
pub fn run_recorded(
    sweep: &Sweep,
    point: usize,
    series_step: impl Fn(&Scenario) -> Option<Span>,
    record: Option<&Path>,
    capture: Option<&Path>,
) -> Result<Point> {
    let scenario = sweep.scenario(point)?;
    let links = scenario.topology.links.iter().map(|link| &link.port);
    let provenance = Provenance::of_point(sweep, point, &scenario)?;
    let mut outputs =
        Outputs::open(sweep.document(point)?, provenance.clone(), links, record, capture)?;
    let outcome =
        simulate_into(&scenario, scenario.seed, series_step(&scenario), Some(&mut outputs));
    outputs.finish().map(|()| Point::new(provenance, vec![outcome]))
}
