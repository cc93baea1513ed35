//! What `knee sim` and `knee live` share: choosing the runs, and giving their results.

use std::collections::BTreeSet;
use std::io::{self};
use std::ops::Range;
use std::path::{Path, PathBuf};

use anyhow::{Result, ensure};
use clap::Args;
use rayon::prelude::*;

use super::args::{self, warn_of};
use super::cluster::show_drawn_schedule;
use super::earlier;
use super::output::{note, print, write_page};
use super::run_args::RunArgs;
use crate::config::Document;
use crate::config::scenario::sweep::Sweep;
use crate::config::scenario::{Driver, Program, Scenario};
use crate::net::units::Span;
use crate::results::page::{MOST_POINTS_WITH_SERIES, Page};
use crate::results::text::{comparison, csv, figures};
use crate::results::{Point, Provenance, Series};

/// Samples of each series in a report, unless `--series` says otherwise.
const REPORT_SAMPLES: u64 = 600;
/// Of all flows, ports and points together.
const MOST_SAMPLES: u64 = 20_000_000;
const MOST_WARNINGS: usize = 25;

#[derive(Args, Default)]
pub struct Options {
    /// Print CSV: the figures, or with --series the samples
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Keep time series, with a sample this often
    #[arg(long, value_name = "TIME", value_parser = args::span)]
    series: Option<Span>,
    /// Change a key of the scenario, such as port.bottleneck.rate=5mbit or 'source.*.ecn=true'
    #[arg(long, value_name = "KEY=VALUE")]
    set: Vec<String>,
    /// Run each of these values, such as port.a.rate=1mbit,2mbit or source.s.window=1..30
    #[arg(long, value_name = "KEY=VALUES")]
    sweep: Vec<String>,
    /// Run each point with this many seeds, and give confidence intervals
    #[arg(long, value_name = "N")]
    seeds: Option<u32>,
    /// Run only the Ith of N parts of the sweep, counting from 1
    #[arg(long, value_name = "I/N", value_parser = args::shard)]
    shard: Option<(usize, usize)>,
    #[command(flatten)]
    pub run: RunArgs,
}

/// The runs that are to be made.
pub struct Job {
    pub sweep: Sweep,
    /// This shard's.
    pub points: Range<usize>,
    title: String,
    earlier: Vec<Provenance>,
}

/// A scenario, or the points of an earlier result.
pub struct Input {
    pub document: Document,
    pub earlier: Vec<Provenance>,
    path: PathBuf,
}

impl From<Document> for Input {
    fn from(document: Document) -> Self {
        Self { document, earlier: Vec::new(), path: PathBuf::new() }
    }
}

impl Options {
    /// Whether any flag is one that only figures of sources can answer.
    pub fn needs_sources(&self) -> bool {
        self.csv
            || self.series.is_some()
            || !self.sweep.is_empty()
            || self.seeds.is_some()
            || self.shard.is_some()
    }

    pub fn set_keys(&self, document: &mut Document) -> Result<()> {
        document.set_arguments(&self.set)?;
        self.seeds.iter().try_for_each(|&seeds| document.set("seeds", seeds.into()))?;
        self.run.set_seed(document)?;
        self.run
            .time
            .iter()
            .try_for_each(|&time| document.set_by_flag("--time", "duration", time.into()))
    }

    pub fn load(&mut self, path: &Path) -> Result<Input> {
        let (document, earlier) = earlier::load(path)?;
        let Some(first) = earlier.first() else { return Ok(document.into()) };
        ensure!(
            is_scenario(&document),
            "{} is not a scenario's result: give a link's to `knee link --again`, and a daemon's or an attachment's to `knee run`",
            path.display()
        );
        ensure!(
            self.sweep.is_empty() && self.shard.is_none(),
            "a result has its own points, so it takes no --sweep or --shard"
        );
        self.series = self.series.or(first.series_step().filter(|_| self.run.json || self.csv));
        Ok(Input { document, earlier, path: path.into() })
    }

