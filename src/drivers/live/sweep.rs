//! A sweep's live runs. They go one at a time, so that they do not disturb one another.

use std::ops::Range;

use anyhow::Result;

use super::{Options, run};
use crate::config::scenario::Scenario;
use crate::config::scenario::sweep::Sweep;
use crate::drivers::testbed::Supervisor;
use crate::net::units::Span;
use crate::results::provenance::Machine;
use crate::results::{Outcome, Point, Provenance};
use crate::sys::process::Exit;

/// `announce` is told the number of each run, and how many there are. A signal keeps the runs so far.
pub fn run_sweep(
    sweep: &Sweep,
    points: Range<usize>,
    options: &Options<'_>,
    series_step: impl Fn(&Scenario) -> Option<Span>,
    announce: impl Fn(usize, usize, &Scenario),
    supervisor: &dyn Supervisor,
) -> Result<(Vec<Point>, Exit)> {
    let (mut done, mut exit, all) = (Vec::new(), Exit::SUCCESS, points.len() * sweep.seeds);
    for (place, point) in points.enumerate() {
        let (scenario, mut outcomes, mut machine) =
            (sweep.scenario(point)?, Vec::new(), None::<Machine>);
        let provenance = Provenance::of_point(sweep, point, &scenario)?;
        let point_of = |outcomes: Vec<Outcome>, machine| {
            (!outcomes.is_empty())
                .then(|| Point::new(Provenance { machine, ..provenance }, outcomes))
        };
        for offset in 0..sweep.seeds {
            announce(place * sweep.seeds + offset + 1, all, &scenario);
            let options = Options {
                series_step: series_step(&scenario).filter(|_| offset == 0),
                ..options.clone()
            };
            let seed = scenario.seed + offset as u64;
            let run = run(sweep.document(point)?, &scenario, seed, &options, supervisor)?;
            let exit_of_run = run.exit();
            let own = run.recorder.as_ref().and_then(|it| it.recording.provenance()?.machine);
            machine = machine.into_iter().chain(own).max_by_key(|it| it.max_lateness_us);
            run.recorder.map(|recorder| recorder.file).transpose()?;
            outcomes.extend(run.outcome);
            let of_sources = Exit::Code(run.sources.iter().any(|source| source.has_failed).into());
            match exit_of_run.unwrap_or(of_sources) {
                signal @ Exit::Signal(_) => {
                    done.extend(point_of(outcomes, machine));
                    return Ok((done, signal));
                }
                status if exit == Exit::SUCCESS => exit = status,
                _ => {}
            }
        }
        done.extend(point_of(outcomes, machine));
    }
    Ok((done, exit))
}
