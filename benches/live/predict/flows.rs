//! The simulator's throughput for each flow against Linux's, over several seeds and live runs.

use std::fs;

use anyhow::Result;
use rayon::prelude::*;
use serde_json::Value;

use super::scenarios::{self, Scenario};
use super::{FOLDER, KNEE};
use crate::path::shell;
use crate::report::median;

/// Faster lines could not share the machine with so many others.
const MOST_MBIT: u32 = 20;
const AT_ONCE: usize = 14;
const SIMULATED_SEEDS: u8 = 5;

pub fn run(repeats: u8) -> Result<()> {
    fs::create_dir_all(FOLDER)?;
    let is_judged = |it: &Scenario| !it.is_tuned_on && it.mbit <= MOST_MBIT && it.flows > 1;
    let judged = Vec::from_iter(scenarios::all().into_iter().filter(is_judged).enumerate());
    for (_, Scenario { mbit, .. }) in &judged {
        fs::write(format!("{FOLDER}/{mbit}.csv"), scenarios::trace(*mbit))?;
    }
    let runs = judged.par_iter().with_max_len(1).map(|(place, it)| compare(*place, it, repeats));
    let pool = rayon::ThreadPoolBuilder::new().num_threads(AT_ONCE).build()?;
    let all: Vec<Vec<_>> = pool.install(|| runs.collect::<Result<_>>())?;
    println!("\n| Scenario | Flows that are close | The worst is off by |\n|---|---|---|");
    for ((_, scenario), flows) in judged.iter().zip(&all) {
        let close = flows.iter().filter(|flow| flow.is_close()).count();
        let worst = flows.iter().map(Flow::error).fold(0.0, f64::max);
        println!("| {} | {close} of {} | {:.0}% |", scenario.name, flows.len(), worst * 100.0);
    }
    let count = |holds: fn(&Flow) -> bool| all.iter().flatten().filter(|flow| holds(flow)).count();
    let [flows, within, close] =
        [count(|_| true), count(|flow| flow.error() <= 0.1), count(Flow::is_close)];
    println!(
        "Of {flows} flows, {within} are within 10%, and {close} within that or the live runs' range."
    );
    let ranked = all.iter().flat_map(|flows| ranked(flows)).filter(|flow| flow.error() <= 0.1);
    println!("Taken in each run's order of throughput, {} are within 10%.", ranked.count());
    Ok(())
}

/// Its throughput in each run.
struct Flow {
    simulated: Vec<f64>,
    live: Vec<f64>,
}

/// The slowest flow of each run, then the next, and so on. Which of two like flows wins is chance.
fn ranked(flows: &[Flow]) -> impl Iterator<Item = Flow> {
    let at = |rank: usize, runs: fn(&Flow) -> &[f64]| {
        let in_run = |run: usize| {
            let mut rates = Vec::from_iter(flows.iter().map(|flow| runs(flow)[run]));
            rates.sort_by(f64::total_cmp);
            rates[rank]
        };
        (0..runs(&flows[0]).len()).map(in_run).collect()
    };
    (0..flows.len()).map(move |rank| Flow {
        simulated: at(rank, |it| &it.simulated),
        live: at(rank, |it| &it.live),
    })
}

impl Flow {
    fn error(&self) -> f64 {
        (median(&self.simulated) / median(&self.live) - 1.0).abs()
    }

    fn is_close(&self) -> bool {
        let simulated = median(&self.simulated);
        let is_in_range = self.live.iter().any(|it| *it <= simulated)
            && self.live.iter().any(|it| *it >= simulated);
        self.error() <= 0.1 || is_in_range
    }
}

fn compare(place: usize, scenario: &Scenario, repeats: u8) -> Result<Vec<Flow>> {
    let file = format!("{FOLDER}/flows-{place}.toml");
    fs::write(&file, &scenario.text)?;
    let run = |driver: &str, seeds: u8| -> Result<Vec<Value>> {
        let lines = shell(&format!(
            "'{KNEE}' {driver} --json --sweep seed=1..{seeds} '{file}' | tee '{file}.{driver}'"
        ))?;
        Ok(lines.lines().map(serde_json::from_str).collect::<Result<_, _>>()?)
    };
    let (simulated, live) = (run("sim", SIMULATED_SEEDS)?, run("live", repeats)?);
    let rates = |runs: &[Value], name: &str| {
        runs.iter()
            .map(|run| run["flows"][name]["throughput_bps"].as_f64().unwrap_or(f64::NAN))
            .collect()
    };
    let names = simulated
        .iter()
        .take(1)
        .filter_map(|run| run["flows"].as_object())
        .flat_map(|it| it.keys());
    Ok(names
        .map(|name| Flow { simulated: rates(&simulated, name), live: rates(&live, name) })
        .collect())
}