    pub fn prepare(
        &self,
        Input { mut document, earlier, path }: Input,
        driver: Driver,
    ) -> Result<Job> {
        self.set_keys(&mut document)?;
        let point = |provenance: &Provenance| {
            let mut document = earlier::document_of(provenance, &path);
            self.set_keys(&mut document).and_then(|()| earlier::check_commands(&document))?;
            Ok((provenance.parameters.clone(), document))
        };
        let listed = earlier.iter().map(point).collect::<Result<_>>()?;
        let sweep = Sweep { driver, listed, ..Sweep::read(document, &self.sweep)? };
        let (index, shards) = self.shard.unwrap_or((1, 1));
        let mine = sweep.points() * (index - 1) / shards..sweep.points() * index / shards;
        let first = sweep.scenario(0)?;
        self.check(&sweep, mine.clone())?;
        if first.has_random_faults {
            show_drawn_schedule(&first);
        }
        let runs = mine.len() * sweep.seeds;
        ensure!(
            runs <= 1 || self.run.record.is_none() && self.run.capture.is_none(),
            "--record and --capture need one run, and this has {runs}: choose one with --set, --shard or --seeds"
        );
        self.run.check_files(&sweep.base)?;

        if mine.is_empty() {
            log::warn!(
                "this shard is empty, since shards divide points and not seeds; `--sweep seed=1..N` makes a point of each seed"
            );
        }

        Ok(Job { sweep, points: mine, title: first.title, earlier })
    }

    /// With `is_aside`, tables go to standard error, since a command has had standard output.
    pub fn finish(&self, job: &Job, mut points: Vec<Point>, is_aside: bool) -> Result<()> {
        self.complete_provenance(job, points.iter_mut());
        let page_of = |path| (path, Page::of_sweep(&job.sweep, job.points.start, &points));
        let page = self.run.report.as_deref().map(page_of);
        if self.series.is_none() {
            points.iter_mut().for_each(|point| point.mean.series = Series::default());
        }
        // The page is written even if nobody reads the rest, and the rest even if it cannot be.
        let written = page.map_or(Ok(()), |(path, page)| write_page(path, &page?));
        let printed = self.print(&job.title, &points, job.points.start == 0, is_aside);
        warn_of_unmet(points.iter());
        written.and(printed)
    }

    /// As [`Self::finish`], for points that were each simulated and then run live.
    pub fn finish_both_ways(&self, job: &Job, mut pairs: Vec<[Point; 2]>) -> Result<()> {
        self.complete_provenance(job, pairs.iter_mut().map(|[_, live]| live));
        let write = |path: &PathBuf| {
            write_page(path, &Page::of_both_ways(&job.sweep, job.points.start, &pairs)?)
        };
        let written = self.run.report.iter().try_for_each(write);
        if self.series.is_none() {
            pairs.iter_mut().flatten().for_each(|point| point.mean.series = Series::default());
        }
        let line = |[simulated, live]: &[Point; 2]| {
            print(serde_json::json!({ "simulated": simulated, "live": live }))
        };
        warn_of_unmet(pairs.iter().map(|[_, live]| live));
        written.and(match self.run.json {
            true => pairs.iter().try_for_each(line),
            false => print(format_args!(
                "{}\n\n{}",
                job.title.replace(char::is_control, " "),
                comparison::table(&pairs)
            )),
        })
    }

    fn complete_provenance<'a>(&self, job: &Job, points: impl Iterator<Item = &'a mut Point>) {
        let mut all = Vec::from_iter(points.map(|point| &mut point.provenance));
        all.iter_mut().for_each(|it| it.series_ns = self.series.map(Span::as_nanos));
        earlier::say_what_differs(&job.earlier, all.into_iter().map(|it| &*it));
    }

    pub fn series_step(&self, scenario: &Scenario, points: usize) -> Option<Span> {
        let wants_plots = self.run.report.is_some() && points <= MOST_POINTS_WITH_SERIES;
        self.series.or(wants_plots.then(|| scenario.duration / REPORT_SAMPLES))
    }

    /// Reads every point before any runs, so that a bad one does not waste the others.
    fn check(&self, sweep: &Sweep, points: Range<usize>) -> Result<()> {
        ensure!(
            self.series.is_none() || self.run.json || self.csv || self.run.report.is_some(),
            "the tables have no room for --series: add --json, --csv or --report"
        );
        let read = |point| {
            let scenario = sweep.scenario(point)?;
            let lines = (3 * scenario.sources.len() + 6 * scenario.topology.links.len()) as u64;
            let samples = self
                .series_step(&scenario, points.len())
                .map_or(0, |step| scenario.duration.as_nanos() / step.as_nanos());
            // Linux's TCP fares badly with the default queue, where the papers' senders do not.
            let is_linux =
                scenario.sources.iter().any(|source| source.program != Program::Transport)
                    || scenario.sources.is_empty();
            let default_queues = scenario.default_queues.into_iter().filter(|_| is_linux);
            Ok((
                Vec::from_iter(scenario.warnings.into_iter().chain(default_queues)),
                samples.saturating_mul(lines),
            ))
        };
        let results: Vec<Result<_>> = match sweep.driver {
            Driver::Simulator => points.clone().into_par_iter().map(read).collect(),
            // A process with threads cannot enter a user namespace.
            Driver::Live => points.clone().map(read).collect(),
        };
        let (mut warnings, mut samples) = (None::<BTreeSet<String>>, 0u64);
        for result in results {
            let (its_warnings, its_samples) = result?;
            // A key that some point makes use of is no mistake.
            warnings
                .get_or_insert_with(|| its_warnings.iter().cloned().collect())
                .retain(|warning| its_warnings.contains(warning));
            samples = samples.saturating_add(its_samples);
        }
        ensure!(
            samples <= MOST_SAMPLES,
            "the series would have {samples} samples, and the most is {MOST_SAMPLES}: give a longer --series"
        );
        warn_of(&Vec::from_iter(warnings.into_iter().flatten()));
        Ok(())
    }

    /// Only the part that starts the sweep has a header, so that shards concatenate.
    fn print(
        &self,
        title: &str,
        points: &[Point],
        is_first_part: bool,
        is_aside: bool,
    ) -> Result<()> {
        match (self.run.json, self.csv, self.series) {
            (true, ..) => points.iter().try_for_each(|point| print(serde_json::to_string(point)?)),
            (_, true, None) => csv::write_figures(points, is_first_part, io::stdout().lock()),
            (_, true, Some(_)) => csv::write_series(points, is_first_part, io::stdout().lock()),
            _ => {
                let runs = points.first().map(|point| point.runs).filter(|&runs| runs > 1);
                let runs = runs.map(|runs| format!(" (means of {runs} seeds)")).unwrap_or_default();
                let title = is_first_part.then(|| title.replace(char::is_control, " ") + &runs);
                let tables = figures::tables(points).into_iter().map(|table| format!("\n{table}"));
                for part in title.into_iter().chain(tables) {
                    if is_aside { note(format_args!("{part}\n")) } else { print(part)? }
                }
                Ok(())
            }
        }
    }
}

fn warn_of_unmet<'a>(points: impl Iterator<Item = &'a Point>) {
    let mut messages = points.flat_map(Point::unmet);
    warn_of(&Vec::from_iter(messages.by_ref().take(MOST_WARNINGS)));
    if let more @ 1.. = messages.count() {
        log::warn!("there are {more} more such warnings, which --json lists");
    }
}

/// A daemon's ports lead to hosts, and not `from` a router.
fn is_scenario(document: &Document) -> bool {
    let mut ports = document.get("port").and_then(|it| it.as_table()).into_iter().flatten();
    ports.any(|(_, port)| port.get("from").is_some())
        || ["source", "node", "link"].iter().any(|key| document.get(key).is_some())
}
